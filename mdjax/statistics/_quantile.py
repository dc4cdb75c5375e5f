"""A quantile: x lies below it exactly when the share of draws up to x is under p.

For independent draws that share is binomial. For any others the inner rule bounds it, as the mean
of an indicator. Either way the histogram turns p ± w into an interval, and needs no density.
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
_LEAST_TAIL = 10  # draws expected beyond the quantile
_CLUSTERED = 4  # standard errors of the autocorrelation of exceedances
_ANY_WIDTH = 1e30  # as a tolerance, so that a rule applies only its other tests
# The outer bracket gets delta over these numbers at the first look. Between atoms it needs less
# care, since only one side can be in doubt. docs/methods/statistics.md explains the bracket.
_LOOKS, _LOOKS_AT_ATOMS = 10.0, 3.0
_CHANCE_REACH = 1.75  # standard errors by which a bracket may be too wide by chance


class Exceeds(Counted):
    def derive(self, bins: Bins, draws: Array) -> Array:
        """Only its correlation is read. It is placed near the quantile for the history's sake."""
        beyond = (self.of(draws) > bins.guess).astype(draws.dtype)
        return bins.guess + INNER * bins.width * (beyond - self.above(draws))


class InTheTail(Counted):
    has_offset = True

    def derive(self, bins: Bins, draws: Array) -> Array:
        """The offset keeps its mean still while the guess moves, or a chain would seem to drift."""
        is_inside = (self.of(draws) >= bins.guess) == (self.levels_for(draws) > 0.5)
        inside = is_inside.astype(draws.dtype)
        return inside * draws[-1] if self.weighted else inside + bins.offset


class _Interval(NamedTuple):
    value: Float[Array, "..."]
    half_width: Float[Array, "..."]
    least: Float[Array, "..."]  # the lowest count that can give one

    @staticmethod
    def of(
        sketch: Sketch,
        level: Level,
        z: Array,
        inflation: Number = 1.0,
        draws_a_count: Number = 1.0,
        first_look: float = _LEAST_DRAWS,
    ) -> _Interval:
        """For each z, if the counts are `inflation` times less precise than a binomial's."""
        # The gap between order statistics k apart errs by 1/√k, and a run stops when it is short.
        between = jnp.maximum(2 * z * sketch.spread(level) * (inflation * draws_a_count), 1)
        wider = z * (1 + (z**2 + 1) / (2 * between) + 0.25 / jnp.sqrt(between))
        first, last = sketch.bracket(level, wider, inflation)
        low, high, sample = sketch.edge(first), sketch.edge(last + 1), sketch.estimate(level)[0]
        # The middle gives the shortest interval, but between atoms it would be no possible value.
        atoms = sketch.is_heavy(level, jnp.maximum(sketch.counts[first], sketch.counts[last]))
        value = jnp.where(atoms, sample, low / 2 + high / 2)
        enclosed = sketch.ranks(level, wider, inflation)[0] >= 1
        half_width = jnp.where(enclosed, jnp.maximum(value - low, high - value), jnp.inf)

        # Beside a valley or a gap, that interval is narrow just when it has slipped off the
        # quantile. A bracket that holds at all looks together then still reaches the valley.
        age = sketch.counts.sum() / jnp.maximum(first_look, _LEAST_TAIL / level.tail)
        looks = jnp.where(atoms, _LOOKS_AT_ATOMS, _LOOKS) * (1 + jnp.log(jnp.maximum(age, 1)))
        outer = jnp.maximum(jnp.sqrt(z**2 + 2 * jnp.log(looks)), wider)
        reach = _scaled_reach(sketch, level, value, wider, outer, inflation)
        reach /= 1 + _CHANCE_REACH / jnp.sqrt(between)
        # An excess counts twice, since the stop also favours looks at which it is small.
        half_width = jnp.fmax(half_width, reach * jnp.minimum(reach / half_width, 2))

        least = jnp.maximum(_LEAST_TAIL, 3 * z**2) * inflation**2 / level.tail
        return _Interval(value, half_width, least)


