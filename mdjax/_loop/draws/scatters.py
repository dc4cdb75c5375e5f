"""Add a whole chunk to the leaves of a state that a step adds to at random places."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Int
from mdjax._compiler.program import Operation
from mdjax._compiler.stages import Stages
from mdjax._compiler.tiling import Tiling


class Scatters:
    def __init__(self, stages: Stages, tiling: Tiling, sizes: Int[Array, " lanes"]) -> None:
        """Each lane draws `sizes` times."""
        self._stages, self._rows, self._sizes = stages, tiling.chunk, sizes

    def empty(self) -> list[Array]:
        avals = [self._stages.step.avals[op.inputs[0]] for op in self._stages.scatters]
        return [jnp.zeros((len(self._sizes), *aval.shape), aval.dtype) for aval in avals]

    def add(self, tables: list[Array], outputs: list[Array], done: jax.Array) -> list[Array]:
        """From a chunk's wanted outputs, which follow `done` rows of the stretch."""
        if not tables:
            return []
        live = (done + jnp.arange(self._rows, dtype=np.int32)[:, None] < self._sizes).ravel()
        pairs, added = outputs[-2 * len(tables) :], []
        for op, table, places, amounts in zip(
            self._stages.scatters, tables, pairs[::2], pairs[1::2], strict=True
        ):
            amounts = jnp.where(live, amounts, jnp.zeros_like(amounts))
            add_rows = jax.vmap(functools.partial(_add_rows, op))
            added.append(add_rows(table, self._by_lane(places), self._by_lane(amounts)))
        return added

    def _by_lane(self, flat: jax.Array) -> jax.Array:
        rows = flat.reshape(*flat.shape[:-1], self._rows, len(self._sizes))
        return jnp.moveaxis(rows, (-1, -2), (0, 1))


def _add_rows(op: Operation, table: jax.Array, places: jax.Array, amounts: jax.Array) -> jax.Array:
    """As `op`, for places and amounts that have gained a first axis."""
    axes = op.params["dimension_numbers"]
    shifted = {
        name: tuple(axis + 1 for axis in getattr(axes, name))
        for name in ("update_window_dims", "scatter_indices_batching_dims")
    }
    return lax.scatter_add(table, places, amounts, axes._replace(**shifted), mode=op.params["mode"])
