"""The layout of values when many draws are computed at once, and helpers that work on it.

For example, in `scale * normal(key)` the normal differs from draw to draw, and `scale` does not.

- A *vector* is a set of draws that are computed together.
- A value is *varying* if it has an extra axis with one entry for each draw of the vector.
- A value is *shared* if one copy serves all the draws.
- A *fence* makes XLA store a value in memory, and not recompute it for each reader.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from mdjax._base.arrays import Array, Bool, Int, PyTree
from mdjax._base.trees import Tree, is_traced

_VECTOR = 16  # Fewer draws than this do not fill a CPU's vector registers.

# How a fence is implemented. An eager call on a CPU uses an optimisation barrier. JAX 0.10 ignores
# a barrier without a compiler option, which a traced call cannot pass, so a traced call sends the
# value through a conditional branch. It does so only on a CPU, since it may later be exported to an
# accelerator. Accelerators need no fence, which is written None.
Fence = Literal["barrier", "branch"] | None
Record = TypeVar("Record")


def store(values: PyTree, fence: Fence) -> PyTree:
    """Return a tree of arrays unchanged, behind a fence that stops XLA from recomputing them."""
    if fence == "branch":
        return lax.platform_dependent(values, cpu=_through_a_branch, default=lambda same: same)
    return jax.tree.map(lax.optimization_barrier, values) if fence else values


def store_fields(fence: Fence, record: Record, *names: str) -> Record:
    """Apply `store` to the named fields of a named tuple, or to all fields if none is named."""
    fields: Any = record._asdict()  # type: ignore[attr-defined]
    leaves, structure = jax.tree.flatten({name: fields[name] for name in names or fields})
    stored = iter(store([x for x in leaves if is_traced(x)], fence))
    fields |= jax.tree.unflatten(structure, [next(stored) if is_traced(x) else x for x in leaves])
    return type(record)(**fields)


def _through_a_branch(values: PyTree) -> PyTree:
    blank = functools.partial(jax.tree.map, jnp.zeros_like)
    return lax.cond(lax.optimization_barrier(True), lambda same: same, blank, values)


class Vector(NamedTuple):
    """A set of `size` draws that are computed together."""

    size: int
    fence: Fence
    # If given, the number of real draws. The later ones repeat the first, and may be skipped.
    live: Int[Array, ""] | None = None
    # If given, a mask of the draws whose results are wanted. The others must not keep a loop going.
    active: Bool[Array, " draws"] | None = None

    @property
    def draws_last(self) -> bool:
        """Whether varying values have the draws on their last axis, and not their first.

        XLA vectorises the last axis, and the axes of a user's arrays are often too short for that.
        """
        return self.size >= _VECTOR

    @property
    def axis(self) -> int:
        return -1 if self.draws_last else 0

    def among_active(self, mask: jax.Array) -> jax.Array:
        return mask if self.active is None else mask & self.active

    def by_platform(self, cpu: Callable[[], Tree], default: Callable[[], Tree]) -> Tree:
        if self.fence == "branch":
            return lax.platform_dependent(cpu=cpu, default=default)
        return cpu() if self.fence else default()

    def spread(self, shared: jax.typing.ArrayLike) -> jax.Array:
        """Make a shared value varying, by repeating it for each draw."""
        shape = jnp.shape(shared)
        if not self.draws_last:
            return lax.broadcast(shared, (self.size,))
        return lax.broadcast_in_dim(shared, (*shape, self.size), tuple(range(len(shape))))

    def where(self, mask: jax.Array, if_true: jax.Array, if_false: jax.Array) -> jax.Array:
        """Choose between varying values, draw by draw."""
        mask = lax.broadcast_in_dim(mask, if_true.shape, (self.axis % if_true.ndim,))
        return lax.select(mask, if_true, if_false)

    def only(self, mask: jax.Array, values: list[jax.Array]) -> list[jax.Array]:
        """Return varying values in which each draw outside `mask` repeats the first draw inside it.

        Code that might raise or never end then sees only inputs that it would have seen anyway.
        """
        first = jnp.argmax(mask)
        return [
            self.where(
                mask, x, self.spread(lax.dynamic_index_in_dim(x, first, self.axis % x.ndim, False))
            )
            for x in values
        ]
