"""Confidence intervals for a quantile.

A number x lies below the p-quantile exactly when P(draw <= x) < p. For independent draws, the count
of draws up to x is binomial. For any others, the inner rule bounds their share as the mean of an
indicator. Either way, a histogram turns the bounds p ± w on that share into an interval for x, and
no density is needed.

A *bracket* is a pair of order statistics that encloses the quantile, and a *look* is one check of
whether to stop.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Number
from mdjax._base.moments import Moments, merge, ratio
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag
from mdjax.rules._protocol import Answer, Batch, Decision, Final, Pool, Rule, Target, Traits
from mdjax.statistics._following import Counted, Following, Sketched, Tracked
from mdjax.statistics._part import REFERENCE_Z, Look
from mdjax.statistics._sketch import INNER, Bins, Level, Sketch
from mdjax.statistics._tracker import Tracker

_LEAST_DRAWS = 1024
_LEAST_TAIL = 10  # The fewest draws that must be expected beyond the quantile.
_CLUSTERED = 4  # Exceedances are flagged if their autocorrelation is this many standard errors.
_ANY_WIDTH = 1e30  # A tolerance so loose that the inner rule applies only its other tests.
# A second, outer bracket must enclose the quantile at all looks together. At the first look, its
# failure probability is about delta divided by one of these numbers. The smaller one applies at an
# atom, where only one side can be in doubt. See docs/methods/statistics.md.
_LOOKS, _LOOKS_AT_ATOMS = 10.0, 3.0
_CHANCE_REACH = 1.75  # A bracket may be too wide by this many standard errors through chance alone.


class Exceeds(Counted):
    def derive(self, bins: Bins, draws: Array) -> Array:
        """Return the indicator that a draw exceeds the guess, shifted and scaled.

        Only its autocorrelation is used. The shift puts its mean near the quantile, so that the
        run's history shows meaningful values.
        """
        beyond = (self.of(draws) > bins.guess).astype(draws.dtype)
        return bins.guess + INNER * bins.width * (beyond - self.above(draws))


class InTheTail(Counted):
    has_offset = True

    def derive(self, bins: Bins, draws: Array) -> Array:
        """Return the indicator that a draw lies in the tail beyond the guess.

        A weighted draw gives its weight in place of 1. For other draws, the offset keeps the mean
        constant while the guess moves, or else a chain would seem to drift.
        """
        is_inside = (self.of(draws) >= bins.guess) == (self.levels_for(draws) > 0.5)
        inside = is_inside.astype(draws.dtype)
        return inside * draws[-1] if self.weighted else inside + bins.offset


class _Interval(NamedTuple):
    value: Float[Array, "..."]
    half_width: Float[Array, "..."]
    least: Float[Array, "..."]  # The smallest total count for which the interval is valid.

    @staticmethod
    def of(
        sketch: Sketch,
        level: Level,
        z: Array,
        inflation: Number = 1.0,
        draws_a_count: Number = 1.0,
        first_look: float = _LEAST_DRAWS,
    ) -> _Interval:
        """Return the interval for each z.

        `inflation` is the standard error of the counts, divided by a binomial's. `draws_a_count` is
        the number of real draws behind each count, and `first_look` is the number of draws at the
        first look.
        """
        # The gap between order statistics k apart has a relative error of 1/√k. A run tends to stop
        # when the gap is short, so z is widened to allow for that.
        between = jnp.maximum(2 * z * sketch.spread(level) * (inflation * draws_a_count), 1)
        wider = z * (1 + (z**2 + 1) / (2 * between) + 0.25 / jnp.sqrt(between))
        first, last = sketch.bracket(level, wider, inflation)
        low, high, sample = sketch.edge(first), sketch.edge(last + 1), sketch.estimate(level)[0]
        # The midpoint gives the shortest interval, but between atoms it would not be a possible
        # value.
        atoms = sketch.is_heavy(level, jnp.maximum(sketch.counts[first], sketch.counts[last]))
        value = jnp.where(atoms, sample, low / 2 + high / 2)
        enclosed = sketch.ranks(level, wider, inflation)[0] >= 1
        half_width = jnp.where(enclosed, jnp.maximum(value - low, high - value), jnp.inf)

        # Beside a valley or a gap in the density, that interval is narrow exactly when it has
        # slipped off the quantile. The outer bracket, which holds at all looks together, then still
        # reaches into the valley, and so widens the interval.
        age = sketch.counts.sum() / jnp.maximum(first_look, _LEAST_TAIL / level.tail)
        looks = jnp.where(atoms, _LOOKS_AT_ATOMS, _LOOKS) * (1 + jnp.log(jnp.maximum(age, 1)))
        outer = jnp.maximum(jnp.sqrt(z**2 + 2 * jnp.log(looks)), wider)
        reach = _scaled_reach(sketch, level, value, wider, outer, inflation)
        reach /= 1 + _CHANCE_REACH / jnp.sqrt(between)
        # The ratio by which the outer bracket is wider is applied twice, because the run also tends
        # to stop at looks where that ratio is low.
        half_width = jnp.fmax(half_width, reach * jnp.minimum(reach / half_width, 2))

        least = jnp.maximum(_LEAST_TAIL, 3 * z**2) * inflation**2 / level.tail
        return _Interval(value, half_width, least)


def _scaled_reach(
    sketch: Sketch, level: Level, value: Array, inner: Array, outer: Array, inflation: Number
) -> jax.Array:
    """Return how far the bracket at z = `outer` reaches from `value`, scaled to z = `inner`.

    For a distribution with no valley, the result is about the inner bracket's half-width. The
    scaling is linear in z, except that it lets a tail thin out as fast as an exponential one.
    """
    n = sketch.counts.sum()
    ranks = jnp.stack([jnp.stack(sketch.ranks(level, z, inflation)) for z in (inner, outer)])
    ranks = jnp.clip(ranks, 1 / 2, jnp.maximum(n - 1 / 2, 1))
    near, far = jnp.unstack(jnp.log(ratio(ranks, n - ranks)))
    growth = ratio(jnp.abs(far - near.mean(0)), (near[1] - near[0]) / 2)
    outward, inward = jnp.unstack(jnp.fmax(growth, outer / inner))
    first, last = sketch.bracket(level, outer, inflation)
    below = (value - sketch.edge(first)) / jnp.where(level.upper, inward, outward)
    above = (sketch.edge(last + 1) - value) / jnp.where(level.upper, outward, inward)
    return jnp.maximum(below, above)


def _amended(
    part: Following,
    decision: Decision,
    target: Target,
    interval: _Interval,
    std: Array,
    counts: Array,
    counted: Array,
    drawn: Array,
) -> Decision:
    """Return the decision with the quantiles' intervals in place of the part's components.

    `drawn` is the number of all draws, and `counted` the number in the histogram. `counts` is the
    histogram's total, in equivalent independent draws.
    """
    assert decision.n_needed is not None
    value, width, least = interval
    tolerance = part.own(target.tolerance(part.placed(value), part.placed(width)))
    growth = jnp.maximum((width / tolerance) ** 2, least / counts)
    needed = jnp.maximum((drawn + counted * (growth - 1)) * (9 / 8), part.own(decision.n_needed))
    # An indicator is very skewed, so its moments are replaced lest they set off a diagnostic.
    if pool := decision.pool:
        plain = Moments.like(drawn, value[0], 1.0, 1.0).table
        pool = pool._replace(moments=Moments(part.placed(plain, pool.moments.table)))
    stop = (width <= tolerance) & (tolerance > 0) & (counts >= least)
    return decision._replace(
        stop=decision.stop & part.placed(stop, True),
        half_width=part.placed(width, decision.half_width),
        std=part.placed(std, decision.std),
        mean=part.placed(value, decision.mean),
        n_needed=part.placed(needed, decision.n_needed),
        pool=pool,
    )


class OrderStatisticsMemory(NamedTuple):
    sketches: Sketch
    # The sum over batches of their size times the autocorrelation of their exceedances.
    clustering: Float[Array, " values"]


@dataclasses.dataclass(frozen=True)
class OrderStatistics(Sketched):
    """Quantiles of independent draws, whose intervals come from order statistics alone."""

    min_samples: int | None

    def start(self) -> OrderStatisticsMemory:
        return OrderStatisticsMemory(super().start(), np.zeros(self.extra.size, float_dtype()))

    def coefficients(self, memory: OrderStatisticsMemory) -> Bins:
        return super().coefficients(memory.sketches)

    def unready(self, memory: OrderStatisticsMemory) -> Bool[Array, " values"]:
        return np.ones(self.extra.size, bool)  # The inner rule is not needed for these values.

    def observe(
        self, memory: OrderStatisticsMemory, batch: Batch, look: Look, target: Target
    ) -> OrderStatisticsMemory:
        exceeds = Moments(self.own(batch.moments.table))
        clustering = memory.clustering + exceeds.n * exceeds.autocorrelation
        return OrderStatisticsMemory(
            super().observe(memory.sketches, batch, look, target), clustering
        )

    def retarget(self, memory: OrderStatisticsMemory, batch: Batch, target: Target) -> Target:
        return target._replace(judged=self.placed(np.zeros(self.extra.size, bool), target.judged))

    def decide(
        self, memory: OrderStatisticsMemory, decision: Decision, batch: Batch, target: Target
    ) -> Decision:
        (sketches, clustering), z = memory, target.z
        first_look = float(self.min_samples or _LEAST_DRAWS)
        of_one = functools.partial(_Interval.of, first_look=first_look)
        interval = jax.vmap(of_one, (0, 0, None), 1)(sketches, self.level, z[:, 0])
        least = jnp.maximum(interval.least, first_look)
        counted, drawn = sketches.counts.sum(-1), sketches.drawn
        # The second term allows for rare exceedances, where a single consecutive pair would
        # otherwise look significant.
        clustered = clustering > _CLUSTERED * (jnp.sqrt(drawn) + 1 / self.level.tail)
        decision = decision._replace(
            n_needed=self.placed(least, decision.n_needed),
            flags=decision.flags | Flag.AUTOCORRELATED.bits(self.placed(clustered)),
        )
        interval, std = interval._replace(least=least), interval.half_width * jnp.sqrt(counted) / z
        return _amended(self, decision, target, interval, std, counted, counted, drawn)


@dataclasses.dataclass(frozen=True, repr=False)
class Tally(Rule):
    """A stand-in for the user's rule when order statistics decide everything.

    It keeps the batch sizes of the rule `asked`, pools the draw's own `raw` components, and always
    agrees to stop.
    """

    asked: Rule
    raw: int

    @property
    def traits(self) -> Traits:
        return Traits(self.asked.traits.batches, Final.NONE)

    def __repr__(self) -> str:
        return repr(self.asked)

    def start(self, cells: int, components: int) -> Moments:
        return Moments.empty(self.raw)

    def observe(self, memory: Moments, batch: Batch, target: Target) -> Moments:
        return merge(memory, Moments(batch.moments.table[:, : self.raw]))

    def decide(self, memory: Moments, batch: Batch, target: Target) -> Decision:
        moments = Moments(jnp.pad(memory.table, [(0, 0), (0, len(batch.moments.n) - self.raw)]))
        zeros = np.zeros(len(moments.n), float_dtype())
        return Decision(np.True_, zeros, moments.std, moments.mean, zeros, pool=Pool(moments))


def _thinning(main: Sketch, final: Sketch, level: Level, value: Array, worth: Array) -> jax.Array:
    """Return how many times further the final batch's bracket reaches than the main path's.

    The result is 1 if chance can explain the difference.
    """
    (first, last), own = (sketch.bracket(level, REFERENCE_Z) for sketch in (main, final))
    planned = (main.edge(last + 1) - main.edge(first)) / 2
    reach = jnp.maximum(value - final.edge(own[0]), final.edge(own[1] + 1) - value)
    between = jnp.maximum(2 * REFERENCE_Z * final.spread(level) / worth, 1)
    chance = 1 + 2 * _CHANCE_REACH / jnp.sqrt(between)
    is_thinner = (planned > 0) & (reach > chance * planned + 2 * main.width)
    return jnp.where(is_thinner, ratio(reach, planned), 1)


class Inverted(Tracked):
    """Quantiles of dependent or weighted draws.

    The inner rule bounds the probability of the tail, and the histogram inverts that into an
    interval for the quantile.
    """

    def in_the_tail(self, memory: Tracker, batch: Batch) -> Float[Array, " values"]:
        return self.own(batch.moments.mean)

    def retarget(self, memory: Tracker, batch: Batch, target: Target) -> Target:
        eps = self.placed(np.full(self.extra.size, _ANY_WIDTH, float_dtype()), target.eps)
        return super().retarget(memory, batch, target)._replace(eps=eps)

    def decide(self, memory: Tracker, decision: Decision, batch: Batch, target: Target) -> Decision:
        level, counts, z = self.level, memory.sketch.counts.sum(-1), target.z
        binomial, std = jnp.sqrt(level.tail * (1 - level.tail)), self.own(decision.std)
        error = self.own(decision.half_width) / z
        if pool := decision.pool:  # The histogram may hold fewer draws than the rule's mean.
            error *= jnp.sqrt(jnp.maximum(ratio(pool.moments.n[0], memory.counted), 1))
        # Beside an atom, the indicator may vary less than one with probability p.
        if not self.extra.weighted:
            error *= jnp.maximum(ratio(binomial, std), 1)
        inflation = jnp.where(error > 0, error * jnp.sqrt(counts) / binomial, 1)
        interval, drawn = self._interval(memory, z, inflation), self.batches.drawn(batch.t)
        decision = super().decide(memory, decision, batch, target)
        std *= self._slope(memory)
        return _amended(self, decision, target, interval, std, counts, memory.counted, drawn)

    def restate(self, memory: Tracker, final: Batch) -> Batch:
        assert final.chain_sums is not None  # Only `replicated()` gives a quantile a final batch.
        factor = self.placed(self._slope(memory), 1)
        return final._replace(
            moments=final.moments.times(factor), chain_sums=final.chain_sums * factor
        )

    def conclude(self, memory: Tracker, answer: Answer, final: Batch, target: Target) -> Answer:
        """Return the final batch's own sample quantile, which is known to within its bin.

        The half-width grows if the draws are sparser there than round the main path's estimate.
        """
        zoom, range_ = memory.zoom, self.range_of(final)
        counts, n = final.counts * memory.worth[:, None], self.own(final.moments.n) * memory.worth
        sketch = Sketch(zoom.first, zoom.width, counts, *range_, n)
        value, index = jax.vmap(Sketch.estimate)(sketch._replace(counts=final.counts), self.level)
        width = self.placed(jax.vmap(Sketch.edge)(sketch, index + 1) - value)
        astray = self.placed((index == 0) | (index > INNER)) & (width > answer.half_width)

        thinning = jax.vmap(_thinning)(memory.sketch, sketch, self.level, value, memory.worth)
        half_width = jnp.where(astray, width, answer.half_width * self.placed(thinning, 1))
        allowed = target.tolerance(self.placed(value), answer.half_width)
        refuted = astray | (half_width > jnp.maximum(allowed, answer.half_width))
        return Answer(
            self.placed(value, answer.mean),
            half_width,
            answer.flags | Flag.VARIANCE_MISMATCH.bits(refuted) | Flag.REPLICATES.bits(refuted),
        )

    def _interval(self, memory: Tracker, z: Array, inflation: Array) -> _Interval:
        draws_a_count = jnp.ones_like(memory.worth) if self.extra.weighted else 1 / memory.worth
        of_each = jax.vmap(_Interval.of, (0, 0, None, 1, 0), 1)
        return of_each(memory.sketch, self.level, z[:, 0], inflation, draws_a_count)

    def _slope(self, memory: Tracker) -> Float[Array, " values"]:
        """Estimate the derivative of each quantile with respect to its level p."""

        def of_one(sketch: Sketch, level: Level) -> jax.Array:
            first, last = sketch.bracket(level, REFERENCE_Z)
            share = ratio(2 * REFERENCE_Z * sketch.spread(level), sketch.counts.sum())
            return ratio(sketch.edge(last + 1) - sketch.edge(first), share)

        return jax.vmap(of_one)(memory.sketch, self.level)
