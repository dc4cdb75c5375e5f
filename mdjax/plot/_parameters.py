"""Plot estimates against a model's parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.axes import points_of
from mdjax._results import Result, SweepResult
from mdjax.plot._common import Component, add_legend, axes_or_new, name_of, read_component

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def estimates(
    result: SweepResult | Result,
    against: Any = None,
    *,
    truth: PyTree = None,
    component: Component = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot estimates and their confidence intervals against a parameter.

    Each combination of the other parameters gets its own line. For a sweep, the plot shows the
    first seed at the tightest tolerance and delta. A run that failed is a cross on the lower edge.

    Args:
        result: the result of a sweep with `params`, or of `estimate` under one `vmap`.
        against: the name of the parameter on the horizontal axis, by default the first. For a
            result of `vmap`, give the parameter's values instead.
        truth: the exact answer, as for `SweepResult.coverage`. For a result of `vmap`, give a
            value for each run.
        component: which component of a vector to plot, by its label or position.
        ax: where to draw.

    Examples:
        >>> def make_model(rate):
        ...     return mdjax.iid(lambda key: jax.random.exponential(key) / rate)
        >>> rule, key = mdjax.rules.planned(), jax.random.key(0)
        >>> s = mdjax.sweep(make_model, rule, key, eps=0.01, params={"rate": [1.0, 2.0, 5.0]})
        >>> ax = mdjax.plot.estimates(s, truth=lambda rate: 1 / rate)
    """
    name, x, along = _abscissa(result, against)
    record = jax.device_get(result._record)
    subject, shape = record.settings.subject, record.shape
    which = read_component(component, subject)
    target = jax.tree.map(lambda leaf: leaf[(0,) * len(shape)], record.grid).target()
    by_cell = target.delta[:, 0], *(t[:, which] for t in (target.std_tol, target.rtol, target.eps))
    cell, column = np.s_[..., 0, np.lexsort(by_cell)[0]], which - subject.size
    answered = record.cells.answered[cell]
    values, widths = (
        np.where(answered, field[..., column][cell], np.nan)
        for field in (record.cells.mean, record.cells.half_width)
    )
    if truth is not None and isinstance(result, SweepResult):
        truth = result._truth(truth)[..., which]

    def lines(array: Any) -> np.ndarray:
        return np.moveaxis(np.broadcast_to(array, shape), along, -1).reshape(-1, len(x))[:, order]

    order = np.argsort(x) if x.dtype.kind in "iuf" else np.arange(len(x))
    x, ax = x[order] if x.dtype.kind in "iuf" else x.astype(str), axes_or_new(ax)
    others = points_of([axis for i, axis in enumerate(record.axes) if i != along])
    rows = zip(others, lines(values), lines(widths), lines(record.cells.status[cell]), strict=True)
    for point, value, width, status in rows:
        label = ", ".join(f"{key}={label}" for key, label in point.items()) or None
        bars = ax.errorbar(x, value, width, fmt=".-", capsize=3, label=label)
        if (failed := x[status != 0]).size:
            edge: Any = {"transform": ax.get_xaxis_transform(), "color": bars[0].get_color()}
            ax.plot(failed, np.full(len(failed), 0.02), "x", label="failed", **edge)
    for i, exact in enumerate([] if truth is None else lines(truth)):
        ax.plot(x, exact, "k:", label=None if i else "truth", zorder=3)
    ax.set(xlabel=name, ylabel=name_of(record.settings, which))
    add_legend(ax)
    return ax


def _abscissa(result: Any, against: Any) -> tuple[str, np.ndarray, int]:
    """Return the horizontal axis's name, its values, and its place among the result's axes."""
    record = getattr(result, "_record", None)
    if record and record.axes and len(record.axes) == len(record.shape):
        names = [axis.name for axis in record.axes]
        if not isinstance(against, str | None) or against not in (None, *names):
            raise ValueError(f"against must be one of {names}; got {against!r}.")
        along = names.index(against or names[0])
        return names[along], record.axes[along].to_numpy(), along
    if not (record and len(record.shape) == 1):
        raise TypeError("This plot needs a sweep with params, or a result under one vmap.")
    x = np.arange(record.shape[0]) if against is None else np.asarray(against)
    if x.shape != record.shape:
        raise ValueError(f"against must hold a value for each of the {record.shape[0]} runs.")
    return "run" if against is None else "parameter", x, 0
