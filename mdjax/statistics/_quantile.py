"""A quantile: x lies below it exactly when the share of draws up to x is under p.

For independent draws that share is binomial. For any others the inner rule bounds it, as the mean
of an indicator. Either way the histogram turns p ± w into an interval, and needs no density.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Number
from mdjax._base.diagnostics import Flag
from mdjax._base.moments import Moments, merge, ratio
from mdjax._base.trees import float_dtype
from mdjax.rules._batches import Batches
from mdjax.rules._protocol import Answer, Batch, Decision, Final, Pool, Rule, Target
from mdjax.statistics._following import Counted, Following, Sketched, Tracked
from mdjax.statistics._part import REFERENCE_Z, Look
from mdjax.statistics._sketch import INNER, Lens, Level, Sketch
from mdjax.statistics._tracker import Tracker

_LEAST_DRAWS = 1024
_LEAST_TAIL = 10  # draws expected beyond the quantile
_CLUSTERED = 4  # standard errors of the autocorrelation of exceedances
_ANY_WIDTH = 1e30  # as a tolerance, so that a rule applies only its other tests


class Exceeds(Counted):
    stored_name = "_Exceeds"

    def derive(self, lens: Lens, draws: Array) -> Array:
        """Only its correlation is read. It is placed near the quantile for the history's sake."""
        beyond = (self.of(draws) > lens.guess).astype(draws.dtype)
        return lens.guess + INNER * lens.width * (beyond - self.above(draws))


class InTheTail(Counted):
    stored_name = "InTheTail"
    has_offset = True

    def derive(self, lens: Lens, draws: Array) -> Array:
        """The offset keeps its mean still while the guess moves, or a chain would seem to drift."""
        inside = ((self.of(draws) >= lens.guess) == (self.levels_for(draws) > 0.5)).astype(
            draws.dtype
        )
        return inside * draws[-1] if self.weighted else inside + lens.offset

    def tails(self, lens: Lens) -> list[tuple[float, Array]]:
        return [(p - 1 if p > 0.5 else p, lens.guess[i]) for i, p in enumerate(self.levels)]


class _Interval(NamedTuple):
    value: Float[Array, "..."]
    half_width: Float[Array, "..."]
    least: Float[Array, "..."]  # the lowest count that can give one

    @staticmethod
    def of(
        sketch: Sketch, level: Level, z: Array, inflation: Number = 1.0, draws_a_count: Number = 1.0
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
        least = jnp.maximum(_LEAST_TAIL, 3 * z**2) * inflation**2 / level.tail
        return _Interval(value, half_width, least)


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


class _Memory(NamedTuple):
    sketches: Sketch
    clustering: Float[Array, " values"]  # each batch's autocorrelation of exceedances, times its n


@dataclasses.dataclass(frozen=True)
class OrderStatistics(Sketched):
    min_samples: int | None

    def start(self) -> _Memory:
        return _Memory(super().start(), np.zeros(self.view.size, float_dtype()))

    def lens(self, memory: _Memory) -> Lens:
        return super().lens(memory.sketches)

    def blind(self, memory: _Memory) -> Bool[Array, " values"]:
        return np.ones(self.view.size, bool)  # The inner rule has nothing to add.

    def observe(self, memory: _Memory, batch: Batch, look: Look, target: Target) -> _Memory:
        exceeds = Moments(self.own(batch.moments.table))
        clustering = memory.clustering + exceeds.n * exceeds.autocorrelation
        return _Memory(super().observe(memory.sketches, batch, look, target), clustering)

    def retarget(self, memory: _Memory, batch: Batch, target: Target) -> Target:
        return target._replace(eps=self.placed(self.own(target.eps) + np.inf, target.eps))

    def decide(self, memory: _Memory, decision: Decision, batch: Batch, target: Target) -> Decision:
        (sketches, clustering), z = memory, target.z
        interval = jax.vmap(_Interval.of, (0, 0, None), 1)(sketches, self.level, z[:, 0])
        least = jnp.maximum(interval.least, float(self.min_samples or _LEAST_DRAWS))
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

    final = Final.NONE

    @property
    def batches(self) -> Batches:  # type: ignore[override]
        return self.asked.batches

    def __repr__(self) -> str:
        return repr(self.asked)

    def identity(self) -> list[Any]:
        return self.asked.identity()

    def start(self, cells: int, components: int) -> Moments:
        return Moments.empty(self.raw)

    def observe(self, memory: Moments, batch: Batch, target: Target) -> Moments:
        return merge(memory, Moments(batch.moments.table[:, : self.raw]))

    def decide(self, memory: Moments, batch: Batch, target: Target) -> Decision:
        moments = Moments(jnp.pad(memory.table, [(0, 0), (0, len(batch.moments.n) - self.raw)]))
        zeros = np.zeros(len(moments.n), float_dtype())
        return Decision(np.True_, zeros, moments.std, moments.mean, zeros, pool=Pool(moments))


class Inverted(Tracked):
    """The inner rule's bound on the share of the draws in the tail, turned into one on x."""

    def in_the_tail(self, memory: Tracker, batch: Batch) -> Float[Array, " values"]:
        return self.own(batch.moments.mean)

    def retarget(self, memory: Tracker, batch: Batch, target: Target) -> Target:
        eps = self.placed(np.full(self.view.size, _ANY_WIDTH, float_dtype()), target.eps)
        return super().retarget(memory, batch, target)._replace(eps=eps)

    def decide(self, memory: Tracker, decision: Decision, batch: Batch, target: Target) -> Decision:
        level, counts, z = self.level, memory.sketch.counts.sum(-1), target.z
        binomial, std = jnp.sqrt(level.tail * (1 - level.tail)), self.own(decision.std)
        error = self.own(decision.half_width) / z
        if pool := decision.pool:  # The histogram may hold fewer draws than the rule's mean.
            error *= jnp.sqrt(jnp.maximum(ratio(pool.moments.n[0], memory.counted), 1))
        if not self.view.weighted:  # Beside an atom, the indicator may vary less than at p.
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
        """The final batch's own quantile, which is known to within its bin."""
        zoom, range_ = memory.zoom, self.range_of(final)
        sketch = Sketch(zoom.first, zoom.width, final.counts, *range_, self.own(final.moments.n))
        value, index = jax.vmap(Sketch.estimate)(sketch, self.level)
        width = self.placed(jax.vmap(Sketch.edge)(sketch, index + 1) - value)
        astray = self.placed((index == 0) | (index > INNER)) & (width > answer.half_width)
        return Answer(
            self.placed(value, answer.mean),
            jnp.where(astray, width, answer.half_width),
            answer.flags | Flag.VARIANCE_MISMATCH.bits(astray) | Flag.REPLICATES.bits(astray),
        )

    def _interval(self, memory: Tracker, z: Array, inflation: Array) -> _Interval:
        draws_a_count = jnp.ones_like(memory.worth) if self.view.weighted else 1 / memory.worth
        of_each = jax.vmap(_Interval.of, (0, 0, None, 1, 0), 1)
        return of_each(memory.sketch, self.level, z[:, 0], inflation, draws_a_count)

    def _slope(self, memory: Tracker) -> Float[Array, " values"]:
        """Of the quantile against its level."""

        def of_one(sketch: Sketch, level: Level) -> jax.Array:
            first, last = sketch.bracket(level, REFERENCE_Z)
            share = ratio(2 * REFERENCE_Z * sketch.spread(level), sketch.counts.sum())
            return ratio(sketch.edge(last + 1) - sketch.edge(first), share)

        return jax.vmap(of_one)(memory.sketch, self.level)
