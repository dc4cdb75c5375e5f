"""A rule that learns the variance from a pilot, then draws one batch of just the size needed.

The *pilot* is all draws before the rule stops. The estimate comes from the final batch after it.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, PyTree
from mdjax._base.binary import round_up
from mdjax._base.checks import require_integer
from mdjax._base.moments import Moments, ratio
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag, threshold
from mdjax.rules._batches import MAX_SAMPLES, Batches, SmallStart, cached_batches, steady_growth
from mdjax.rules._protocol import (
    Batch,
    Decision,
    Final,
    Plan,
    Pool,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)

# docs/methods/rules.md derives these constants.
_WINDOW = 24  # The number of batches in the memory. They hold the latest 94% of the draws.
# The largest relative standard error of the variance at which the pilot may end. It corresponds to
# 32 degrees of freedom.
_MAX_ERROR = 0.25
# In a power tail of index 3, the largest squared deviation averages this many times the second
# largest.
_TAIL_RATIO = 3.0
# The kurtosis that a pilot with no extreme draws may be hiding. It sets the smallest pilot, which
# is 1,024 draws at z = 2.
_UNSEEN_KURTOSIS = 64
_SMALL_PILOT = 256  # A `min_samples` below this signals costly draws, and selects small batches.
# Each of several chains must make this many draws, so that a rising variance can show.
_LEAST_AGE = 32
# For the same reason, the pilot of several short chains must be this share of the final batch.
_YOUNG_SHARE = 1 / 24
# The final batch's size is rounded up to this many significant bits, so that rounding errors seldom
# change it.
_SIZE_BITS = 8


def planned(*, min_samples: int | None = None) -> Rule:
    """Sample until the variance is known well enough, then draw one batch of the size needed.

    The estimate is the mean of that final batch, so it is exactly unbiased. The rule does not
    depend on the units of the draws.

    Coverage is asymptotic as eps -> 0. It assumes that every draw has the same mean given the past,
    that the fourth moment is bounded, and that the average variance converges. No rule can see an
    event that never occurred: if an event of probability p matters, set `min_samples` to 10 / p or
    more.

    Args:
        min_samples: the fewest draws from which the variance may be estimated. The default is
            1,024, and more for delta below 0.045: 2,818 at 0.01 and 7,504 at 0.001. If you give it,
            a component that has not varied by then counts as constant. It may be as low as 16,
            which assumes tails no heavier than an exponential's. For few and costly draws,
            `sequential()` is cheaper and safer.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.planned()
        >>> print(f"{mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).mean:.1f}")
        0.5
    """
    if min_samples is not None:
        min_samples = require_integer(min_samples, "min_samples", at_least=16, below=MAX_SAMPLES)
    if min_samples is not None and min_samples < _SMALL_PILOT:
        return Planned(min_samples, cached_batches(SmallStart(min_samples)))
    return Planned(min_samples, cached_batches(steady_growth))


@dataclasses.dataclass(frozen=True, repr=False)
class Planned(Rule):
    min_samples: int | None
    batches: Batches

    @property
    def traits(self) -> Traits:
        return Traits(self.batches, Final.FRESH, takes=("rtol", "std_tol", "statistic"))

    def __repr__(self) -> str:
        return f"planned(min_samples={self.min_samples})" if self.min_samples else "planned()"

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        kind = Planned if problem.can_plan else PlannedWithoutFinalBatch
        return kind(self.min_samples, self.batches), UserCode()

    def start(self, cells: int, components: int) -> np.ndarray:
        return np.zeros((5, _WINDOW, components), float_dtype())

    def observe(self, memory: jax.Array, batch: Batch, target: Target) -> jax.Array:
        m = batch.moments
        reach = jnp.maximum(m.high - m.mean, m.mean - m.low)
        latest = jnp.stack([m.n, m.mean, m.std, m.kurtosis, reach])
        return jnp.concatenate([latest[:, None], memory[:, :-1]], axis=1)

    @property
    def _is_small(self) -> bool:
        return (self.min_samples or _SMALL_PILOT) < _SMALL_PILOT

    def decide(self, memory: jax.Array, batch: Batch, target: Target) -> Decision:
        small, spread = self._is_small, _Spread.of(memory, target.z, small=self._is_small)
        n, mean, std, error, student, tail, rising = spread
        safe_std, mean_error = spread.safe_std, target.z * std / jnp.sqrt(n)
        tolerance = target.tolerance(mean, mean_error, std)
        needed = (target.z * ratio(safe_std, tolerance)) ** 2

        # Extend the pilot while one more draw in it saves more than one in the final batch.
        relative = tolerance > target.tolerance(0.0, 0.0, std)
        shrinkage = error / 2 + student + tail / (1 + tail)
        shrinkage += jnp.where(relative, ratio(mean_error, jnp.abs(mean) - mean_error), 0)
        drawn = self.batches.drawn(batch.t)
        settled = (small | (error <= _MAX_ERROR)) & (drawn >= needed * shrinkage)
        least = float(self.min_samples or 0) or _UNSEEN_KURTOSIS * jnp.maximum(target.z, 2) ** 4
        least_pilot = target.least_draws(self.min_samples, least, std)

        # Below this size, the normal approximation to the final mean is poor as far out as z.
        normal_enough = jnp.maximum(n * error**2, 2) * jnp.maximum(target.z**4, _MAX_ERROR**-2)
        normal_enough /= 4 if small else 1
        n_final = jnp.where(target.judged, jnp.maximum(needed, normal_enough), 0)
        n_final = jnp.ceil(round_up(n_final.max(-1, keepdims=True), _SIZE_BITS))

        # Chains share the pilot, so each may still be near its start, where the variance can differ
        # from its long-run value. Until each chain is as long as the smallest pilot of a single
        # chain, the rule therefore also requires that the variance is not rising.
        young = (target.chains > 1) & (drawn < least * target.chains)
        too_soon = drawn < jnp.maximum(_LEAST_AGE * target.chains, _YOUNG_SHARE * n_final)
        unproven = young & (rising | too_soon)
        half_width = jnp.minimum(target.z * safe_std / jnp.sqrt(n_final), tolerance)
        moments = Moments.like(n, mean, std, 1 + n * error**2)
        pilot = Pool(moments, dropped=jnp.maximum(batch.t - _WINDOW, 0))
        return Decision(
            stop=~target.judged | (settled & (tolerance > 0) & (drawn >= least_pilot) & ~unproven),
            half_width=mean_error,
            # This allows the variance to be three standard errors above its estimate.
            std=safe_std * jnp.exp(error),
            mean=mean,
            n_needed=jnp.maximum(drawn, least_pilot) + jnp.where(tolerance > 0, needed, jnp.inf),
            flags=Flag.LEAST_PILOT.bits(target.judged & (least_pilot > n_final)),
            plan=Plan(n_final, half_width, least_pilot.max(-1), pilot),
        )


class WindowMemory(NamedTuple):
    window: Float[Array, "5 window components"]
    # The sum of standardised products of successive draws, and a bound on that sum's variance.
    lag_one: Float[Array, "2 components"]


class PlannedWithoutFinalBatch(Planned):
    """The form of `planned()` for a quantile, whose final batch cannot be sized in advance.

    It samples until the batches in its memory hold as many draws as the final batch would have had,
    and takes the estimate from them.
    """

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(super().traits, final=Final.NONE)

    def start(self, cells: int, components: int) -> PyTree:
        return WindowMemory(
            super().start(cells, components), np.zeros((2, components), float_dtype())
        )

    def observe(self, memory: PyTree, batch: Batch, target: Target) -> PyTree:
        m = batch.moments
        lag_one = memory.lag_one + m.n * jnp.stack([m.autocorrelation, m.kurtosis])
        return WindowMemory(super().observe(memory.window, batch, target), lag_one)

    def decide(self, memory: PyTree, batch: Batch, target: Target) -> Decision:
        planned = super().decide(memory.window, batch, target)
        assert planned.plan is not None
        spread = _Spread.of(memory.window, target.z, small=self._is_small)
        (n, mean, std, *_), (products, variance) = spread, memory.lag_one
        size, least = planned.plan.n_final, planned.plan.least_pilot[:, None]
        correlated = jnp.abs(products) > threshold(len(n)) * jnp.sqrt(variance)
        return Decision(
            stop=planned.stop & (~target.judged | (n >= size)),
            half_width=target.z * spread.safe_std / jnp.sqrt(jnp.maximum(n, 1)),
            std=std,
            mean=mean,
            n_needed=jnp.where(target.judged, jnp.maximum(size * (9 / 8), least), 0),
            flags=Flag.AUTOCORRELATED.bits(correlated),
            pool=planned.plan.pilot,
        )


class _Spread(NamedTuple):
    """The mean and standard deviation of the batches in the memory, and how well they are known."""

    n: Float[Array, " components"]
    mean: Float[Array, " components"]
    std: Float[Array, " components"]
    error: Float[Array, " components"]  # The relative standard error of the variance.
    student: Float[Array, "cells components"]  # Student's correction to the log of the variance.
    tail: Float[Array, " components"]  # The share of the variance that a heavy tail may be hiding.
    rising: Bool[Array, " components"]  # Whether the later half of the draws varies more.

    @staticmethod
    def of(memory: jax.Array, z: Float[Array, "cells 1"], *, small: bool) -> _Spread:
        sizes, means, stds, kurtoses, reaches = jnp.unstack(memory)
        n = sizes.sum(0)
        weights = ratio(sizes, n)
        mean = means[0] + (weights * (means - means[0])).sum(0)
        unit = stds.max(0)  # Squares of the raw values could overflow.
        std = unit * jnp.sqrt((weights * ratio(stds, unit) ** 2).sum(0))

        # The squared relative error of std**2 is estimated in two ways. The kurtosis gives it for
        # independent draws, and the scatter between batches gives it if volatility clusters or
        # drifts.
        variances = ratio(stds, std) ** 2
        within = ((weights * variances**2 * kurtoses).sum(0) - 1) / n
        between = (weights * (variances - 1) ** 2).sum(0) / jnp.maximum((sizes > 0).sum(0) - 1, 1)
        if small:  # Small samples understate their kurtosis, and batches of 8 scatter by chance.
            within = jnp.maximum(within, 2 / (n - 1))
            between = jnp.where(n < _SMALL_PILOT, 0, between)
        error = jnp.where(std > 0, jnp.sqrt(jnp.maximum(within, between)), 0)
        tail = _tail_shortfall(ratio(reaches, std) ** 2) / n
        recent = jnp.cumsum(weights, 0) - weights / 2 < 0.5
        rising = (weights * (variances - 1) * jnp.where(recent, 1, -1)).sum(0) > error / 2
        return _Spread(n, mean, std, error, (z**2 + 1) / 4 * error**2, tail, rising)

    @property
    def safe_std(self) -> Float[Array, "cells components"]:
        return self.std * jnp.sqrt((1 + self.tail) * jnp.exp(self.error + self.student))


def _tail_shortfall(squares: jax.Array) -> jax.Array:
    """Return how far the largest square falls short of its average under a heavy tail."""
    largest = squares.max(0)
    position = jnp.arange(len(squares))[:, None]
    second = jnp.where(position == squares.argmax(0), 0, squares).max(0)
    return jnp.maximum(_TAIL_RATIO * second - largest, 0)
