"""Convert between the two forms of a draw.

A user's draw is any pytree of arrays. The loop flattens it into one vector, whose entries are
called components. For example, `{"price": 1.0, "greeks": [0.5, 0.1]}` has three components.
"""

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
    """An array whose last axis can also be indexed by name, as in `mean["price"]`.

    Any array that is computed from it is a plain array without the names.
    """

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
    """The pytree structure of a draw, and the shape of each array in it."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] | None = None  # column names, if the draws came as a table

    def __str__(self) -> str:
        return str(self.names or self.structure.unflatten(self.shapes))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, vector: Any) -> Any:
        """Rebuild the draw's pytree from an array that has the components on its last axis."""
        if self.names and isinstance(vector, np.ndarray):
            return NamedColumns.of(vector, self.names)
        edges = [0, *itertools.accumulate(math.prod(shape) for shape in self.shapes)]
        return self.structure.unflatten(
            vector[..., start:stop].reshape(vector.shape[:-1] + shape)[()]
            for (start, stop), shape in zip(itertools.pairwise(edges), self.shapes, strict=True)
        )

    def spread(self, value: Any, name: str, whole: str = "a draw") -> Any:
        """Return one float for each component, from a number, an array or a pytree like a draw.

        If both the value and the draw have named entries, the entries are matched by name. `name`
        is the argument's name and `whole` says what has this layout, for the error message.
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
                f"{name} must be a number, or have one for each component of {whole}, whose shape "
                f"is {self}; got {value!r}."
            ) from error

    def labels(self) -> list[str]:
        """Return a name for each component, such as "price[2]". A scalar draw's name is ""."""
        if self.names:
            return list(map(str, self.names))
        return [
            "".join(map(_step, path)).removeprefix(".") + (str(list(index)) if index else "")
            for path, slot in jax.tree.leaves_with_path(self._slots())
            for index in np.ndindex(self.shapes[slot])
        ]

    def paths(self) -> list[KeyPath]:
        """Return the path to each array in a draw."""
        return [path_of(keys) for keys, _ in jax.tree.leaves_with_path(self._slots())]

    def has_the_names_of(self, value: Any) -> bool:
        """Return whether the draw and `value` both have named entries, with the same names."""
        own, given = self.names or entries_by_name(self._slots()), entries_by_name(value)
        return bool(own and given) and set(own or ()) == set(given or ())

    def _slots(self) -> Any:
        """Return a pytree like a draw, in which each array is replaced by its index in `shapes`."""
        return self.structure.unflatten(range(len(self.shapes)))


def name_of(label: Any) -> str:
    """Return a dict key or a column label as text. The levels of a tuple are joined by dots."""
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def path_of(keys: Iterable[Any]) -> KeyPath:
    """Convert a leaf's JAX key path to a tuple of names."""
    return tuple(
        name_of(key.key) if hasattr(key, "key") else jax.tree_util.keystr((key,), simple=True)
        for key in keys
    )


def entries_by_name(value: Any) -> dict[str, Any] | None:
    """Return the entries of a mapping, named tuple, dataclass or labelled series, by name.

    Return None if the value has no named entries.
    """
    if isinstance(value, np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    entries = jax.tree.leaves_with_path(value, is_leaf=lambda entry: entry is not value)
    if entries and all(keys and isinstance(keys[0], _NAMED_KEYS) for keys, _ in entries):
        return {path_of(keys)[0]: entry for keys, entry in entries}
    labels = list(value.keys()) if hasattr(value, "keys") else []
    # A series with pandas' default index, or with repeated labels, counts as a plain array.
    if labels == list(range(len(labels))) or len(set(labels)) < len(labels):
        return None
    return {name_of(label): value[label] for label in labels}


def _by_leaf(value: Any, slots: Any) -> list[Any]:
    """Split `value` into one part for each array of a draw. `slots` is from `Layout._slots`."""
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
    """Join a title to a component's label, to give "value", "value[2]" or "value.call"."""
    return title + "." * (label[:1] not in "[") + label


def _step(key: Any) -> str:
    text = jax.tree_util.keystr((key,), simple=True)
    return f"[{text}]" if text.isdigit() else f".{text}"
