"""Plot a training run under `optim.stop_when_converged`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from mdjax.optim import FitResult, Report, Status
from mdjax.plot._common import add_legend, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def training(run: FitResult | Report | Sequence[Report], *, ax: Axes | None = None) -> Axes:
    """Plot a training run's loss, and its confidence bound against the tolerance.

    The shaded steps are those in which training was paused, to measure or to confirm convergence.

    Args:
        run: the result of `optim.fit`, or the `optim.report` of every step, in a list or stacked.
        ax: where to draw.

    Examples:
        >>> def loss(x, key):
        ...     return (x - jax.random.normal(key)) ** 2
        >>> fitted = mdjax.optim.fit(loss, 5.0, optax.sgd(0.1), jax.random.key(0), loss_tol=0.01)
        >>> ax = mdjax.plot.training(fitted)
    """
    reports = run.history if isinstance(run, FitResult) else run
    if isinstance(reports, list | tuple) and reports:
        reports = jax.tree.map(lambda *rows: np.stack(rows), *reports)
    if not isinstance(reports, Report) or np.ndim(reports.status) != 1:
        raise TypeError(
            "This plot needs the result of an eager optim.fit, or the optim.report of each step "
            "of one run."
        )
    r, ax = jax.device_get(reports), axes_or_new(ax)
    previous = np.concatenate([[np.nan], r.bound[:-1]])
    is_new = np.isfinite(r.bound) & (r.bound != previous)
    for of_loss, name, colour in ((True, "loss change", "C0"), (False, "gradient norm", "C4")):
        if (rows := is_new & (r.of_loss == of_loss)).any():
            ax.loglog(r.steps[rows], r.bound[rows], ".-", color=colour, label=f"bound on {name}")
            ax.axhline(r.tolerance[rows][-1], color=colour, linestyle="--", label="tolerance")
    ends = np.append(r.steps[1:], r.steps[-1])
    for status, colour in ((Status.MEASURING, "C8"), (Status.CONFIRMING, "C1")):
        edges = np.flatnonzero(np.diff(np.pad(r.status == status, 1))).reshape(-1, 2)
        for i, (first, stop) in enumerate(edges):
            label = None if i else f"paused: {status.name.lower()}"
            ax.axvspan(r.steps[first], ends[stop - 1], color=colour, alpha=0.3, lw=0, label=label)
    ended = f"{Status(int(r.status[-1])).name} at step {int(r.steps[-1]):,}"
    ax.set(xlabel="step", ylabel="confidence bound", title=ended)
    twins = []
    if (rows := is_new & np.isfinite(r.loss)).any():
        right = ax.twinx()
        right.errorbar(r.steps[rows], r.loss[rows], r.loss_half_width[rows], fmt=".:", color="0.4")
        right.set_ylabel("loss (grey)")
        twins.append(right)
    add_legend(ax, *twins)
    return ax
