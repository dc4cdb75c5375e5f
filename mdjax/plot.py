"""Figures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from mdjax._results import Result, SweepResult
from mdjax.optim import FitResult, Report, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["complexity", "convergence", "reliability", "training", "variances"]

_COUNTS = {"final": r"$|M(\tau)|$", "path": r"$m(\tau)$", "total": "all draws"}


def reliability(sweep: SweepResult, truth: Any, *, ax: Axes | None = None) -> Axes:
    """A heat map of reliability. A cross marks a cell whose 99% interval lies below 1."""
    from matplotlib.colors import TwoSlopeNorm

    values = _require(sweep, SweepResult).reliability(truth)
    reach = max(np.abs(values - 1).max(), 1e-3)
    norm = TwoSlopeNorm(1, 1 - reach, 1 + reach)
    ax = _heat_map(sweep, values, "reliability", ax, cmap="RdBu", norm=norm)
    columns, rows = _sorted(sweep, sweep.reliability_interval(truth, 0.99)[1] < 1).nonzero()
    ax.scatter(columns, rows, c="k", marker="x")
    return ax


def complexity(
    sweep: SweepResult,
    kind: Literal["final", "path", "total"] = "final",
    *,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of `sweep.complexity(kind)`, on a log scale."""
    values = np.log10(np.maximum(_require(sweep, SweepResult).complexity(kind), 1))
    return _heat_map(sweep, values, rf"$\log_{{10}}$ mean of {_COUNTS[kind]}", ax, cmap="viridis")


