"""Named axes of a result, such as the parameters of a sweep."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Label = bool | int | float | str | None
Point = dict[str, Label]


class Axis(NamedTuple):
    name: str
    labels: tuple[Label, ...]
    is_param: bool = False

    def to_numpy(self) -> np.ndarray:
        """Return the labels as an array, without turning numbers into strings if they are mixed."""
        kinds = {isinstance(label, str) for label in self.labels}
        return np.array(self.labels, object if len(kinds) > 1 else None)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(len(axis.labels) for axis in axes)


def points_of(axes: Sequence[Axis]) -> list[Point]:
    """Return every combination of the axes' labels, with the last axis varying fastest.

    With no axes, the result is one empty point.
    """
    names = [axis.name for axis in axes]
    grid = itertools.product(*(axis.labels for axis in axes))
    return [dict(zip(names, labels, strict=True)) for labels in grid]
