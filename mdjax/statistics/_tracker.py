"""Follow one quantile of draws that are dependent or weighted.

Such draws are worth more or less than independent ones, so their counts are scaled to as many of
those as would be equally precise, and a `Sketch` reads that. Early draws may have to be dropped,
so there are several histograms, each begun when the run was twice as long as at the one before.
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

_GENERATIONS = 4  # The oldest lacks about a sixteenth of the run, as every rule's estimate does.
_WIDENING = 16.0  # of bins that have lost the quantile. Any more, and the guess would be lost too.


class Generations(NamedTuple):
    """The youngest first."""

    counts: Float[Array, "*values generations bins"]
    counted: Float[Array, "*values generations"]  # draws, since the bins last started again
    before: Float[Array, "*values generations"]  # the draws that each was begun after


class Seen(NamedTuple):
    """Of one batch."""

    counts: Float[Array, "*values bins"]
    low: Float[Array, "*values"]
    high: Float[Array, "*values"]
    worth: Float[Array, "*values"]  # of a draw, in independent ones; 0 if it cannot tell


class Tracker(NamedTuple):
    generations: Generations
    sketch: Sketch  # of the generation in use, scaled by its `worth`
    worth: Float[Array, "*values"]
    counted: Float[Array, "*values"]  # in that generation
    zoom: Zoom  # This and the rest are for the next batch.
    guess: Float[Array, "*values"]
    offset: Float[Array, "*values"]  # the share of the tail that the guess has given up so far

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
        """A batch of `n` draws that follows so many, of which the first are `dropped`."""
        generations, zoom = self._counting(seen.counts, before, n), self.zoom
        oldest = jnp.maximum((generations.before >= dropped).sum() - 1, 0)
        counts, counted, _ = take(generations, oldest)
        # Weights do not add up to the number of draws. Shares are read from the nearer end, so the
        # other takes up the difference.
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
    """The one whose share is nearest the level. At an atom, that is the side that is in doubt."""
    share = sketch.counts.sum() * level.tail
    index = sketch.bin_at(level, share)
    lower, upper = (jnp.abs(_beyond(sketch.counts, level, index + i) - share) for i in (0, 1))
    return (sketch.first + jnp.clip(index - 1 + (upper < lower), 0, INNER)) * sketch.width


def _beyond(counts: jax.Array, level: Level, index: jax.Array) -> jax.Array:
    """The count on the tail's side of a bin's lower edge."""
    return counts.sum(where=(np.arange(BINS) >= index) == level.upper)
