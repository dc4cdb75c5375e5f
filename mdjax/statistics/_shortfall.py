"""Expected shortfall: the mean of c + max(x - c, 0) / (1 - p), which is least at the quantile.

So an error in c is of second order, and the inner rule bounds that mean as it would any other.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, PyTree
from mdjax._base.moments import ratio
from mdjax._base.trees import array_module, float_dtype
from mdjax.rules._protocol import Answer, Batch, Decision, Target
from mdjax.statistics._following import Counted, Following, Sketched, Tracked
from mdjax.statistics._sketch import INNER, Bins, Sketch
from mdjax.statistics._tracker import Tracker

# Draws expected beyond the quantile, before the rule sees the excesses and before it may stop.
_TO_BEGIN, _TO_STOP = 5, 25


class Excess(Counted):
    def derive(self, bins: Bins, draws: Array) -> Array:
        excess = array_module((bins, draws)).maximum(self.of(draws) - bins.guess, 0)
        excess = excess * draws[-1] if self.weighted else excess
        return bins.guess + excess * (1 / self.above(draws))

    def tails(self, bins: Bins) -> list[tuple[float, Array]]:
        return [(p - 1, bins.guess[i]) for i, p in enumerate(self.levels)]


class _Shortfall(Following):
    def conclude(self, memory: PyTree, answer: Answer, final: Batch, target: Target) -> Answer:
        """Move c from the main path's quantile to the final batch's own, bin by bin."""
        bins = self.coefficients(memory)
        above = 1 - np.array(self.extra.levels)
        counts = final.counts
        assert counts is not None
        beyond = jnp.cumsum(counts[:, ::-1], -1)[:, ::-1][:, 2:]  # each inner bin
        slopes = 1 - ratio(beyond, final.moments.n[0] * above[:, None].astype(counts.dtype))
        before_guess = np.arange(1, INNER + 1) < bins.bin_of(bins.guess)[:, None]
        gains = jnp.maximum(jnp.where(before_guess, slopes, -slopes), 0).sum(-1) * bins.width
        return answer._replace(mean=answer.mean - self.placed(gains))


class SketchedShortfall(_Shortfall, Sketched):
    pass


class PooledShortfall(SketchedShortfall):
    """For a rule that pools every draw that it sees, and may stop after a few."""

    def unready(self, memory: Sketch) -> Bool[Array, " values"]:
        """Draws that were measured from a poor c would bias the mean for good."""
        return (memory.drawn < _TO_BEGIN * self._rarity) | super().unready(memory)

    def decide(self, memory: Sketch, decision: Decision, batch: Batch, target: Target) -> Decision:
        assert decision.n_needed is not None
        least = _TO_STOP * self._rarity
        return decision._replace(
            stop=decision.stop & self.placed(memory.drawn >= least, True),
            n_needed=jnp.maximum(decision.n_needed, self.placed(least)),
        )

    @property
    def _rarity(self) -> Float[Array, " values"]:
        return (1 / (1 - np.array(self.extra.levels))).astype(float_dtype())


class TrackedShortfall(_Shortfall, Tracked):
    most_worth = 1.0  # Quasi-random points know an excess far better than they know its threshold.

    def in_the_tail(self, memory: Tracker, batch: Batch) -> Float[Array, " values"]:
        return self.own(batch.moments.mean) - memory.guess
