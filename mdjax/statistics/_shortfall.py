"""Expected shortfall, as the mean of c + max(x - c, 0) / (1 - p).

That mean is least when the threshold c is the p-quantile, and it then equals the shortfall. An
error in c therefore has only a second-order effect, and the inner rule can bound this mean as it
would any other.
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

# The numbers of draws that must be expected beyond the quantile before the inner rule sees the
# excesses, and before it may stop.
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
        """Correct the answer by moving c from the main path's quantile to the final batch's.

        The histogram gives the slope of the mean with respect to c in each bin on the way.
        """
        bins = self.coefficients(memory)
        above = 1 - np.array(self.extra.levels)
        counts = final.counts
        assert counts is not None
        beyond = jnp.cumsum(counts[:, ::-1], -1)[:, ::-1][:, 2:]  # The count above each inner bin.
        slopes = 1 - ratio(beyond, final.moments.n[0] * above[:, None].astype(counts.dtype))
        before_guess = np.arange(1, INNER + 1) < bins.bin_of(bins.guess)[:, None]
        gains = jnp.maximum(jnp.where(before_guess, slopes, -slopes), 0).sum(-1) * bins.width
        return answer._replace(mean=answer.mean - self.placed(gains))


class SketchedShortfall(_Shortfall, Sketched):
    pass


class PooledShortfall(SketchedShortfall):
    """The shortfall under a rule that pools every draw and may stop after only a few."""

    def unready(self, memory: Sketch) -> Bool[Array, " values"]:
        """Hide the first draws, because excesses over a poor c would bias the pooled mean."""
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
    # Quasi-random points estimate the mean excess far better than they estimate its threshold, so a
    # point counts as at most one independent draw.
    most_worth = 1.0

    def in_the_tail(self, memory: Tracker, batch: Batch) -> Float[Array, " values"]:
        return self.own(batch.moments.mean) - memory.guess
