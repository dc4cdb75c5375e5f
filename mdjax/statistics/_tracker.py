"""Track one quantile of draws that are dependent or weighted.

One such draw may be as informative as several independent draws, or as a fraction of one. That
ratio is its *worth*. The counts are multiplied by it, so that a `Sketch` can treat them as counts
of independent draws.

Early draws may have to be dropped as a burn-in, so several histograms are kept, called
*generations*. A new one begins whenever the run has doubled in length.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype, repeat, select, take
from mdjax.statistics._sketch import BINS, INNER, Bins, Level, Sketch, Zoom

# The oldest generation omits about the first sixteenth of the run, much as the rules' own estimates
# do.
_GENERATIONS = 4
# If the quantile has left the bins, they widen by at most this factor at a time. Wider bins would
# round away the current guess.
_WIDENING = 16.0


class Generations(NamedTuple):
    """The histograms of all generations, with the youngest first."""

    counts: Float[Array, "*values generations bins"]
    # The number of draws in each histogram, since its counts were last reset.
    counted: Float[Array, "*values generations"]
    before: Float[Array, "*values generations"]  # The length of the run when each one began.


class Seen(NamedTuple):
    """What one batch showed about each quantile."""

    counts: Float[Array, "*values bins"]
    low: Float[Array, "*values"]
    high: Float[Array, "*values"]
    worth: Float[Array, "*values"]  # The worth of one draw, or 0 if the batch cannot tell.


class Tracker(NamedTuple):
    generations: Generations
    sketch: Sketch  # The generation in use, with its counts multiplied by `worth`.
    worth: Float[Array, "*values"]
    counted: Float[Array, "*values"]  # The number of draws in the generation in use.
    zoom: Zoom  # This field and those after it apply to the next batch.
    guess: Float[Array, "*values"]
    # The share of the draws that moves of the guess have taken out of the tail so far.
    offset: Float[Array, "*values"]

    @staticmethod
    def empty(quantiles: int) -> Tracker:
        zeros = np.zeros((quantiles, _GENERATIONS), float_dtype())
        generations = Generations(zeros[..., None].repeat(BINS, -1), zeros, zeros)
        zero, zoom = zeros[:, 0], repeat(Zoom.anew(*np.arange(2, dtype=zeros.dtype)), quantiles)
        return Tracker(generations, Sketch.empty(quantiles), zero + 1, zero, zoom, zero, zero)

    @property
    def bins(self) -> Bins:
        return Bins(self.zoom.first, self.zoom.width, self.guess, self.offset)

    def beyond_guess(self, level: Level, counts: Float[Array, " bins"]) -> jax.Array:
        return _beyond(counts, level, self.bins.bin_of(self.guess))

    def after(
        self, level: Level, seen: Seen, before: jax.Array, n: jax.Array, dropped: jax.Array
    ) -> Tracker:
        """Return the tracker after a batch of `n` draws, which follows `before` earlier ones.

        The rule has dropped the first `dropped` draws of the run, so the oldest generation that
        begins after them is used.
        """
        generations, zoom = self._counting(seen.counts, before, n), self.zoom
        oldest = jnp.maximum((generations.before >= dropped).sum() - 1, 0)
        counts, counted, _ = take(generations, oldest)
        # Weights do not add up to the number of draws. Tail probabilities are read from the end
        # that is nearer to the quantile, so the bin at the other end absorbs the difference.
        is_far = np.arange(BINS) == jnp.where(level.upper, 0, BINS - 1)
        counts = jnp.where(is_far, counted - counts.sum(where=~is_far), counts)
        worth = jnp.where((seen.worth > 0) & (seen.worth < np.inf), seen.worth, self.worth)
        sketch = Sketch(
            first=zoom.first,
            width=jnp.where(before > 0, zoom.width, 0),
            counts=counts * worth,
            low=jnp.minimum(self.sketch.low, seen.low),
            high=jnp.maximum(self.sketch.high, seen.high),
            drawn=counted * worth,
        )

        following = sketch.zoom(level, _WIDENING)
        extreme = jnp.where(level.upper, sketch.high, sketch.low)
        guess = jnp.where(counted > 0, _nearest_edge(sketch, level), extreme)
        guess = jnp.floor(guess / following.width) * following.width
        old, new = (_beyond(counts, level, self.bins.bin_of(x)) for x in (self.guess, guess))
        offset = jnp.where(self.counted > 0, self.offset + ratio(old - new, counted), 0)
        return Tracker(generations, sketch, worth, counted, following, guess, offset)

    def _counting(self, counts: jax.Array, before: jax.Array, n: jax.Array) -> Generations:
        old = self.generations
        old = Generations(
            self.zoom.carry_over(old.counts), old.counted * ~self.zoom.restarts, old.before
        )
        young = Generations(jnp.zeros_like(counts), jnp.zeros_like(n), before)
        moved = jax.tree.map(lambda first, x: jnp.concatenate([first[None], x[:-1]]), young, old)
        old = select(before >= 2 * old.before[0], moved, old)
        # The first batch only shows where to put the bins.
        return select(
            before > 0, Generations(old.counts + counts, old.counted + n, old.before), old
        )


def _nearest_edge(sketch: Sketch, level: Level) -> jax.Array:
    """Return the bin edge whose tail probability is nearest to the quantile's.

    If the quantile is an atom, this picks the side of the atom that is in doubt.
    """
    share = sketch.counts.sum() * level.tail
    index = sketch.bin_at(level, share)
    lower, upper = (jnp.abs(_beyond(sketch.counts, level, index + i) - share) for i in (0, 1))
    return (sketch.first + jnp.clip(index - 1 + (upper < lower), 0, INNER)) * sketch.width


def _beyond(counts: jax.Array, level: Level, index: jax.Array) -> jax.Array:
    """Return the count on the tail's side of a bin's lower edge."""
    return counts.sum(where=(np.arange(BINS) >= index) == level.upper)
