"""Join many small parameter arrays into one vector, so that the tests compile faster.

A step that checks for convergence applies dozens of operations to each array, and XLA compiles them
separately for every array. Large arrays are not joined, since copying them would cost more than it
saves.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, PyTree
from mdjax._base.trees import FROM_0

_LARGEST = 2**14  # An array with more elements than this is not joined to others.
_FEWEST = 5  # Fewer arrays than this are not worth joining.


@dataclasses.dataclass(frozen=True)
class Bundles:
    """A grouping of the parameters' leaves, which turns a tree into a list of one array a group."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(*trees: PyTree) -> Bundles:
        """Group the small leaves whose dtypes match each other's in every one of `trees`."""
        leaves, structure = jax.tree.flatten(trees[0])
        # With several devices an array may be sharded, and joining it would gather it.
        largest = _LARGEST if jax.device_count() == 1 else -1
        alike = collections.defaultdict(list)
        for i, row in enumerate(zip(*map(jax.tree.leaves, trees), strict=True)):
            alike[tuple(x.dtype for x in row) if 0 < row[0].size <= largest else i].append(i)
        groups = [[x] if len(x) >= _FEWEST else [[i] for i in x] for x in alike.values()]
        shapes = tuple(leaf.shape for leaf in leaves)
        return Bundles(structure, shapes, tuple(map(tuple, itertools.chain(*groups))))

    @property
    def sizes(self) -> list[list[int]]:
        """The number of elements in each array, listed by group."""
        return [[math.prod(self.shapes[i]) for i in group] for group in self.groups]

    @property
    def starts(self) -> dict[int, Array]:
        """The position of each joined array in its group's vector, by the index of its leaf."""
        return {
            i: np.int32(start)
            for group, sizes in zip(self.groups, self.sizes, strict=True)
            for i, start in zip(group, itertools.accumulate(sizes, initial=0), strict=False)
            if len(group) > 1
        }

    def join(self, tree: PyTree) -> list[jax.Array]:
        leaves = jax.tree.leaves(tree)
        return [
            lax.concatenate([lax.reshape(leaves[i], (leaves[i].size,)) for i in group], 0)
            if len(group) > 1
            else leaves[group[0]]
            for group in self.groups
        ]

    def split(self, joined: list[jax.Array], starts: dict[int, Array]) -> PyTree:
        """Undo `join`.

        `starts` is an argument so that the caller can hide from XLA that it is constant. Arrays of
        the same shape then share one compiled kernel.
        """
        leaves = {}
        for vector, group, sizes in zip(joined, self.groups, self.sizes, strict=True):
            for i, size in zip(group, sizes, strict=True):
                if i not in starts:
                    leaves[i] = vector
                    continue
                piece = lax.dynamic_slice(vector, [starts[i]], [size], **FROM_0)
                leaves[i] = lax.reshape(piece, self.shapes[i])
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))


def sums_by_array(entry: jax.Array, sizes: list[int]) -> jax.Array:
    """Return, for each element of a joined vector, the sum of the array that it came from."""
    if len(sizes) == 1:
        return entry.sum()
    edges = np.cumsum(sizes, dtype=np.int32)
    arrays = jnp.searchsorted(edges, lax.iota(np.int32, len(entry)), side="right")
    return jax.ops.segment_sum(entry, arrays, len(sizes), indices_are_sorted=True)[arrays]
