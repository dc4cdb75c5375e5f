"""What several plots ask of their arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax._base.layout import Layout, titled
from mdjax._results import Result, SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Component = int | str | None


def axes_or_new(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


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
