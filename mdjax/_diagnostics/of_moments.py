"""The doubts that the moments of some draws raise."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.moments import Moments
from mdjax._base.normal import host_two_sided_z
from mdjax._flags import Flag

_FALSE_ALARMS = 0.002  # allowed to each significance test, over all components
_FEWEST_CARRIERS = 5  # n / kurtosis counts the draws that carry the variance
_HARMLESS_VARIANCE_RATIO = 1.5  # turns 95% coverage into 89%


def inspect(moments: Moments, *, asymptotic: bool, may_correlate: bool) -> jax.Array:
    """The doubts that the draws behind an estimate raise on their own."""
    # By Cauchy-Schwarz, kurtosis / n bounds the variance of a martingale difference's sample
    # autocorrelation, however its volatility clusters.
    share = moments.kurtosis / moments.n
    bits = jnp.zeros(len(share), np.int32)
    if not may_correlate:
        limit = threshold(len(share)) * jnp.sqrt(share)
        bits = Flag.AUTOCORRELATED.bits(jnp.abs(moments.autocorrelation) > limit)
    if not asymptotic:
        return bits
    constant = moments.std == 0
    few = ~constant & (share * _FEWEST_CARRIERS > 1)
    return bits | Flag.NO_VARIANCE.bits(constant) | Flag.FEW_EXTREMES.bits(few)


def contradicts(
    final: Moments, planned_std: jax.Array, *, harmless: float = _HARMLESS_VARIANCE_RATIO
) -> jax.Array:
    """Whether the final batch's variance exceeds the plan's, significantly and materially."""
    error = jnp.sqrt((final.kurtosis - 1 + 2 / final.n) / final.n)
    allowance = harmless * jnp.exp(threshold(len(error)) * error)
    return final.std > planned_std * jnp.sqrt(allowance)


def threshold(components: int, tests: int = 1) -> float:
    """In standard errors, for `tests` of each component that share one allowance."""
    return host_two_sided_z(_FALSE_ALARMS / (tests * components))
