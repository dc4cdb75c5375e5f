"""Helpers that several plots share, for their axes, legends and arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax._base.layout import Layout, titled
from mdjax._results import Result, SweepResult
from mdjax._store.record import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Component = int | str | None

_MOST_FOR_A_LEGEND = 0.6  # The largest share of the axes' height that is cleared for a legend.


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def add_legend(ax: Axes, *twins: Axes) -> None:
    """Add a legend along the top of the axes, and raise their upper limit to make room for it.

    A legend outside the axes could fall off the figure.
    """
    if not ax.get_legend_handles_labels()[0]:
        return
    for columns in (4, 3, 2, 1):
        legend = ax.legend(loc="upper right", ncols=columns, fontsize="small", columnspacing=1)
        if (box := legend.get_window_extent()).x0 >= ax.bbox.x0:
            break
    share = min((ax.bbox.y1 - box.y0) / ax.bbox.height, _MOST_FOR_A_LEGEND)
    for each in (ax, *twins):
        if each.get_autoscaley_on():  # Limits that the user chose stay as they are.
            each.autoscale_view(scalex=False)
            scale = each.yaxis.get_transform()
            low, high = scale.transform(each.get_ylim())
            (top,) = scale.inverted().transform([low + (high - low) / (1 - share)])
            each.set_ylim(top=top, auto=None)


def require_one_call(result: Any, kind: type[Result] | type[SweepResult]) -> None:
    if not isinstance(result, kind):
        source = "estimate" if kind is Result else "sweep"
        raise TypeError(
            f"This plot needs the result of mdjax.{source}; got {type(result).__name__}."
        )
    if shape := result._record.shape:
        raise TypeError(
            f"This result has axes {shape} from params or vmap. Plot one of them, such as "
            f"result[{', '.join('0' * len(shape))}]."
        )


def read_component(component: Component, layout: Layout) -> int:
    """Return the position in the layout of a component that is given by its label or position."""
    labels = layout.labels()
    if component is None and len(labels) == 1:
        return 0
    if isinstance(component, str) and component in labels:
        return labels.index(component)
    if isinstance(component, int | np.integer) and -len(labels) <= component < len(labels):
        return int(component) % len(labels)
    some = ", ".join(map(repr, labels[:8])) + ", ..." * (len(labels) > 8)
    raise ValueError(
        f"component must be a position below {len(labels)}, or one of {some}; got {component!r}."
    )


def name_of(settings: Settings, component: int) -> str:
    """Return the axis label of a component: its name in a printed result, or a scalar's title."""
    label = settings.subject.labels()[component]
    if label.startswith("["):
        return titled("mean" if settings.value is None else "value", label)
    return label or settings.title
