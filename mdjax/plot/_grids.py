"""Heat maps over a sweep's tolerances and deltas."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._results import SweepResult
from mdjax.plot._common import axes_or_new, require_one_call

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = {"final": r"$|M(\tau)|$", "path": r"$m(\tau)$", "total": "all draws"}
_SMALL = 6  # cells a side, up to which their values fit
_MOST_TICKS = 12


def reliability(sweep: SweepResult, truth: PyTree, *, ax: Axes | None = None) -> Axes:
    """A heat map of reliability. A cross marks a cell whose 99% interval lies below 1.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> s = mdjax.sweep(model, rule, jax.random.key(0), eps=[0.1, 0.05], n_seeds=200)
        >>> ax = mdjax.plot.reliability(s, truth=0.0)
    """
    from matplotlib.colors import TwoSlopeNorm

    require_one_call(sweep, SweepResult)
    values = _sorted(sweep, sweep.reliability(truth))
    reach = max(np.abs(values - 1).max(), 1e-3)
    norm = TwoSlopeNorm(1, 1 - reach, 1 + reach)
    texts = np.vectorize("{:.3f}".format)(values)
    ax = _heat_map(sweep, values, texts, label="reliability", ax=ax, cmap="RdBu", norm=norm)
    columns, rows = _sorted(sweep, sweep.reliability_interval(truth, 0.99)[1] < 1).nonzero()
    ax.scatter(columns, rows, c="k", marker="x")
    return ax


def complexity(
    sweep: SweepResult,
    kind: Literal["final", "path", "total"] = "final",
    *,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of `sweep.complexity(kind)`, on a log scale.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> s = mdjax.sweep(model, rule, jax.random.key(0), eps=[0.1, 0.05], n_seeds=200)
        >>> ax = mdjax.plot.complexity(s, "total")
    """
    from matplotlib.ticker import EngFormatter

    require_one_call(sweep, SweepResult)
    counts, short = _sorted(sweep, sweep.complexity(kind)), EngFormatter(sep="")
    texts = np.vectorize(lambda n: "failed" if np.isnan(n) else short(float(f"{n:.3g}")), "O")(
        counts
    )
    label = rf"$\log_{{10}}$ mean of {_COUNTS[kind]}"
    return _heat_map(sweep, np.log10(np.maximum(counts, 1)), texts, label=label, ax=ax)


def _tolerances(sweep: SweepResult) -> np.ndarray:
    """Those that vary; the first component's, if theirs differ."""
    return np.asarray(sweep._record.grid.tolerances[sweep._varying_tolerance()])[:, 0]


def _sorted(sweep: SweepResult, values: Any) -> np.ndarray:
    return np.asarray(values)[np.ix_(np.argsort(_tolerances(sweep)), np.argsort(sweep.delta))]


def _heat_map(
    sweep: SweepResult,
    values: np.ndarray,
    texts: np.ndarray,
    *,
    label: str,
    ax: Axes | None,
    **style: Any,
) -> Axes:
    ax, name = axes_or_new(ax), sweep._varying_tolerance()
    image = ax.imshow(values.T, origin="lower", aspect="auto", **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    for axis, ticks in ((ax.xaxis, np.sort(_tolerances(sweep))), (ax.yaxis, np.sort(sweep.delta))):
        shown = np.arange(0, len(ticks), -(-len(ticks) // _MOST_TICKS))
        axis.set_ticks(shown, [f"{tick:.2g}" for tick in ticks[shown]])
    ax.set(xlabel=r"$\varepsilon$" if name == "eps" else name, ylabel=r"$\delta$")
    if len(values) > _SMALL:
        ax.tick_params("x", labelrotation=90)
    if max(values.shape) <= _SMALL:
        colours = image.to_rgba(values)
        dark = (colours[..., :3] @ [0.3, 0.6, 0.1] < 0.5) & np.isfinite(values)
        above: Any = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
        for cell in np.ndindex(values.shape):
            ax.annotate(
                str(texts[cell]), cell, color="w" if dark[cell] else "k", size="small", **above
            )
    return ax
