"""The rule of Bayer, Hoel, von Schwerin and Tempone (2014), for independent draws."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax.scipy.special import ndtr

from mdjax import schedules
from mdjax._base.arrays import PyTree
from mdjax._base.checks import require_integer
from mdjax._base.moments import ratio
from mdjax.rules._batches import MAX_SAMPLES, Batches, cached_batches
from mdjax.rules._protocol import Batch, Decision, Final, Rule, Target, Traits


def higher_moments(*, min_samples: int = 1024) -> Rule:
    """Double the batch until the estimated chance of an error above eps is at most delta.

    That chance is estimated from the batch's variance, skewness and kurtosis, with Berry-Esseen and
    Edgeworth terms. The result is the mean of a fresh batch of the last size, so it is unbiased.
    The corrections assume independent draws. Coverage is asymptotic as eps -> 0, because the
    moments are themselves estimates.

    Args:
        min_samples: the smallest batch at which the run may stop. A batch of half that size comes
            first.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.higher_moments()
        >>> print(f"{mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).mean:.1f}")
        0.5
    """
    least = require_integer(min_samples, "min_samples", at_least=4, below=MAX_SAMPLES)
    return HigherMoments(least, cached_batches(schedules.geometric(2, first=-(-least // 2))))


@dataclasses.dataclass(frozen=True, repr=False)
class HigherMoments(Rule):
    min_samples: int
    batches: Batches

    @property
    def traits(self) -> Traits:
        return Traits(self.batches, Final.FRESH, needs_absolute_moment=True)

    def __repr__(self) -> str:
        return f"higher_moments(min_samples={self.min_samples})"

    def decide(self, memory: PyTree, batch: Batch, target: Target) -> Decision:
        m = batch.moments
        root_n, std, beta = jnp.sqrt(m.n), m.std, m.absolute_skewness
        half_width = target.z * std / root_n
        tolerance = target.tolerance(m.mean, half_width)
        x = jnp.minimum(ratio(tolerance, std) * root_n, 1e9)  # The cap keeps x**3 finite.

        doubt = jnp.clip(4 * (2 / (m.n - 1) + (m.kurtosis - 3) / m.n), 0, 1)
        berry_esseen = jnp.minimum(0.3328 * (beta + 0.429), 18.1139 * beta / (1 + x**3))
        edgeworth = jnp.abs((x**2 - 1) * m.skewness) * jnp.exp(-(x**2) / 2) / jnp.sqrt(18 * jnp.pi)
        failure = 2 * ndtr(-x) + (2 * doubt * berry_esseen + (1 - doubt) * edgeworth) / root_n

        # The first batch only supplies the centre for the absolute moment of the second.
        stop = ((failure <= target.delta) | (std == 0)) & (tolerance > 0) & (batch.t > 1)
        return Decision(stop, half_width, std)
