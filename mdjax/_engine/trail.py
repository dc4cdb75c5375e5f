"""How one estimate's interval narrowed, kept for its plot."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.moments import Moments
from mdjax._base.trees import float_dtype, select
from mdjax.rules._protocol import Batch, Decision, Final, Rule

_DOUBLINGS = 24


class Interval(NamedTuple):
    centre: Float[Array, "... components"]
    half_width: Float[Array, "... components"]

    @staticmethod
    def of(decision: Decision, batch: Batch, shape: tuple[int, ...]) -> Interval:
        """As the rule sees it after this batch."""
        centre = batch.moments.mean if decision.mean is None else decision.mean
        width = decision.half_width_so_far
        width = decision.half_width if width is None else width
        return Interval(jnp.broadcast_to(centre, shape), jnp.broadcast_to(width, shape))


class Trail(NamedTuple):
    """Rows that were not reached are NaN."""

    main: Float[Array, "batches 2 components"]  # the interval after each
    final: Float[Array, "doublings 3 components"]  # the final batch's draws so far, and its own

    @staticmethod
    def empty(rule: Rule, batches: int, components: int) -> Trail:
        # Any other final batch is no longer than the main path.
        doublings = min(batches, _DOUBLINGS) if rule.final is Final.FRESH else 0
        shapes = (batches, 2, components), (doublings, 3, components)
        return Trail(*(np.full(shape, np.nan, float_dtype()) for shape in shapes))

    def after_batch(self, t: jax.Array, so_far: Interval) -> Trail:
        here = jnp.arange(len(self.main)) == t - 1
        return self._replace(main=select(here, jnp.stack(so_far)[None], self.main))

    def during_final(
        self, finishing: jax.Array, pilot: jax.Array, moments: Moments, z: jax.Array
    ) -> Trail:
        """A row for each doubling of all draws, which holds the latest that it has seen."""
        row = jnp.stack([moments.n, moments.mean, z * moments.std / jnp.sqrt(moments.n)])
        doubling = jnp.round(jnp.log2(1 + moments.n[0] / pilot))
        here = jnp.arange(len(self.final)) == jnp.minimum(doubling, len(self.final) - 1)
        return self._replace(final=select(finishing & here, row[None], self.final))

    def without_final(self) -> Trail:
        return self._replace(final=jnp.full_like(self.final, jnp.nan))