def variances(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each batch variance that the model offers; an inset shows errors from the theoretical one."""
    history, ax = _scalar_history(result), _axes(ax)
    t, exact = np.arange(1, len(history.size) + 1), history.theoretical_variance
    inset = None if exact is None else ax.inset_axes((0.52, 0.13, 0.45, 0.36))
    for name, style in (("theoretical", "C0-"), ("conditional", "C3--"), ("empirical", "C2:")):
        values = getattr(history, f"{name}_variance")
        if values is None:
            continue
        ax.plot(t, values, style, label=name)
        if inset is not None and name != "theoretical":
            error = np.abs(values - exact)
            inset.semilogy(t, np.where(error > 0, error, np.nan), style)
    if inset is not None:
        inset.set_title("absolute error", fontsize="small", pad=3)
        inset.tick_params(labelsize="x-small")
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.45 * np.nanmax(exact)))
    ax.set(xlabel="batch $t$", ylabel="batch variance")
    ax.legend(loc="upper right")
    return ax


def convergence(
    result: Result, truth: float | None = None, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The main path's running mean against its draws, then the estimate with its half-width."""
    record, ax = _require(result, Result)._record, _axes(ax)
    if record.settings.subject.size != 1:
        raise ValueError(
            "This plot needs scalar draws or a scalar statistic; "
            "plot a component of result.history yourself."
        )
    sizes = result.history.size
    drawn, (means, stds) = (
        np.cumsum(sizes),
        np.asarray(record.history, float)[: len(sizes), :2, -1].T,
    )
    if record.settings.value:  # Its first batches have no estimate to measure from.
        sizes = sizes * (np.cumsum(stds > 0) > 0) * (drawn > drawn[0])
    with np.errstate(invalid="ignore"):
        running = np.cumsum(sizes * means) / np.cumsum(sizes)
    (line,) = ax.semilogx(drawn, running, ".-", label=label)
    if result.ok:
        point = result.n_samples, record.cells.mean[0, 0, -1], record.cells.half_width[0, 0, -1]
        ax.errorbar(*point, fmt="o", capsize=3, color=line.get_color())
    if truth is not None:
        ax.axhline(truth, color="C3", linestyle=":")
    ax.set(xlabel="draws", ylabel=record.settings.statistic or "running mean")
    if label is not None:
        ax.legend()
    return ax


def training(run: FitResult | Report | Sequence[Report], *, ax: Axes | None = None) -> Axes:
    """A training run: its bound against the tolerance, its loss, and the steps that were held.

    Args:
        run: the result of `optim.fit`, or `optim.report` of each step, listed or stacked.
    """
    reports = run.history if isinstance(run, FitResult) else run
    if isinstance(reports, list | tuple) and reports:
        reports = jax.tree.map(lambda *rows: np.stack(rows), *reports)
    if not isinstance(reports, Report) or np.ndim(reports.status) != 1:
        raise TypeError(
            "This plot needs the result of an eager optim.fit, or the optim.report of each step "
            "of one run."
        )
    r, ax = jax.device_get(reports), _axes(ax)
    news = np.isfinite(r.bound) & (r.bound != np.append(np.nan, r.bound[:-1]))
    for of_loss, name, colour in ((True, "loss change", "C0"), (False, "gradient norm", "C4")):
        if (rows := news & (r.of_loss == of_loss)).any():
            ax.loglog(r.steps[rows], r.bound[rows], ".-", color=colour, label=f"bound on {name}")
            ax.axhline(r.tolerance[rows][-1], color=colour, linestyle="--", label="tolerance")
    ends = np.append(r.steps[1:], r.steps[-1])
    for status, colour in ((Status.MEASURING, "C8"), (Status.CONFIRMING, "C1")):
        edges = np.flatnonzero(np.diff(np.pad(r.status == status, 1))).reshape(-1, 2)
        for i, (first, stop) in enumerate(edges):
            label = None if i else f"held: {status.name.lower()}"
            ax.axvspan(r.steps[first], ends[stop - 1], color=colour, alpha=0.3, lw=0, label=label)
    ended = f"{Status(int(r.status[-1])).name} at step {int(r.steps[-1]):,}"
    ax.set(xlabel="step", ylabel="bound", title=ended)
    if (rows := news & np.isfinite(r.loss)).any():
        right = ax.twinx()
        right.errorbar(r.steps[rows], r.loss[rows], r.loss_half_width[rows], fmt=".:", color="0.4")
        right.set_ylabel("loss (grey)")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left")
    return ax


def _require(result: Any, kind: type) -> Any:
    if not isinstance(result, kind) or np.ndim(result.ok) != (0 if kind is Result else 3):  # type: ignore[attr-defined]
        source = "estimate" if kind is Result else "sweep"
        raise TypeError(f"This plot needs the result of one call of mdjax.{source}, not vmapped.")
    return result


def _scalar_history(result: Result) -> Any:
    history = _require(result, Result).history
    if getattr(history.mean, "ndim", None) != 1:
        raise ValueError(
            "This plot needs scalar draws; plot a component of result.history yourself."
        )
    return history


def _axes(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _tolerances(sweep: SweepResult) -> tuple[str, np.ndarray]:
    """The name and values of the tolerance that varies; the first component's, if theirs differ."""
    given = {r"$\varepsilon$": sweep.eps, "rtol": sweep.rtol, "std_tol": sweep.std_tol}
    axes = [(name, x.reshape(len(x), -1)[:, 0]) for name, x in given.items() if x is not None]
    return max(axes, key=lambda axis: len(np.unique(axis[1])))


def _sorted(sweep: SweepResult, values: Any) -> np.ndarray:
    return np.asarray(values)[np.ix_(np.argsort(_tolerances(sweep)[1]), np.argsort(sweep.delta))]


def _heat_map(sweep: SweepResult, values: Any, label: str, ax: Axes | None, **style: Any) -> Axes:
    ax, (name, tolerances) = _axes(ax), _tolerances(sweep)
    image = ax.imshow(_sorted(sweep, values).T, origin="lower", aspect="auto", **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    for axis, ticks in ((ax.xaxis, np.sort(tolerances)), (ax.yaxis, np.sort(sweep.delta))):
        shown = np.arange(0, len(ticks), -(-len(ticks) // 4))
        axis.set_ticks(shown, [f"{tick:.2g}" for tick in ticks[shown]])
    ax.set(xlabel=name, ylabel=r"$\delta$")
    return ax
