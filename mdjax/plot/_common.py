"""What several plots share: their axes, their legend and the reading of their arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax._base.layout import Layout, titled
from mdjax._results import Result, SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Component = int | str | None

_MOST_FOR_A_LEGEND = 0.6  # of the axes' height


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def add_legend(ax: Axes, *twins: Axes) -> None:
    """Along the top, with the data moved down. One outside the axes could fall off the figure."""
    if not ax.get_legend_handles_labels()[0]:
        return
    for columns in (4, 3, 2, 1):
        legend = ax.legend(loc="upper right", ncols=columns, fontsize="small", columnspacing=1)
        if (box := legend.get_window_extent()).x0 >= ax.bbox.x0:
            break
    share = min((ax.bbox.y1 - box.y0) / ax.bbox.height, _MOST_FOR_A_LEGEND)
    for each in (ax, *twins):
        if each.get_autoscaley_on():  # Limits that somebody chose stay as they are.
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
    """Its position among those of the layout."""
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


def name_of(title: str, layout: Layout, component: int) -> str:
    label = layout.labels()[component]
    return titled(title, label) if label[:1] in "[" else label
