"""Stack a pytree's arrays of equal shape and dtype, to carry them through a loop or a branch.

An accelerator launches a kernel to write or copy each array, however small, so fewer arrays are
faster.
"""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mdjax._base.arrays import Array, PyTree
from mdjax._base.trees import Tree

# An array with more elements is not stacked, because the copy would cost more than a kernel launch.
_LARGEST = 2**17


@jax.tree_util.register_pytree_node_class
class Stacks:
    def __init__(self, arrays: list[Array], layout: Any) -> None:
        self._arrays, self._layout = arrays, layout

    @staticmethod
    def of(tree: PyTree) -> Stacks:
        leaves, structure = jax.tree.flatten(tree)
        groups = collections.defaultdict(list)
        for i, aval in enumerate(map(jax.typeof, leaves)):
            groups[(aval.shape, aval.dtype) if aval.size <= _LARGEST else i].append(i)
        arrays = [jnp.stack([leaves[i] for i in group]) for group in groups.values()]
        return Stacks(arrays, (structure, tuple(i for group in groups.values() for i in group)))

    def tree(self) -> PyTree:
        structure, positions = self._layout
        rows = dict(zip(positions, (x for y in self._arrays for x in jnp.unstack(y)), strict=True))
        return structure.unflatten(rows[i] for i in range(len(rows)))

    def tree_flatten(self) -> tuple[list[Array], Any]:
        return self._arrays, self._layout

    @classmethod
    def tree_unflatten(cls, layout: Any, arrays: Any) -> Stacks:
        return cls(list(arrays), layout)


def fori_loop(start: Array, stop: Array, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """Run `lax.fori_loop` with the arrays of its carry stacked."""

    def turn(i: Array, stacks: Stacks) -> Stacks:
        return Stacks.of(body(i, stacks.tree()))

    return jax.lax.fori_loop(start, stop, turn, Stacks.of(carry)).tree()
