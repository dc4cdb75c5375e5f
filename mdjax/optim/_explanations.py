"""What a printed report says: how the run stands, why it is not certified, and what to do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mdjax.optim._bounds import GAP
from mdjax.optim._state import Status, is_running

if TYPE_CHECKING:
    from mdjax.optim._report import Report

# A bound within this many tolerances of its minimum means that the parameters hardly move.
_STILL = 0.01

_STATUSES = {
    Status.MEASURING: (
        "measuring the initial gradient norm, which rtol needs. If this takes many steps, that "
        "norm is about zero: pass eps as well"
    ),
    Status.SCREENING: "training",
    Status.CONFIRMING: "training is paused while fresh gradients test the averaged parameters",
    Status.CONVERGED: "the parameters passed the test of convergence",
    Status.OUT_OF_STEPS: "the run used all its steps. Raise max_steps, or loosen the tolerance",
    Status.NON_FINITE: (
        "a gradient or parameter was NaN, infinite or too large to square. Lower the learning "
        "rate, or put optax.apply_if_finite round the optimizer"
    ),
    Status.PARAMS_MOVED: (
        "something else changed the parameters while training was paused for a test. Move "
        "whatever changes them inside stop_when_converged"
    ),
    Status.INVALID: (
        "a setting is out of range or changed during the run, or the state has another format "
        "version. Use finite, positive tolerances, rtol < 1 and 0 < delta < 1, and keep them "
        "constant: inject_hyperparams cannot schedule them"
    ),
    Status.STALLED: "the loss has levelled off, but could still fall by more than loss_tol",
    Status.BLEW_UP: (
        "the loss rose far above its lowest value and stayed there, so the result has the best "
        "earlier parameters. Lower the learning rate, or clip the gradients"
    ),
    Status.OUT_OF_DATA: "the data ran out. Repeat it for more epochs, or loosen the tolerance",
    Status.OUT_OF_TIME: "the run used all its time. Raise max_time, or loosen the tolerance",
    Status.INTERRUPTED: "the run was stopped by the callback, Ctrl-C or an error",
}
_UNFINISHED = Status.OUT_OF_STEPS, Status.OUT_OF_DATA, Status.OUT_OF_TIME, Status.INTERRUPTED


def describe(report: Report) -> str:
    """Return the text that printing the report of a single run shows."""
    status = Status(int(report.status))
    kind = "certified" if report.ok else "not certified"
    if is_running(report.status) or status > Status.BLEW_UP:
        kind += ", and measured at earlier parameters"
    subject = "gradient norm"
    if report.of_loss:
        subject = f"loss change over the last half of training {report.loss_change:.3g}, in size"
    finding = f"{subject} at most {report.bound:.3g} ({kind})"
    finding = finding if np.isfinite(report.bound) else "no bound on the progress is available"
    cuts = f", cuts of the learning rate {int(report.cuts)}" if report.cuts else ""
    lines = [
        f"{status.name}: {_STATUSES[status]}.",
        _reason(report, status),
        f"{finding}, tolerance {report.tolerance:.3g}",
        f"steps {int(report.steps):,} ({int(report.held_steps):,} paused for testing), "
        f"tests {int(report.attempts)}{cuts}",
        f"loss {report.loss:.6g} ± {report.loss_half_width:.2g}"
        if np.isfinite(report.loss)
        else "",
    ]
    return "\n  ".join(filter(None, lines))


def _reason(report: Report, status: Status) -> str:
    """Explain why the run is not certified, or return "" if its status says enough."""
    if status is Status.STALLED and report.bound < (GAP / 2 + _STILL) * report.tolerance:
        return (
            "The parameters hardly move. The learning rate is zero or tiny, as at the end of a "
            "schedule: lengthen the schedule, or end it at a rate above zero."
        )
    if status is Status.STALLED:
        return (
            "The parameters move, but too little or not downhill. Clipping, weight decay outside "
            "the loss or a constraint may hold them back, or one parameter may need a far larger "
            "step than the others. Remove the cause, or loosen loss_tol."
        )
    is_waiting = status is Status.SCREENING and report.bound <= report.tolerance
    if not (status in _UNFINISHED or is_waiting):
        return ""
    if not report.of_loss:
        return (
            "A gradient norm stays high if the learning rate is too large, weight decay is outside "
            "the loss, or a mask freezes parameters. Use loss_tol, which tolerates all three. If "
            "the run began at an optimum, give eps as well as rtol."
        )
    if not np.isfinite(report.bound):
        return "The run is too short for its first test, which comes after 8 * min_steps steps."
    if report.could_fall:
        return (
            "A step down the gradient would still gain more than loss_tol. The learning rate is "
            "too low for some parameters: raise it, or rescale them."
        )
    if report.bound <= report.tolerance and report.is_trending:
        return "The change is small, but the loss is still clearly falling or rising."
    if report.bound <= report.tolerance:
        return "The change is small, but one more test on fresh gradients must confirm that."
    if report.loss_change < -report.bound / 2:
        return "The loss is still falling."
    if report.loss_change > report.bound / 2:
        return "The loss is rising. Lower the learning rate."
    return (
        "Noise hides the change in the loss. Use larger batches, or a lower learning rate, which "
        "anneal=True sets once a test has passed."
    )
