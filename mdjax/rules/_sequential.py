"""Put every draw in the estimate, and look at Student's interval after every few."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.checks import require_integer
from mdjax._base.moments import Moments, difference, merge, ratio
from mdjax._base.normal import student_t, unseen_size
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag
from mdjax.rules._batches import MAX_SAMPLES, Batches, cached_batches
from mdjax.rules._protocol import (
    Batch,
    Decision,
    Final,
    Pool,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)

# docs/methods/rules.md explains these.
_PARTS = 32  # Each batch is this part of the draws before it, and at least one draw.
_MISSED_SHARE, _MISSED_VARIANCE = 0.15, 0.7  # of a part of the law that few draws may all miss
_AT_THE_EXTREME = 1.3  # imagined draws, as far from the mean as the furthest real one
_FOR_THE_STOP, _FOR_THE_SKEW = 1.6, 0.5  # more imagined draws, for each z²
_SKEW_IS_KNOWN = 160.0  # draws, below which a sample's skewness is discounted
_EQUAL_DRAWS = 2 / 3  # the share of delta that a run of equal draws may use
_ONE_DRAW, _MANY = 0.5, 50  # a share of the variance that raises a doubt, among so many draws
_PAIRED = 16  # draws of each of several chains, below which a batch has too few successive pairs


def sequential(*, min_samples: int = 10) -> Rule:
    """For few and costly draws: use every one, and stop as soon as their interval is narrow enough.

    The interval is Student's, widened for the skewness and the extremes that the draws show, and
    for stopping on them. Coverage is asymptotic as eps -> 0, for draws with one conditional mean, a
    bounded fourth moment and an average variance that settles. From 30 draws on it is close to
    nominal if no tail is heavier than an exponential's. The stop biases the estimate a little.

    If all draws are equal, as when an event never occurs, it stops after about 3.4 / eps of them at
    delta = 0.05. That bound holds at every sample size for draws that are 0 or 1.

    Args:
        min_samples: the fewest draws to stop at. If a large value of probability p matters, set it
            to 10 / p or more.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.sequential()
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1)
        >>> print(f"{result.mean:.1f}", result.n_samples < 60)
        0.5 True
    """
    return Sequential(require_integer(min_samples, "min_samples", at_least=2, below=MAX_SAMPLES))


@dataclasses.dataclass(frozen=True)
class _Often:
    """One batch of `first` draws, then small ones in which each chain draws equally often."""

    first: int
    chains: int

    @functools.cached_property
    def _steps(self) -> list[int]:
        steps = [-(-self.first // self.chains)]
        while steps[-1] <= MAX_SAMPLES:
            steps.append(steps[-1] + max(steps[-1] // _PARTS, 1))
        return steps

    def __call__(self, t: int) -> int:
        return self.chains * self._steps[t - 1]


class PooledMemory(NamedTuple):
    pooled: Moments
    latest: Moments  # the batch before this one
    squared_jumps: Float[Array, " components"]  # their sum, in units of the pooled range


@dataclasses.dataclass(frozen=True, repr=False)
class Sequential(Rule):
    min_samples: int
    chains: int = 1
    population: int | None = None

    def __repr__(self) -> str:
        least = f"min_samples={self.min_samples}" if self.min_samples != 10 else ""
        rows = f" on a set of {self.population:,}" if self.population else ""
        return f"sequential({least}){rows}"

    @functools.cached_property
    def traits(self) -> Traits:
        batches = cached_batches(_Often(self.min_samples, self.chains))
        if size := self.population:
            batches = Batches((*batches.ends[: batches.within(size - 1) + 1], size))
        takes = "rtol", "std_tol", "statistic", "population"
        return Traits(batches, Final.NONE, takes, assumes_many_draws=False, looks_anywhere=True)

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        return Sequential(self.min_samples, problem.chains, problem.population), UserCode()

    def start(self, cells: int, components: int) -> PooledMemory:
        empty = Moments.empty(components)
        return PooledMemory(empty, empty, np.zeros(components, float_dtype()))

    def observe(self, memory: PooledMemory, batch: Batch, target: Target) -> PooledMemory:
        """A batch may be one draw, so the jumps between successive draws are added up here."""
        (past, latest, squared_jumps), new = memory, batch.moments
        pooled = merge(past, new)
        unit = pooled.high - pooled.low

        # Pairs that the loop did not compare count as uncorrelated.
        is_compared = (new.row("jump") > 0) & (
            (self.chains == 1) | (new.n >= _PAIRED * self.chains)
        )
        within = new.n * jnp.where(is_compared, new.row("jump"), 2 * new.row("second"))
        # For uncorrelated draws this is as large, on average, as one more squared jump.
        weight = 2 * ratio(new.n * latest.n, new.n + latest.n)
        between = weight * ratio(difference(new, latest), unit) ** 2
        squared_jumps *= ratio(past.high - past.low, unit) ** 2
        squared_jumps += within * ratio(new.high - new.low, unit) ** 2 + between
        return PooledMemory(pooled, new, squared_jumps)

    def decide(self, memory: PooledMemory, batch: Batch, target: Target) -> Decision:
        seen = memory.pooled.with_row("jump", ratio(memory.squared_jumps, memory.pooled.n))
        # A statistic's components join after the first batch, so they may have seen fewer draws.
        n, drawn, mean, std = seen.n, seen.n[0], seen.mean, seen.std
        is_equal, is_exact = std == 0, drawn >= float(self.population or np.inf)
        varied, equal = _half_width(seen, target), unseen_size(mean) * _unseen_share(n, target)
        if self.population:
            used = drawn / float(self.population)
            varied *= jnp.sqrt(1 - used)
            equal *= ratio(used, -jnp.log1p(-used))
        half_width = jnp.where(is_equal, jnp.where(target.constant, 0, equal), varied)
        half_width = jnp.where(is_exact, 0, jnp.where(n < 2, np.inf, half_width))

        tolerance = target.tolerance(mean, half_width, std)
        # Equal draws have no deviation for `std_tol` to scale, so they end by waiting.
        has_waited = is_equal & (target.std_tol > 0) & (n >= target.wait_for_rare_events)
        half_width = jnp.where(has_waited, 0, half_width)
        is_enough = (drawn >= float(self.min_samples)) & (2 * n >= float(self.min_samples))
        stop = (half_width <= tolerance) & (tolerance > 0) & is_enough
        return Decision(
            stop=stop | is_exact | ~target.judged,
            half_width=half_width,
            std=std,
            mean=mean,
            n_needed=self._needed(seen, half_width, target.tolerance(mean, 0.0, std), target),
            flags=jnp.where(is_exact, 0, _doubts(seen)),
            pool=Pool(seen),
            is_exact=is_exact,
        )

    def _needed(self, seen: Moments, width: Array, tolerance: Array, target: Target) -> jax.Array:
        """The widening that few draws need fades, so the forecast starts from a normal interval."""
        n = seen.n
        normal = (target.z * ratio(seen.std, tolerance)) ** 2
        scaled = n * (width / tolerance) ** jnp.where(seen.std == 0, 1, 2)
        widened = normal + (_FOR_THE_STOP + 2) * target.z**2
        if self.population:
            size = float(self.population)
            scaled /= jnp.maximum(1 - seen.n[0] / size, 1 / size)
            scaled, widened = (size / (1 + size / x) for x in (scaled, widened))
        needed = jnp.where(seen.std == 0, scaled, jnp.minimum(scaled, widened))
        return jnp.where(target.judged, jnp.maximum(needed, float(self.min_samples)), 0)


def _half_width(seen: Moments, target: Target) -> Float[Array, "cells components"]:
    """Student's, with the variance raised as if by some more draws."""
    n, std = jnp.maximum(seen.n, 2), seen.std
    reach = ratio(jnp.maximum(seen.high - seen.mean, seen.mean - seen.low), std)
    skew = seen.skewness**2 / (1 + (_SKEW_IS_KNOWN / n) ** 2)
    imagined = _AT_THE_EXTREME * reach**2 + target.z**2 * (_FOR_THE_STOP + _FOR_THE_SKEW * skew)
    missed = _MISSED_VARIANCE * jnp.exp(n * np.log1p(-_MISSED_SHARE).item()) / target.delta
    inflation = 1 + imagined / n + missed
    return student_t(target.z, target.delta, n - 1) * std * jnp.sqrt(inflation / n)


def _unseen_share(n: Array, target: Target) -> Float[Array, "cells components"]:
    """A bound on the probability of an event that all `n` draws missed."""
    return -jnp.log(_EQUAL_DRAWS * target.delta) / jnp.maximum(n, 1)


def _doubts(seen: Moments) -> jax.Array:
    """The interval allows for rare values of an indicator, whose size is known, but of no other."""
    low, high, mean = seen.low, seen.high, seen.mean
    is_binary = ((low == 0) | (low == 1)) & ((high == 0) | (high == 1))
    is_binary &= (low == high) | (seen.row("second") > 0.99 * mean * (1 - mean))
    rests_on_one = (seen.kurtosis > _ONE_DRAW * seen.n) & (seen.n >= _MANY)
    bits = Flag.NO_VARIANCE.bits(seen.std == 0) | Flag.FEW_EXTREMES.bits(rests_on_one)
    return jnp.where(is_binary, 0, bits)
