"""The shape of a draw: any pytree to users, one vector of components to the loop."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from mdjax._base.trees import array_module


class NamedColumns(np.ndarray):
    """An array whose last axis also answers to names. What is computed from it is a plain array."""

    _names: tuple[str, ...] = ()

    @staticmethod
    def of(array: np.ndarray, names: tuple[str, ...]) -> NamedColumns:
        named = array.view(NamedColumns)
        named._names = names
        return named

    def keys(self) -> tuple[str, ...]:
        return self._names

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return np.asarray(self)[index]
        if index not in self._names:
            raise KeyError(f"{index!r} is not one of the columns {self._names}.")
        return np.asarray(self)[..., self._names.index(index)][()]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] | None = None  # of a vector that came as the columns of a table

    def __str__(self) -> str:
        return str(self.names or self.structure.unflatten(self.shapes))

    def accepts(self, other: Layout) -> bool:
        """A table and a bare array of the same width may follow one another."""
        same_names = self.names == other.names or None in (self.names, other.names)
        return same_names and (self.structure, self.shapes) == (other.structure, other.shapes)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, vector: Any) -> Any:
        """The draw's tree, from components on the last axis."""
        if self.names and isinstance(vector, np.ndarray):
            return NamedColumns.of(vector, self.names)
        edges = [0, *itertools.accumulate(math.prod(shape) for shape in self.shapes)]
        return self.structure.unflatten(
            vector[..., start:stop].reshape(vector.shape[:-1] + shape)[()]
            for (start, stop), shape in zip(itertools.pairwise(edges), self.shapes, strict=True)
        )

    def spread(self, value: Any, name: str) -> Any:
        """One float for each component, from a number, an array or a tree like a draw."""
        xp = array_module(value)
        try:
            slots = self.structure.unflatten(range(len(self.shapes)))
            if jax.tree_util.treedef_is_leaf(self.structure):
                parts = [value]
            else:
                parts = jax.tree.leaves(jax.tree.broadcast(value, slots))
            if any(xp.asarray(part).dtype.kind in "cOSU" for part in parts):
                raise TypeError("not a real number")
            pairs = zip(parts, self.shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(xp.asarray(part, float), shape).ravel() for part, shape in pairs]
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a number, or have one for each component of a draw, whose shape "
                f"is {self}; got {value!r}."
            ) from error

    def labels(self) -> list[str]:
        """A name for each component, such as "price[2]"; empty for a scalar draw."""
        if self.names:
            return list(map(str, self.names))
        slots = self.structure.unflatten(range(len(self.shapes)))
        return [
            "".join(map(_step, path)).removeprefix(".") + (str(list(index)) if index else "")
            for path, slot in jax.tree.leaves_with_path(slots)
            for index in np.ndindex(self.shapes[slot])
        ]


def titled(title: str, label: str) -> str:
    """Such as "value", "value[2]" or "value.call"."""
    return title + "." * (label[:1] not in "[") + label


def _step(key: Any) -> str:
    text = jax.tree_util.keystr((key,), simple=True)
    return f"[{text}]" if text.isdigit() else f".{text}"
