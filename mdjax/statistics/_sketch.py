"""A histogram that tracks one quantile in constant memory.

The width of a bin is a power of two, so a draw's bin is computed exactly, and whole numbers lie on
edges once the width is 1 or less. Two outer bins hold everything below and above the inner ones.

The *bracket* is a pair of order statistics that encloses the quantile. As it narrows, the bins
round it are split. Their counts are shared evenly among the new bins if they are too small to
matter. Otherwise counting starts again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number
from mdjax._base.binary import floor_log2, round_up
from mdjax._base.moments import ratio
from mdjax._base.trees import array_module, float_dtype, select

INNER = 1024
BINS = INNER + 2
_GROUP = 27  # Bins that a search adds up together. It divides BINS.
_SAFE = 6.0  # After a split, the inner bins span at least twice the bracket at z = _SAFE.
# The bins are widened if the quantile is within this many standard errors of an outer bin.
_NEAR = 3.0
# The most halvings of the width at one time, and the fewest that justify discarding the counts.
_MOST_SPLITS, _WORTH_A_RESTART = 8, 3
_FINEST = 2.0**-100


class Bins(NamedTuple):
    first: Float[Array, "*values"]  # The lower edge of the first inner bin, divided by the width.
    width: Float[Array, "*values"]
    guess: Float[Array, "*values"]  # The current estimate of the quantile, on a bin's edge.
    offset: Float[Array, "*values"] | None = None

    def bin_of(self, x: Any) -> Any:
        xp = array_module((self, x))
        place = xp.floor(x * (1 / self.width)) - self.first
        return xp.where(place >= 0, xp.minimum(place, INNER) + 1, 0).astype(np.int32)


class Zoom(NamedTuple):
    """The bins that the next batch is to be counted in."""

    first: Float[Array, "*values"]
    width: Float[Array, "*values"]
    start: Int[Array, "*values"]  # The index of the old bin that contains the first new inner bin.
    splits: Int[Array, "*values"]  # The number of times that the width is halved.
    restarts: Bool[Array, "*values"]  # Whether the old counts are discarded.

    @staticmethod
    def anew(first: Array, width: Array) -> Zoom:
        return Zoom(first, width, np.int32(1), np.int32(0), np.True_)

    def carry_over(self, counts: Float[Array, "*tables bins"]) -> jax.Array:
        """Return the counts of the old bins, redistributed over the new ones."""
        start, old = self.start, np.arange(BINS, dtype=np.int32)
        sides = old < start, old >= start + (INNER >> self.splits)
        below, above = (counts.sum(-1, where=side, keepdims=True) for side in sides)
        parents = counts[..., start + (old[:INNER] >> self.splits)]
        inner = parents / (1 << self.splits).astype(counts.dtype)
        return jnp.where(self.restarts, 0, jnp.concatenate([below, inner, above], -1))


class Sketch(NamedTuple):
    """The histogram of one quantile.

    Ranks count from 1 at the end that is nearer to the quantile, where the counts are small enough
    to be exact as floats.
    """

    first: Float[Array, "*values"]
    width: Float[Array, "*values"]  # 0 until the first batch has shown the range of the draws.
    counts: Float[Array, "*values bins"]
    low: Float[Array, "*values"]  # The lowest of all draws.
    high: Float[Array, "*values"]
    drawn: Float[Array, "*values"]

    @staticmethod
    def empty(quantiles: int) -> Sketch:
        zeros = np.zeros(quantiles, float_dtype())
        counts = np.zeros((quantiles, BINS), float_dtype())
        return Sketch(zeros, zeros, counts, zeros + np.inf, zeros - np.inf, zeros)

    def bin_at(self, level: Level, rank: jax.Array) -> jax.Array:
        """Return the bin that holds the draw of each rank.

        The search finds a group of bins first, since a running sum over all of them is slow.
        """

        def from_near_end(counts: jax.Array) -> jax.Array:
            return jnp.cumsum(jnp.where(level.upper, counts[..., ::-1], counts), -1)

        groups, rank = self.counts.reshape(-1, _GROUP), jnp.expand_dims(rank, -1)
        totals = from_near_end(groups.sum(-1))[:-1]
        passed, before = (totals < rank).sum(-1), jnp.where(totals < rank, totals, 0).max(-1)
        group = jnp.asarray(groups)[jnp.where(level.upper, len(groups) - 1 - passed, passed)]
        within = (before[..., None] + from_near_end(group) < rank).sum(-1)
        steps = jnp.minimum(passed * _GROUP + within, BINS - 1)
        return jnp.where(level.upper, BINS - 1 - steps, steps)

    def edge(self, index: jax.Array) -> jax.Array:
        """Return the lower edge of a bin, clipped to the range of the draws."""
        inner = jnp.clip((self.first + (index - 1)) * self.width, self.low, self.high)
        return jnp.where(index <= 0, self.low, jnp.where(index >= BINS, self.high, inner))

    def estimate(self, level: Level) -> tuple[jax.Array, jax.Array]:
        """Return the sample quantile, rounded down to an edge, and the index of its bin."""
        share = self.counts.sum() * level.tail
        index = self.bin_at(level, jnp.where(level.upper, jnp.floor(share) + 1, jnp.ceil(share)))
        return self.edge(index), index

    def bracket(
        self, level: Level, z: Number, inflation: Number = 1.0
    ) -> tuple[jax.Array, jax.Array]:
        """Return the bins of two order statistics that enclose the quantile, the lower first."""
        ends = self.bin_at(level, jnp.maximum(jnp.stack(self.ranks(level, z, inflation)), 1))
        return ends.min(0), ends.max(0)

    def ranks(
        self, level: Level, z: Number, inflation: Number = 1.0
    ) -> tuple[jax.Array, jax.Array]:
        """Return the ranks of the two order statistics that enclose the quantile.

        They are binomial quantiles by the Cornish-Fisher expansion, with the standard deviation
        multiplied by `inflation`.
        """
        middle = self.counts.sum() * level.tail + (z**2 - 1) * (1 - 2 * level.tail) / 6 + 0.5
        reach = z * inflation * self.spread(level)
        return jnp.floor(middle - reach), jnp.ceil(middle + reach)

    def spread(self, level: Level) -> jax.Array:
        """Return the binomial standard deviation of the count below the quantile."""
        return jnp.sqrt(self.counts.sum() * level.tail * (1 - level.tail))

    def is_heavy(self, level: Level, counts: jax.Array) -> jax.Array:
        """Return whether a bin's count is too large to treat as spread evenly, as at an atom."""
        return counts > jnp.maximum(self.spread(level), 4)

    def zoom(self, level: Level, most_widening: float = np.inf) -> Zoom:
        """Choose the next batch's bins: wider if the quantile may be outside, or else finer."""
        n, near = self.counts.sum(), _NEAR * self.spread(level) - _NEAR
        beyond = jnp.where(level.upper, self.counts[-1], self.counts[0])
        outside = beyond > jnp.maximum(n * level.tail - near, _NEAR)
        outside |= beyond + self.counts[1:-1].sum() < n * level.tail + near
        lost = (self.width == 0) | (outside & (2 * n >= self.drawn))
        return select(lost, self._wider(most_widening), self._split(level))

    def refocused(self, level: Level) -> Sketch:
        zoom = self.zoom(level)
        return self._replace(
            first=zoom.first, width=zoom.width, counts=zoom.carry_over(self.counts)
        )

    def next_bins(self, level: Level) -> Bins:
        following, known = self.zoom(level), self.drawn > 0
        width = jnp.where(known, following.width, 1)
        guess = jnp.floor(self.estimate(level)[0] / width) * width
        return Bins(jnp.where(known, following.first, 0), width, jnp.where(known, guess, 0))

    def _wider(self, most: float) -> Zoom:
        """Return empty bins that cover all draws so far, but widen by at most a factor `most`."""
        span, middle = self.high - self.low, self.low / 2 + self.high / 2
        least = jnp.maximum(span * (5 / INNER), self._spacing(jnp.abs(middle) + span))
        width = round_up(jnp.nextafter(least, np.inf))
        if most < np.inf:
            is_far = (self.width > 0) & (width > most * self.width)
            own = (self.first + INNER // 2) * self.width, most * self.width
            middle, width = select(is_far, own, (middle, width))
        return Zoom.anew(jnp.floor(middle / width) - INNER // 2, width)

    def _split(self, level: Level) -> Zoom:
        low, high = self.bracket(level, jnp.asarray(_SAFE, self.width.dtype))
        # A bracket that ends at the most extreme draw may yet have to reach further.
        further = 2 * (high + 1 - low) * (self.ranks(level, _SAFE)[0] < 1)
        low, high = low - further * ~level.upper, high + further * level.upper
        reach = jnp.abs(self.first + (low + high) / 2) * self.width
        room = jnp.minimum(INNER / (2 * (high + 1 - low)), ratio(self.width, self._spacing(reach)))
        splits = jnp.clip(floor_log2(room), 0, _MOST_SPLITS).astype(np.int32)
        splits = jnp.where((low > 0) & (high <= INNER), splits, 0)

        count, factor = INNER >> splits, (1 << splits).astype(self.width.dtype)
        start = jnp.clip((low + high + 1 - count) // 2, 1, INNER + 1 - count).astype(np.int32)
        parents = (np.arange(BINS) >= start) & (np.arange(BINS) < start + count)
        heavy = self.is_heavy(level, self.counts.max(where=parents, initial=0))
        finer = Zoom((self.first + (start - 1)) * factor, self.width / factor, start, splits, heavy)
        same = Zoom.anew(self.first, self.width)._replace(restarts=np.False_)
        return select(splits >= jnp.where(heavy, _WORTH_A_RESTART, 1), finer, same)

    def _spacing(self, size: jax.Array) -> jax.Array:
        """Return the smallest useful bin width for values of this size.

        It keeps the bins' numbers exact as floats, and stops the splitting at an atom at 0.
        """
        eps = np.finfo(size.dtype).eps
        return jnp.maximum(eps * jnp.maximum(size, eps * (self.high - self.low)), _FINEST)


class Level(NamedTuple):
    tail: Float[Array, "*values"]  # The smaller of p and 1 - p.
    upper: Bool[Array, "*values"]  # Whether p is above 1/2, so that the tail is the upper one.

    @staticmethod
    def of(p: tuple[float, ...]) -> Level:
        exact = np.array(p)
        return Level(np.minimum(exact, 1 - exact).astype(float_dtype()), exact > 0.5)
