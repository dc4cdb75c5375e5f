"""Heat maps over a sweep's tolerances and deltas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._results import SweepResult
from mdjax.plot._common import axes_or_new, require_one_call

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = {
    "final": "only the draws that gave the estimate",
    "path": "only the draws before any final batch",
    "total": "all draws",
}
_SMALL = 6  # A grid with at most this many cells on each side has room to print their values.
_MOST_TICKS = 12

Sweeps = SweepResult | Sequence[SweepResult] | Mapping[Any, SweepResult]


def reliability(sweep: Sweeps, truth: PyTree, *, ax: Any = None) -> Any:
    """Draw a heat map of reliability, which is the coverage divided by 1 - delta.

    A cross marks a cell whose 99% confidence interval lies wholly below 1.

    Args:
        sweep: one sweep, or several to set side by side on one colour scale. Give several as a
            list, or as a dict whose keys are their titles.
        truth: the exact answer, as for `SweepResult.coverage`.
        ax: where to draw. Several sweeps need as many axes, which are returned in an array.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> s = mdjax.sweep(model, rule, jax.random.key(0), eps=[0.1, 0.05], n_seeds=200)
        >>> ax = mdjax.plot.reliability(s, truth=0.0)
    """
    from matplotlib.colors import TwoSlopeNorm

    panels = _panels(sweep, ax)
    tables = [_sorted(each, each.reliability(truth)) for each, _ in panels]
    reach = max(*(np.abs(values - 1).max() for values in tables), 1e-3)
    style = {"cmap": "RdBu", "norm": TwoSlopeNorm(1, 1 - reach, 1 + reach)}
    for (each, ax), values in zip(panels, tables, strict=True):
        image = _heat_map(each, values, np.vectorize("{:.3f}".format)(values), ax, **style)
        short = _sorted(each, each.reliability_interval(truth, 0.99)[1] < 1)
        ax.scatter(*short.nonzero(), c=_legible_on(image, values)[short].tolist(), marker="x")
    return _with_scale(sweep, panels, image, r"reliability: coverage / $(1 - \delta)$")


def complexity(
    sweep: Sweeps, kind: Literal["final", "path", "total"] = "final", *, ax: Any = None
) -> Any:
    """Draw a heat map of the mean number of draws, on a logarithmic scale.

    Args:
        sweep: one sweep or several, as for `reliability`.
        kind: which draws to count, as for `SweepResult.complexity`. The default counts only those
            that gave the estimate. To compare what rules cost, pass "total".
        ax: where to draw.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> s = mdjax.sweep(model, rule, jax.random.key(0), eps=[0.1, 0.05], n_seeds=200)
        >>> ax = mdjax.plot.complexity(s, "total")
    """
    from matplotlib.colors import Normalize
    from matplotlib.ticker import EngFormatter

    def text(n: float) -> str:
        return "failed" if np.isnan(n) else EngFormatter(sep="")(float(f"{n:.3g}"))

    panels, norm = _panels(sweep, ax), Normalize()
    tables = [_sorted(each, each.complexity(kind)) for each, _ in panels]
    logs = [np.log10(np.maximum(counts, 1)) for counts in tables]
    norm.autoscale(np.ma.masked_invalid(np.concatenate([x.ravel() for x in logs])))
    for (each, ax), counts, values in zip(panels, tables, logs, strict=True):
        image = _heat_map(each, values, np.vectorize(text, "O")(counts), ax, norm=norm)
    label = _COUNTS[kind] + "\n" + r"($\log_{10}$ of the mean over seeds)"
    return _with_scale(sweep, panels, image, label)


def _panels(sweeps: Sweeps, ax: Any) -> list[tuple[SweepResult, Axes]]:
    import matplotlib.pyplot as plt

    if not isinstance(sweeps, Mapping | list | tuple) or not sweeps:
        require_one_call(sweeps, SweepResult)
        return [(cast(SweepResult, sweeps), axes_or_new(ax))]
    each = [*sweeps.values()] if isinstance(sweeps, Mapping) else sweeps
    for sweep in each:
        require_one_call(sweep, SweepResult)
    if ax is None:
        ax = plt.subplots(1, len(each), figsize=(1 + 4 * len(each), 4), layout="constrained")[1]
    if np.size(ax) != len(each):
        raise ValueError(f"ax must hold axes for each of the {len(each)} sweeps, or be left out.")
    titles = sweeps if isinstance(sweeps, Mapping) else [x.settings["rule"] for x in each]
    for title, one in zip(titles, np.ravel(ax), strict=True):
        one.set_title(str(title))
    return [*zip(each, np.ravel(ax), strict=True)]


def _with_scale(
    sweeps: Sweeps, panels: list[tuple[SweepResult, Axes]], image: Any, label: str
) -> Any:
    first, *_ = axes = [ax for _, ax in panels]
    result: Any = first if isinstance(sweeps, SweepResult) else np.array(axes)
    first.figure.colorbar(image, ax=result, label=label)
    return result


def _tolerances(sweep: SweepResult) -> np.ndarray:
    """Return the values of the tolerance that varies, for the first component."""
    return np.asarray(sweep._record.grid.tolerances[sweep._varying_tolerance()])[:, 0]


def _sorted(sweep: SweepResult, values: Any) -> np.ndarray:
    return np.asarray(values)[np.ix_(np.argsort(_tolerances(sweep)), np.argsort(sweep.delta))]


def _legible_on(image: Any, values: np.ndarray) -> np.ndarray:
    is_dark = (image.to_rgba(values)[..., :3] @ [0.3, 0.6, 0.1] < 0.5) & np.isfinite(values)
    return np.where(is_dark, "w", "k")


def _heat_map(
    sweep: SweepResult, values: np.ndarray, texts: np.ndarray, ax: Axes, **style: Any
) -> Any:
    name = sweep._varying_tolerance()
    image = ax.imshow(values.T, origin="lower", aspect="auto", **style)
    for axis, ticks in ((ax.xaxis, np.sort(_tolerances(sweep))), (ax.yaxis, np.sort(sweep.delta))):
        shown = np.arange(0, len(ticks), -(-len(ticks) // _MOST_TICKS))
        axis.set_ticks(shown, [f"{tick:.2g}" for tick in ticks[shown]])
    symbol = r"$\varepsilon$" if name == "eps" else name
    ax.set(xlabel=f"tolerance {symbol}", ylabel=r"failure probability $\delta$")
    if len(values) > _SMALL:
        ax.tick_params("x", labelrotation=90)
    if max(values.shape) <= _SMALL:
        colours = _legible_on(image, values)
        above: Any = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
        for cell in np.ndindex(values.shape):
            ax.annotate(str(texts[cell]), cell, color=colours[cell], size="small", **above)
    return image