def _scaled_reach(
    sketch: Sketch, level: Level, value: Array, inner: Array, outer: Array, inflation: Number
) -> jax.Array:
    """How far the bracket at z = `outer` reaches from the value, scaled down to z = `inner`.

    For an ordinary law that is about the inner bracket's half-width. The scale is linear in z, but
    allows a tail to thin out as fast as an exponential one does.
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
    """With the intervals, from so many `counts` of the `counted` among all that were `drawn`."""
    assert decision.n_needed is not None
    value, width, least = interval
    tolerance = part.own(target.tolerance(part.placed(value), part.placed(width)))
    growth = jnp.maximum((width / tolerance) ** 2, least / counts)
    needed = jnp.maximum((drawn + counted * (growth - 1)) * (9 / 8), part.own(decision.n_needed))
    if pool := decision.pool:  # The moments of an indicator should raise no doubt of their own.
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
    clustering: Float[Array, " values"]  # each batch's autocorrelation of exceedances, times its n


@dataclasses.dataclass(frozen=True)
class OrderStatistics(Sketched):
    min_samples: int | None

    def start(self) -> OrderStatisticsMemory:
        return OrderStatisticsMemory(super().start(), np.zeros(self.extra.size, float_dtype()))

    def coefficients(self, memory: OrderStatisticsMemory) -> Bins:
        return super().coefficients(memory.sketches)

    def unready(self, memory: OrderStatisticsMemory) -> Bool[Array, " values"]:
        return np.ones(self.extra.size, bool)  # The inner rule has nothing to add.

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
        # The second term allows for rare exceedances, of which one pair in a row is much.
        clustered = clustering > _CLUSTERED * (jnp.sqrt(drawn) + 1 / self.level.tail)
        decision = decision._replace(
            n_needed=self.placed(least, decision.n_needed),
            flags=decision.flags | Flag.AUTOCORRELATED.bits(self.placed(clustered)),
        )
        interval, std = interval._replace(least=least), interval.half_width * jnp.sqrt(counted) / z
        return _amended(self, decision, target, interval, std, counted, counted, drawn)


@dataclasses.dataclass(frozen=True, repr=False)
class Tally(Rule):
    """The inner rule if order statistics decide everything. It only pools the draws themselves."""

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
    """How many times further the final bracket reaches than the main one; 1 if by chance."""
    (first, last), own = (sketch.bracket(level, REFERENCE_Z) for sketch in (main, final))
    planned = (main.edge(last + 1) - main.edge(first)) / 2
    reach = jnp.maximum(value - final.edge(own[0]), final.edge(own[1] + 1) - value)
    between = jnp.maximum(2 * REFERENCE_Z * final.spread(level) / worth, 1)
    chance = 1 + 2 * _CHANCE_REACH / jnp.sqrt(between)
    is_thinner = (planned > 0) & (reach > chance * planned + 2 * main.width)
    return jnp.where(is_thinner, ratio(reach, planned), 1)


class Inverted(Tracked):
    """The inner rule's bound on the share of the draws in the tail, turned into one on x."""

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
        if not self.extra.weighted:  # Beside an atom, the indicator may vary less than at p.
            error *= jnp.maximum(ratio(binomial, std), 1)
        inflation = jnp.where(error > 0, error * jnp.sqrt(counts) / binomial, 1)
        interval, drawn = self._interval(memory, z, inflation), self.batches.drawn(batch.t)
        decision = super().decide(memory, decision, batch, target)
        std *= self._slope(memory)
        return _amended(self, decision, target, interval, std, counts, memory.counted, drawn)

    def restate(self, memory: Tracker, final: Batch) -> Batch:
        assert final.chain_sums is not None  # Only replicates have a final batch.
        factor = self.placed(self._slope(memory), 1)
        return final._replace(
            moments=final.moments.times(factor), chain_sums=final.chain_sums * factor
        )

    def conclude(self, memory: Tracker, answer: Answer, final: Batch, target: Target) -> Answer:
        """The final batch's own quantile, which is known to within its bin.

        The half-width grows if the law is thinner round it than where the main path put it.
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
        """Of the quantile against its level."""

        def of_one(sketch: Sketch, level: Level) -> jax.Array:
            first, last = sketch.bracket(level, REFERENCE_Z)
            share = ratio(2 * REFERENCE_Z * sketch.spread(level), sketch.counts.sum())
            return ratio(sketch.edge(last + 1) - sketch.edge(first), share)

        return jax.vmap(of_one)(memory.sketch, self.level)
