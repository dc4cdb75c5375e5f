"""How one estimate's interval narrowed, kept for its plot."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.moments import Moments
from mdjax._base.trees import FROM_0, float_dtype
from mdjax.rules._protocol import Batch, Decision, Final, Rule, Target

_DOUBLINGS = 24
_SHORT = 8  # rows, as in a sweep, where writing at an index would be a scatter
_SMALL = 2**10  # elements, which one kernel rewrites for less than three would cost


class Trail(NamedTuple):
    """Rows that were not reached are NaN."""

    main: Float[Array, "batches 2 components"]  # the interval after each
    final: Float[Array, "doublings 3 components"]  # the final batch's draws so far, and its own

    @staticmethod
    def empty(rule: Rule, batches: int, components: int) -> Trail:
        # Any other final batch is no longer than the main path.
        doublings = min(batches, _DOUBLINGS) if rule.traits.final is Final.FRESH else 0
        shapes = (batches, 2, components), (doublings, 3, components)
        return Trail(*(np.full(shape, np.nan, float_dtype()) for shape in shapes))

    def after_batch(self, batch: Batch, decision: Decision) -> Trail:
        row = [decision.centre(batch).ravel(), decision.half_width.ravel()]
        return self._replace(main=with_row(self.main, batch.t - 1, row))

    def during_final(
        self, finishing: Bool[Array, ""], pilot: Float[Array, ""], moments: Moments, target: Target
    ) -> Trail:
        """A row for each doubling of all draws, which holds the latest that it has seen."""
        if not len(self.final):
            return self
        n = moments.n
        row = [n, moments.mean, target.z[0] * moments.std / jnp.sqrt(n)]
        doubling = jnp.minimum(jnp.log2(1 + n[0] / pilot) + 0.5, len(self.final) - 1)
        index = jnp.where(finishing, doubling.astype(np.int32), -1)
        return self._replace(final=with_row(self.final, index, row))

    def without_final(self) -> Trail:
        return self._replace(final=jnp.full_like(self.final, np.nan))


def with_row(
    table: Float[Array, "rows columns components"], index: Int[Array, ""], row: list[Array]
) -> Float[Array, "rows columns components"]:
    """Unchanged, if the index lies outside it."""
    if len(table) <= _SHORT or table.size <= _SMALL:
        here = jnp.arange(len(table), dtype=np.int32) == index
        return jnp.where(here[:, None, None], jnp.stack(row), table)
    place: Any = {"index": index, "axis": 0, **FROM_0}
    old = lax.dynamic_index_in_dim(table, keepdims=False, **place)
    inside = index.astype(np.uint32) < len(table)
    return lax.dynamic_update_index_in_dim(table, jnp.where(inside, jnp.stack(row), old), **place)
