"""Signs that a result should not be trusted."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mdjax._base.moments import Moments
from mdjax._base.normal import host_two_sided_z

_FALSE_ALARMS = 0.002  # allowed to each significance test, over all components
_FEWEST_CARRIERS = 5  # n / kurtosis counts the draws that carry the variance
_HARMLESS_VARIANCE_RATIO = 1.5  # turns 95% coverage into 89%


class DiagnosticWarning(UserWarning):
    """An eager call gave a result whose assumptions look doubtful."""


class Diagnostics(NamedTuple):
    """One flag for each doubt, true if it applies to any component of the draws."""

    no_variance: Any
    few_extremes: Any
    variance_mismatch: Any
    autocorrelated: Any
    inflation_dominates: Any


_ADVICE = Diagnostics(
    no_variance=(
        "the draws had no variance. Unless they are truly constant, a rare event was missed: use "
        "rules.planned() with a larger min_samples, or importance sampling."
    ),
    few_extremes=(
        "the variance rests on a few extreme draws, so the mean may be far from normal. Use "
        "rules.planned() with a larger min_samples, a smaller eps, or rules.bounded()."
    ),
    variance_mismatch=(
        "the final batch varied more than was planned for, so half_width was widened. Use "
        "rules.planned() with a larger min_samples, and check any variance the model declares."
    ),
    autocorrelated=(
        "the draws are autocorrelated, so they do not share one conditional mean and the interval "
        "is wrong. For MCMC or AR output, make each draw the mean of an independent chain."
    ),
    inflation_dominates=(
        "the inflation a(t), not the variance, drove the cost. Scale inflation to the draws, or "
        "use rules.planned()."
    ),
)


def pack(**flags: Any) -> jax.Array:
    """Flags over (..., components) as the bits of one integer."""
    bits = jnp.zeros((), jnp.int32)
    for name, flag in flags.items():
        raised = jnp.atleast_1d(flag).any(-1).astype(jnp.int32)
        bits |= raised << Diagnostics._fields.index(name)
    return bits


def unpack(bits: Any) -> Diagnostics:
    return Diagnostics(*((bits & (1 << i)) != 0 for i in range(len(Diagnostics._fields))))


def advice(names: Iterable[str]) -> list[str]:
    return [f"{name}: {getattr(_ADVICE, name)}" for name in names]


def inspect(moments: Moments, *, asymptotic: bool) -> jax.Array:
    """The doubts that the draws behind an estimate raise on their own."""
    # By Cauchy-Schwarz, kurtosis / n bounds the variance of a martingale difference's sample
    # autocorrelation, however its volatility clusters.
    spread = jnp.sqrt(moments.kurtosis / moments.n)
    autocorrelated = jnp.abs(moments.autocorrelation) > _threshold(moments) * spread
    if not asymptotic:
        return pack(autocorrelated=autocorrelated)
    constant = moments.std == 0
    few = ~constant & (moments.n < _FEWEST_CARRIERS * moments.kurtosis)
    return pack(no_variance=constant, few_extremes=few, autocorrelated=autocorrelated)


def contradicts(final: Moments, planned_std: jax.Array) -> jax.Array:
    """Whether the final batch's variance exceeds the plan's, significantly and materially."""
    error = jnp.sqrt((final.kurtosis - 1 + 2 / final.n) / final.n)
    allowance = _HARMLESS_VARIANCE_RATIO * jnp.exp(_threshold(final) * error)
    return final.std > planned_std * jnp.sqrt(allowance)


def _threshold(moments: Moments) -> float:
    return host_two_sided_z(_FALSE_ALARMS / moments.n.shape[-1])
