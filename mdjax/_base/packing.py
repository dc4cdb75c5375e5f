"""Pack a pytree's many small arrays into a few buffers, to pass them to compiled code.

Each array that is passed costs microseconds. Small arrays are therefore concatenated by dtype,
which usually leaves one buffer of floats and one of integers. Every array must have an axis of
seeds in front.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, PyTree
from mdjax._base.trees import array_module

_LARGEST = 256  # An array with more elements per seed than this gets a buffer of its own.
_AS_INT32 = (np.dtype(bool), np.dtype(np.uint32))


class _Entry(NamedTuple):
    """The position of one leaf in the buffers."""

    buffer: int
    columns: slice | None  # None if the leaf is a whole buffer, in its own shape and dtype
    shape: tuple[int, ...]  # without the axis of seeds
    dtype: np.dtype


class Packed(tuple[Array, ...]):
    """The buffers of a packed pytree.

    Each layout of buffers gets its own named tuple class, because JAX flattens those fastest.
    """

    structure: ClassVar[Any]
    entries: ClassVar[list[_Entry]]

    @staticmethod
    def of(tree: PyTree) -> Packed:
        leaves, structure = jax.tree.flatten(tree)
        layout = _layout(structure, tuple((x.shape[1:], x.dtype) for x in leaves))
        parts = collections.defaultdict(list)
        for leaf, (buffer, columns, _, dtype) in zip(leaves, layout.entries, strict=True):
            if columns is not None:
                leaf = leaf.reshape(len(leaf), columns.stop - columns.start)
                leaf = leaf.astype(np.int32) if dtype in _AS_INT32 else leaf
            parts[buffer].append(leaf)
        xp = array_module(leaves)
        return layout(*(xp.concatenate(x, 1) if len(x) > 1 else x[0] for x in parts.values()))

    def unpack(self) -> PyTree:
        return self.structure.unflatten(_leaf(self[x.buffer], x) for x in self.entries)

    def on_host(self) -> PyTree:
        """Return the unpacked pytree as NumPy arrays. The buffers must be on this host."""
        return type(self)(*map(np.asarray, self)).unpack()

    def read(self, pick: Callable[[Any], PyTree]) -> PyTree:
        """Return the subtree that `pick` selects as NumPy arrays, fetching only its buffers."""
        return jax.tree.map(
            lambda entry: _leaf(np.asarray(self[entry.buffer]), entry),
            pick(self.structure.unflatten(self.entries)),
            is_leaf=lambda x: isinstance(x, _Entry),
        )

    def field(self, name: str) -> np.ndarray:
        """Return one top-level leaf as a NumPy array. This is faster than `read`."""
        entry = getattr(self.structure.unflatten(self.entries), name)
        return _leaf(np.asarray(self[entry.buffer]), entry)


def unpack(tree: PyTree) -> PyTree:
    return map_parts(Packed.unpack, Packed, tree)


def map_parts(change: Any, kinds: Any, tree: PyTree) -> PyTree:
    """Apply `change` to each subtree that is an instance of `kinds`, and keep the rest."""

    def is_part(value: Any) -> bool:
        return isinstance(value, kinds)

    return jax.tree.map(lambda x: change(x) if is_part(x) else x, tree, is_leaf=is_part)


def _leaf(buffer: Array, entry: _Entry) -> Array:
    if entry.columns is None:
        return buffer
    if isinstance(buffer, np.ndarray):
        flat: Array = buffer[:, entry.columns]
    else:
        flat = jax.lax.slice_in_dim(buffer, entry.columns.start, entry.columns.stop, axis=1)
    flat = flat if flat.dtype == entry.dtype else flat.astype(entry.dtype)
    return flat.reshape(len(flat), *entry.shape)


@functools.cache
def _layout(structure: Any, types: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> Any:
    buffers: dict[Any, int] = {}
    filled, entries = [0] * len(types), []
    for position, (shape, dtype) in enumerate(types):
        size, kind = math.prod(shape), np.dtype(np.int32) if dtype in _AS_INT32 else dtype
        buffer = buffers.setdefault(kind if size <= _LARGEST else position, len(buffers))
        columns = slice(filled[buffer], filled[buffer] + size) if size <= _LARGEST else None
        entries.append(_Entry(buffer, columns, shape, dtype))
        filled[buffer] += size
    fields = collections.namedtuple("Buffers", [f"buffer{i}" for i in range(len(buffers))])  # type: ignore[misc]
    return type("Packed", (fields, Packed), {"structure": structure, "entries": entries})
