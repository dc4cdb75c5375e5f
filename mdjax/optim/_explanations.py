"""What a printed report says: how the run stands, why it is not certified, and what to do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mdjax.optim._bounds import GAP
from mdjax.optim._state import Status, is_running

if TYPE_CHECKING:
    from mdjax.optim._report import Report

_STILL = 0.01  # of the tolerance

_STATUSES = {
    Status.MEASURING: (
        "measuring the initial gradient norm for rtol. If this lasts, that norm is about zero: "
        "pass eps as well"
    ),
    Status.SCREENING: "training",
    Status.CONFIRMING: "holding the parameters to test them on fresh gradients",
    Status.CONVERGED: "the bound is within the tolerance",
    Status.OUT_OF_STEPS: "out of steps. Allow more, or loosen the tolerance",
    Status.NON_FINITE: (
        "a gradient or parameter was NaN, infinite or too large to square. Lower the learning "
        "rate, or put optax.apply_if_finite round the optimizer"
    ),
    Status.PARAMS_MOVED: (
        "the parameters changed while they were being held. Move whatever changes them inside "
        "stop_when_converged"
    ),
    Status.INVALID: (
        "a setting is out of range or changed during the run, or the state has another format "
        "version. Use finite, positive tolerances, rtol < 1 and 0 < delta < 1, and keep them "
        "constant: inject_hyperparams cannot schedule them"
    ),
    Status.STALLED: "the loss has levelled off, but could still fall by more than loss_tol",
    Status.BLEW_UP: (
        "the loss rose far above its best and stayed there, so the parameters are the best "
        "earlier average. Lower the learning rate, or clip the gradients"
    ),
    Status.OUT_OF_DATA: "the data ran out. Repeat it for more epochs, or loosen the tolerance",
    Status.OUT_OF_TIME: "max_time was spent. Allow more, or loosen the tolerance",
    Status.INTERRUPTED: "the run was stopped from outside",
}
_UNFINISHED = Status.OUT_OF_STEPS, Status.OUT_OF_DATA, Status.OUT_OF_TIME, Status.INTERRUPTED


def describe(report: Report) -> str:
    """Of one run."""
    status = Status(int(report.status))
    kind = "certified" if report.ok else "not certified"
    if is_running(report.status) or status > Status.BLEW_UP:
        kind += ", at an earlier averaged iterate"
    subject = "gradient norm"
    if report.of_loss:
        subject = f"loss change over the last half {report.loss_change:.3g},"
    finding = f"{subject} bound {report.bound:.3g} ({kind})"
    finding = finding if np.isfinite(report.bound) else "no bound"
    cuts = f", cuts of the learning rate {int(report.cuts)}" if report.cuts else ""
    lines = [
        f"{status.name}: {_STATUSES[status]}.",
        _reason(report, status),
        f"{finding}, tolerance {report.tolerance:.3g}",
        f"steps {int(report.steps):,} ({int(report.held_steps):,} held), "
        f"confirmations {int(report.attempts)}{cuts}",
        f"loss {report.loss:.6g} ± {report.loss_half_width:.2g}"
        if np.isfinite(report.loss)
        else "",
    ]
    return "\n  ".join(filter(None, lines))


def _reason(report: Report, status: Status) -> str:
    """Why there is no certificate, where the status alone does not say."""
    if status is Status.STALLED and report.bound < (GAP / 2 + _STILL) * report.tolerance:
        return (
            "The parameters hardly move. The step size is zero or tiny, as at the end of a "
            "schedule: lengthen the schedule, or give it a floor."
        )
    if status is Status.STALLED:
        return (
            "The parameters move, but too little or not downhill. Clipping, weight decay outside "
            "the loss or a constraint may hold them back, or one may need a far larger step than "
            "the others: mend that, or loosen loss_tol."
        )
    is_waiting = status is Status.SCREENING and report.bound <= report.tolerance
    if not (status in _UNFINISHED or is_waiting):
        return ""
    if not report.of_loss:
        return (
            "A gradient norm stays high if the learning rate is too large, weight decay is outside "
            "the loss, or a mask freezes parameters: loss_tol minds none of these. If the run "
            "began at an optimum, rtol needs eps."
        )
    if not np.isfinite(report.bound):
        return "The run is too short for its first test, which comes at 8 times min_steps."
    if report.could_fall:
        return (
            "A step down the gradient would still gain more than loss_tol. The learning rate is "
            "too low for some parameters: raise it, or rescale them."
        )
    if report.bound <= report.tolerance and report.is_trending:
        return "The change is small, but the loss is still clearly falling or rising."
    if report.bound <= report.tolerance:
        return "The change is small, but a certificate needs one more test on fresh gradients."
    if report.loss_change < -report.bound / 2:
        return "The loss is still falling."
    return "Noise hides the change in the loss. Use larger batches, or anneal=True."
