"""Bounds that a user gives for the components of a draw, matched by name if they have names."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import require_numbers
from mdjax._base.layout import KeyPath, Layout, entries_by_name, path_of

_NAMES = (jax.tree_util.DictKey, jax.tree_util.GetAttrKey)


class Bounds(NamedTuple):
    name: str  # The name of the argument, for error messages.
    numbers: tuple[float, ...]
    places: tuple[KeyPath, ...]  # The path of each number, up to its last dict key or attribute.
    # Whether the bounds are a labelled series, which is read by position if a draw has no names.
    is_a_series: bool = False

    @staticmethod
    def read(tree: PyTree, name: str, **limits: float) -> Bounds:
        numbers = require_numbers(tree, name, **limits)
        labels = entries_by_name(tree) if jax.tree_util.all_leaves([tree]) else None
        if labels and len(labels) == len(numbers):
            return Bounds(name, numbers, tuple((label,) for label in labels), is_a_series=True)
        places = [_named(path) for path, x in jax.tree.leaves_with_path(tree) for _ in np.ravel(x)]
        return Bounds(name, numbers, tuple(places))

    @property
    def is_named(self) -> bool:
        return any(self.places)

    def for_draw(self, draw: Layout) -> tuple[float, ...]:
        """Return one number for all components, or one for each, in the order of the draw's."""
        paths = _paths(draw)
        needs_no_names = self.is_a_series or len(set(self.places)) == 1
        if not self.is_named or (needs_no_names and not any(map(_named, paths))):
            if len(self.numbers) not in (1, draw.size):
                raise ValueError(
                    f"{self.name} has {len(self.numbers)} entries, but the size of a draw is "
                    f"{draw.size}. Bounds must each have 1 entry, or one for each component."
                )
            return self.numbers

        texts, ordered = [*map(path_of, paths)], np.full(draw.size, np.nan)
        for place in dict.fromkeys(self.places):
            given = [x for x, at in zip(self.numbers, self.places, strict=True) if at == place]
            chosen = [i for i, text in enumerate(texts) if text[: len(place)] == place]
            if not chosen or len(given) not in (1, len(chosen)):
                raise self._mismatch(draw)
            ordered[chosen] = given
        if np.isnan(ordered).any():
            raise self._mismatch(draw)
        return self.numbers if len(self.numbers) == 1 else tuple(ordered.tolist())

    def _mismatch(self, draw: Layout) -> ValueError:
        names = ", ".join(".".join(place) for place in dict.fromkeys(self.places))
        return ValueError(
            f"{self.name} is given for {names}, but a draw has the shape {draw}. Give a single "
            "number, or use the draw's names, each with one number or with one for each entry."
        )


def _paths(draw: Layout) -> list[tuple[Any, ...]]:
    """Return the path of each component within a draw."""
    if draw.names:
        return [(jax.tree_util.DictKey(name),) for name in draw.names]
    leaves = jax.tree.leaves_with_path(draw.unflatten(np.zeros(draw.size)))
    return [path for path, leaf in leaves for _ in np.ravel(leaf)]


def _named(path: tuple[Any, ...]) -> KeyPath:
    """Return the path up to its last dict key or attribute."""
    ends = [i + 1 for i, step in enumerate(path) if isinstance(step, _NAMES)]
    return path_of(path[: max(ends, default=0)])
