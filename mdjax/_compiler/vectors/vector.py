"""Where a value keeps the draws that are made at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from mdjax._base.arrays import Array, Bool, Int, PyTree
from mdjax._base.trees import Tree, is_traced

_VECTOR = 16  # Fewer draws than this do not fill a CPU's registers.

# How to keep XLA from fusing across a fence. JAX 0.10 ignores a barrier unless it is compiled with
# an option, which only an eager call can pass. Accelerators need neither, and a traced call may
# yet be exported to one.
Fence = Literal["barrier", "branch"] | None
Record = TypeVar("Record")


def store(values: PyTree, fence: Fence) -> PyTree:
    """A tree of arrays, which XLA may not compute again."""
    if fence == "branch":
        return lax.platform_dependent(values, cpu=_through_a_branch, default=lambda same: same)
    return jax.tree.map(lax.optimization_barrier, values) if fence else values


def store_fields(fence: Fence, record: Record, *names: str) -> Record:
    """`store` for these fields of a named tuple, or for all of them."""
    fields: Any = record._asdict()  # type: ignore[attr-defined]
    leaves, structure = jax.tree.flatten({name: fields[name] for name in names or fields})
    stored = iter(store([x for x in leaves if is_traced(x)], fence))
    fields |= jax.tree.unflatten(structure, [next(stored) if is_traced(x) else x for x in leaves])
    return type(record)(**fields)


def _through_a_branch(values: PyTree) -> PyTree:
    blank = functools.partial(jax.tree.map, jnp.zeros_like)
    return lax.cond(lax.optimization_barrier(True), lambda same: same, blank, values)


class Vector(NamedTuple):
    """A value *varies* if it has one entry for each draw, and is shared otherwise."""

    size: int
    fence: Fence
    # If given, the draws from this one on repeat the first, and may be skipped.
    live: Int[Array, ""] | None = None
    # If given, the other draws' results are not wanted, and they must not keep a loop going.
    active: Bool[Array, " draws"] | None = None

    @property
    def draws_last(self) -> bool:
        """With the draws innermost, a user's short axes no longer decide what is vectorised."""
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
        shape = jnp.shape(shared)
        if not self.draws_last:
            return lax.broadcast(shared, (self.size,))
        return lax.broadcast_in_dim(shared, (*shape, self.size), tuple(range(len(shape))))

    def where(self, mask: jax.Array, if_true: jax.Array, if_false: jax.Array) -> jax.Array:
        """Choose between varying values, draw by draw."""
        mask = lax.broadcast_in_dim(mask, if_true.shape, (self.axis % if_true.ndim,))
        return lax.select(mask, if_true, if_false)

    def only(self, mask: jax.Array, values: list[jax.Array]) -> list[jax.Array]:
        """Varying values, in which each draw outside `mask` repeats the first draw inside it.

        Code that might never end, or might raise, then sees only what it would have seen anyway.
        """
        first = jnp.argmax(mask)
        return [
            self.where(
                mask, x, self.spread(lax.dynamic_index_in_dim(x, first, self.axis % x.ndim, False))
            )
            for x in values
        ]
