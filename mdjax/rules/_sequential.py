"""A rule that averages every draw, and checks a widened Student interval after every few."""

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

# docs/methods/rules.md explains these constants. To allow for a small sample, the variance is
# raised as if some imagined draws had been added to the real ones.
_PARTS = 32  # Each batch is 1/32 of the draws before it, and at least one draw.
# The probability and the relative variance of a part of the distribution that a small sample may
# miss altogether.
_MISSED_SHARE, _MISSED_VARIANCE = 0.15, 0.7
_AT_THE_EXTREME = 1.3  # Imagined draws that lie as far from the mean as the furthest real one.
# Further imagined draws for each z², which allow for early stopping and for skewness.
_FOR_THE_STOP, _FOR_THE_SKEW = 1.6, 0.5
_SKEW_IS_KNOWN = 160.0  # With fewer draws than this, the sample skewness is discounted.
_EQUAL_DRAWS = 2 / 3  # The share of delta that the bound for all-equal draws may use.
# In 50 draws or more, a kurtosis above n / 2 is flagged: one draw carries most of the variance.
_ONE_DRAW, _MANY = 0.5, 50
# With several chains, the differences between a batch's successive draws are used only if each
# chain made this many.
_PAIRED = 16


def sequential(*, min_samples: int = 10) -> Rule:
    """Use every draw, and stop as soon as their confidence interval is narrow enough.

    This rule suits draws that are few and costly. Its interval is Student's, widened to allow for
    the skewness and the extreme values in the sample, and for the same draws deciding when to stop.
    Stopping biases the estimate a little.

    Coverage is asymptotic as eps -> 0. It assumes that every draw has the same mean given the past,
    that the fourth moment is bounded, and that the average variance converges. From 30 draws on,
    coverage is close to 1 - delta if no tail is heavier than an exponential's.

    If all draws are equal, as when an event never occurs, the rule stops after about 3.4 / eps of
    them at delta = 0.05. For draws that are 0 or 1, that bound holds at every sample size.

    Args:
        min_samples: the fewest draws at which the run may stop. If a large value that occurs with
            probability p matters, set this to 10 / p or more.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.sequential()
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1)
        >>> print(f"{result.mean:.1f}", result.n_samples < 60)
        0.5 True
    """
    return Sequential(require_integer(min_samples, "min_samples", at_least=2, below=MAX_SAMPLES))


@dataclasses.dataclass(frozen=True)
class _Often:
    """A schedule of `first` draws and then small batches, each shared equally by the chains."""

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
    latest: Moments  # The moments of the last batch that was observed.
    # The sum of squared differences between successive draws, in units of the pooled range.
    squared_jumps: Float[Array, " components"]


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
        """Pool the batch, and add up the squared differences between successive draws.

        A batch may be a single draw, so its own moments cannot supply those differences.
        """
        (past, latest, squared_jumps), new = memory, batch.moments
        pooled = merge(past, new)
        unit = pooled.high - pooled.low

        # Pairs that the loop did not compare count as uncorrelated.
        is_compared = (new.row("jump") > 0) & (
            (self.chains == 1) | (new.n >= _PAIRED * self.chains)
        )
        within = new.n * jnp.where(is_compared, new.row("jump"), 2 * new.row("second"))
        # The weighted gap between two batches' means stands for the pair that straddles them. For
        # uncorrelated draws, its square has the same expected value as that pair's.
        weight = 2 * ratio(new.n * latest.n, new.n + latest.n)
        between = weight * ratio(difference(new, latest), unit) ** 2
        squared_jumps *= ratio(past.high - past.low, unit) ** 2
        squared_jumps += within * ratio(new.high - new.low, unit) ** 2 + between
        return PooledMemory(pooled, new, squared_jumps)

    def decide(self, memory: PooledMemory, batch: Batch, target: Target) -> Decision:
        seen = memory.pooled.with_row("jump", ratio(memory.squared_jumps, memory.pooled.n))
        # A statistic's components are counted only after the first batch, so their n may be lower.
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
        # Equal draws have no standard deviation for `std_tol` to multiply, so they stop once a rare
        # event has had time to occur.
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
        """Forecast the total number of draws.

        The widening for a small sample fades as draws are added, so scaling up the current width
        would overestimate. The forecast is therefore capped near what a normal interval needs.
        """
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
    """Return Student's half-width, with the variance raised as if by some imagined draws."""
    n, std = jnp.maximum(seen.n, 2), seen.std
    reach = ratio(jnp.maximum(seen.high - seen.mean, seen.mean - seen.low), std)
    skew = seen.skewness**2 / (1 + (_SKEW_IS_KNOWN / n) ** 2)
    imagined = _AT_THE_EXTREME * reach**2 + target.z**2 * (_FOR_THE_STOP + _FOR_THE_SKEW * skew)
    missed = _MISSED_VARIANCE * jnp.exp(n * np.log1p(-_MISSED_SHARE).item()) / target.delta
    inflation = 1 + imagined / n + missed
    return student_t(target.z, target.delta, n - 1) * std * jnp.sqrt(inflation / n)


def _unseen_share(n: Array, target: Target) -> Float[Array, "cells components"]:
    """Return an upper confidence bound on the probability of an event that `n` draws missed."""
    return -jnp.log(_EQUAL_DRAWS * target.delta) / jnp.maximum(n, 1)


def _doubts(seen: Moments) -> jax.Array:
    """Flag draws that are all equal, or whose variance comes mostly from one of them.

    Draws of 0 or 1 are exempt. The size of their rare value is known, so the interval already
    allows for it.
    """
    low, high, mean = seen.low, seen.high, seen.mean
    is_binary = ((low == 0) | (low == 1)) & ((high == 0) | (high == 1))
    is_binary &= (low == high) | (seen.row("second") > 0.99 * mean * (1 - mean))
    rests_on_one = (seen.kurtosis > _ONE_DRAW * seen.n) & (seen.n >= _MANY)
    bits = Flag.NO_VARIANCE.bits(seen.std == 0) | Flag.FEW_EXTREMES.bits(rests_on_one)
    return jnp.where(is_binary, 0, bits)
