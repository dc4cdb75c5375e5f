"""Plots that follow one run batch by batch."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._results import Result
from mdjax._results.messages import by_component
from mdjax._store.record import Record
from mdjax.plot._common import (
    Component,
    add_legend,
    axes_or_new,
    name_of,
    read_component,
    require_one_call,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    result: Result,
    truth: PyTree = None,
    *,
    component: Component = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the estimate against the number of draws, with its confidence band and the tolerance.

    A final batch, the fresh draws that give the estimate once the rule has stopped, is dashed. The
    band is the rule's interval at each time taken alone, so the truth may well leave it somewhere.
    Beyond the tolerance, the vertical scale is logarithmic.

    Args:
        result: the result of one `estimate` or `AskTell`.
        truth: the exact value, if you know it.
        component: which component of a vector to plot, by its label or position.
        label: the run's name in the legend, for when several runs share the axes.
        ax: where to draw.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.01)
        >>> ax = mdjax.plot.convergence(result, truth=0.0)
    """
    result = _with_history(result)
    record, subject = result._record, result._record.settings.subject
    which = read_component(component, subject)
    column, ax = which - subject.size, axes_or_new(ax)
    is_first, main = not ax.has_data(), _main_path(record, int(result.tau), column)
    (line,) = ax.semilogx(*main[:2], label=label or "running estimate")
    colour, course = line.get_color(), main
    if record.cells.answered.all():
        value, width = record.cells.mean[0, 0, column], record.cells.half_width[0, 0, column]
        if record.settings.regenerates:
            final = _final_batch(record, column)
            course = np.column_stack([main, final, [result.n_samples, value, width]])
            name = None if label else "final batch"
            ax.plot(*course[:2, main.shape[1] - 1 :], "--", color=colour, label=name)
        ax.errorbar(result.n_samples, value, width, fmt="o", capsize=3, color=colour)
    drawn, centre, reach = course
    ax.fill_between(drawn, centre - reach, centre + reach, color=colour, alpha=0.2, linewidth=0)

    if is_first and np.isfinite(centre[-1]):
        tolerance = _tolerance(record, which, centre[-1], record.cells.std[0, 0, column])
        _show_tolerance(ax, centre[-1], tolerance)
    if truth is not None:
        of_statistic = record.settings.value is not None
        exact = by_component(truth, "truth", subject, of_statistic=of_statistic)[which]
        ax.axhline(exact, color="C3", linestyle=":", label="truth" if is_first else None)
    ax.set(xlabel="draws", ylabel=name_of(record.settings, which))
    add_legend(ax)
    return ax


def variances(result: Result, *, component: Component = None, ax: Axes | None = None) -> Axes:
    """Plot each batch's empirical variance, and any variances that the model declares.

    If the model has a theoretical variance, an inset shows how far the others are from it.

    Args:
        result: the result of one `estimate` or `AskTell`.
        component: which component of a vector draw to plot, by its label or position.
        ax: where to draw.

    Examples:
        >>> model, rule = mdjax.models.arch1(), mdjax.rules.empirical()
        >>> ax = mdjax.plot.variances(mdjax.estimate(model, rule, jax.random.key(0), eps=0.01))
    """
    history = _with_history(result).history
    which, t = read_component(component, result._record.settings.draw), len(history.size)

    def series(name: str) -> Any:
        leaves = jax.tree.leaves(getattr(history, f"{name}_variance"))
        return np.hstack([np.reshape(x, (t, -1)) for x in leaves])[:, which] if leaves else None

    ax, batches, exact = axes_or_new(ax), np.arange(1, t + 1), series("theoretical")
    inset = None if exact is None else ax.inset_axes((0.52, 0.13, 0.45, 0.36))
    for name, style in (("theoretical", "C0-"), ("conditional", "C3--"), ("empirical", "C2:")):
        if (values := series(name)) is None:
            continue
        ax.plot(batches, values, style, label=name)
        if inset is not None and name != "theoretical":
            error = np.abs(values - exact)
            inset.semilogy(batches, np.where(error > 0, error, np.nan), style)
    if inset is not None:
        inset.set_title("distance from theoretical", fontsize="small", pad=3)
        inset.tick_params(labelsize="x-small")
        inset.locator_params(axis="x", integer=True)
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.45 * np.nanmax(exact)))
    ax.set(xlabel="batch $t$", ylabel="batch variance")
    add_legend(ax)
    return ax


def _with_history(result: Result) -> Result:
    require_one_call(result, Result)
    if not len(result.history.size):
        raise ValueError(
            "This result has no history: it is a cell of a sweep, or ended in its first batch. "
            'To plot a cell, run estimate again with the key in its settings["key"].'
        )
    return jax.device_get(result)


def _main_path(record: Record, tau: int, column: int) -> np.ndarray:
    """Return rows of draws so far, estimates and half-widths, for the batches before the stop.

    An old file stores no intervals, so they are approximated from the batches' moments.
    """
    drawn = record.batch_ends(tau)[1:].astype(float)
    means, stds = np.asarray(record.history, float)[: len(drawn), :2, column].T
    z = record.grid.target().z.item()
    pooled = np.cumsum(np.diff(drawn, prepend=0) * means) / drawn, z * stds / np.sqrt(drawn)
    rows = np.array(pooled)
    if record.intervals is not None:
        own = record.intervals.main[: len(drawn), :, column].T
        rows = np.where(np.isnan(own[0]), rows, own)
    rows[1, ~((rows[1] > 0) & (rows[1] < np.inf))] = np.nan
    if record.settings.value:  # A statistic has no estimate during its first batches.
        rows[0, np.cumsum(np.isfinite(rows[1])) == 0] = np.nan
    return np.vstack([drawn, rows])


def _final_batch(record: Record, column: int) -> np.ndarray:
    """Return the same rows as `_main_path` for the final batch, leaving out its last point."""
    rows = np.zeros((3, 0)) if record.intervals is None else record.intervals.final[:, :, column].T
    n_final, total = (n.to_numpy().item() for n in (record.cells.n_final, record.cells.n_samples))
    return rows[:, rows[0] < 0.99 * n_final] + np.array([[total - n_final], [0], [0]])


def _tolerance(record: Record, which: int, value: float, std: float) -> float:
    # For a quantile or a shortfall, std_tol refers to the standard deviation of the draws
    # themselves, which the result does not hold.
    if any(name in (record.settings.statistic or "") for name in ("quantile", "shortfall")):
        std = 0.0
    units = {"eps": 1.0, "rtol": abs(value), "std_tol": np.nan_to_num(std)}
    return max(float(x[0, which] * units[name]) for name, x in record.grid.tolerances.items())


def _show_tolerance(ax: Axes, centre: float, tolerance: float) -> None:
    if not tolerance > 0:
        return
    for sign, name in ((1, "tolerance"), (-1, None)):
        ax.axhline(centre + sign * tolerance, color="0.3", linewidth=0.8, label=name)
    ax.set_yscale(
        "function",
        functions=(
            lambda y: np.arcsinh((y - centre) / tolerance),
            lambda height: centre + tolerance * np.sinh(height),
        ),
    )
    ax.autoscale(axis="y")
    low, high = ax.get_ylim()
    steps = tolerance * 10.0 ** np.arange(0, 40, 1 + int(np.log10((high - low) / tolerance) // 6))
    ticks = [y for y in centre + np.r_[0, steps, -steps] if low <= y <= high]

    def text(y: float) -> str:
        digit = math.floor(math.log10(max(abs(y - centre), tolerance))) - 1
        return f"{round(float(y), -digit):.10g}"

    ax.set_yticks(ticks, list(map(text, ticks)))
