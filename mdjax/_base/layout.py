"""The shape of a draw: any pytree to users, one vector of components to the loop."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np

from mdjax._base.trees import array_module

KeyPath = tuple[str, ...]  # the names that lead to a part of a draw

_NAMED_KEYS = jax.tree_util.DictKey, jax.tree_util.GetAttrKey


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
        """One float for each component, from a number, an array or a tree like a draw.

        Where both the value and the draw have names, they are matched by those.
        """
        xp = array_module(value)
        try:
            if self.names and (named := entries_by_name(value)):
                parts = [xp.stack([xp.squeeze(x) for x in _in_order(named, self.names)])]
            else:
                parts = _by_leaf(value, self._slots())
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
        return [
            "".join(map(_step, path)).removeprefix(".") + (str(list(index)) if index else "")
            for path, slot in jax.tree.leaves_with_path(self._slots())
            for index in np.ndindex(self.shapes[slot])
        ]

    def paths(self) -> list[KeyPath]:
        """Of each array in a draw."""
        return [path_of(keys) for keys, _ in jax.tree.leaves_with_path(self._slots())]

    def has_the_names_of(self, value: Any) -> bool:
        own, given = self.names or entries_by_name(self._slots()), entries_by_name(value)
        return bool(own and given) and set(own or ()) == set(given or ())

    def _slots(self) -> Any:
        """A draw, with each array's number in its place."""
        return self.structure.unflatten(range(len(self.shapes)))


def name_of(label: Any) -> str:
    """The text of a key or of a column's label, which may have several levels."""
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def path_of(keys: Iterable[Any]) -> KeyPath:
    """From the keys that JAX gives a leaf."""
    return tuple(
        name_of(key.key) if hasattr(key, "key") else jax.tree_util.keystr((key,), simple=True)
        for key in keys
    )


def entries_by_name(value: Any) -> dict[str, Any] | None:
    """Those of a mapping, a named tuple, a dataclass or a labelled series; otherwise None."""
    if isinstance(value, np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    entries = jax.tree.leaves_with_path(value, is_leaf=lambda entry: entry is not value)
    if entries and all(keys and isinstance(keys[0], _NAMED_KEYS) for keys, _ in entries):
        return {path_of(keys)[0]: entry for keys, entry in entries}
    labels = list(value.keys()) if hasattr(value, "keys") else []
    # A series that pandas has only numbered is a plain array.
    if labels == list(range(len(labels))) or len(set(labels)) < len(labels):
        return None
    return {name_of(label): value[label] for label in labels}


def _by_leaf(value: Any, slots: Any) -> list[Any]:
    """The part of a value that serves each array of a draw."""
    if isinstance(slots, int):
        return [value]
    given, wanted = entries_by_name(value), entries_by_name(slots)
    if given is None or wanted is None:
        return jax.tree.leaves(jax.tree.broadcast(value, slots))
    pairs = zip(_in_order(given, wanted), wanted.values(), strict=True)
    return [part for entry, own in pairs if own is not None for part in _by_leaf(entry, own)]


def _in_order(entries: dict[str, Any], names: Collection[str]) -> list[Any]:
    if entries.keys() != set(names):
        raise ValueError("the names differ")
    return [entries[name] for name in names]


def titled(title: str, label: str) -> str:
    """Such as "value", "value[2]" or "value.call"."""
    return title + "." * (label[:1] not in "[") + label


def _step(key: Any) -> str:
    text = jax.tree_util.keystr((key,), simple=True)
    return f"[{text}]" if text.isdigit() else f".{text}"
