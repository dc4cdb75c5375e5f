"""Doubts about a result: their flags, their advice, and the tests that moments alone can make."""

from __future__ import annotations

import enum
import sys
import traceback
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool
from mdjax._base.moments import Moments
from mdjax._base.normal import host_two_sided_z

_FALSE_ALARMS = 0.002  # allowed to each significance test, over all components
_FEWEST_CARRIERS = 5  # n / kurtosis counts the draws that carry the variance
_HARMLESS_VARIANCE_RATIO = 1.5  # turns 95% coverage into 89%


class DiagnosticWarning(UserWarning):
    """An eager call gave a result whose assumptions look doubtful.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=mdjax.DiagnosticWarning):
        ...     model, rule = mdjax.iid(lambda key: 1.0), mdjax.rules.planned()
        ...     result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1)
        >>> print(result.diagnostics.no_variance)
        True
    """


def warn(message: str) -> None:
    """On behalf of the caller's line, however deep inside mdjax this is."""
    stack = traceback.walk_stack(sys._getframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
    ours = [depth for depth, name in enumerate(modules) if name.partition(".")[0] == "mdjax"]
    warnings.warn(message, DiagnosticWarning, stacklevel=ours[-1] + 2)


class Diagnostics(NamedTuple):
    """One flag for each doubt, true if it applies to any component of the draws."""

    no_variance: Bool[Array, "*runs"]
    few_extremes: Bool[Array, "*runs"]
    variance_mismatch: Bool[Array, "*runs"]
    autocorrelated: Bool[Array, "*runs"]
    inflation_dominates: Bool[Array, "*runs"]


class Flag(enum.IntEnum):
    """The bits that a cell keeps for each component. The numbers are stored in files."""

    NO_VARIANCE = 0
    FEW_EXTREMES = 1
    VARIANCE_MISMATCH = 2
    AUTOCORRELATED = 3
    INFLATION_DOMINATES = 4
    REPEATED = 5  # a cause of AUTOCORRELATED that has its own remedy
    AT_FAULT = 6  # for the cell's status
    SHORT = 7  # The estimate is a best effort.
    LOCATED = 8  # The last draw counted is the one that was not finite,
    IN_FINAL_BATCH = 9  # and this says which stream its key is from.
    ANY_COMPONENT = 10  # A file of version 1 does not say which component raised a flag.
    DECLARED = 11  # a cause of VARIANCE_MISMATCH that has its own remedy
    REPLICATES = 12  # another
    FLAT = 13  # The statistic is constant near the means, so it has no variance and needs none.
    SO_FAR = 14  # The run is unfinished, and shows the estimate that it has.
    IGNORED_KEY = 15  # This and the next five are doubts that the model's code raises.
    SHARED_KEY = 16
    ADAPTED_LAW = 17
    DRIFT = 18
    COARSE_EVENT = 19
    NARROW_FLOATS = 20
    ZERO = 21  # The estimate was exactly 0, of which rtol allows no error.
    LEAST_PILOT = 22  # No doubt, but the pilot's least size cost more than the estimate did.
    NEVER_MOVED = 23  # a cause of `Status.NOT_MIXED` that has its own remedy

    def of(self, bits: Array) -> Any:
        return (bits & (1 << int(self))) != 0

    def bits(self, raised: Array) -> jax.Array:
        return jnp.where(raised, np.int32(1 << int(self)), np.int32(0))


ADVICE = {
    Flag.NO_VARIANCE: (
        "the draws had no variance. If they are truly constant, give the rule a min_samples, so "
        "that it does not wait for a rare event. If not, one was missed: raise min_samples, or "
        "sample where that event occurs."
    ),
    Flag.FEW_EXTREMES: (
        "the variance rests on a few extreme draws, so the mean may be far from normal. Use "
        "rules.planned() with a larger min_samples, a smaller eps, or rules.bounded()."
    ),
    Flag.VARIANCE_MISMATCH: (
        "the final batch varied more than was planned for, so half_width was widened. Use "
        "rules.planned() with a larger min_samples, and check any variance the model declares."
    ),
    Flag.AUTOCORRELATED: (
        "the draws are autocorrelated, so they do not share one conditional mean and the interval "
        "is wrong. For MCMC, queues and other ergodic output, use rules.steady_state(), which "
        "also finds the burn-in. Under planned(), a tail statistic needs independent draws."
    ),
    Flag.INFLATION_DOMINATES: (
        "the inflation a(t), not the variance, drove the cost. Scale inflation to the draws, or "
        "use rules.planned()."
    ),
    Flag.DECLARED: (
        "the draws varied more than the declared variance allows, so the guarantee does not hold. "
        "Raise the bound, or correct the model's conditional_variance."
    ),
    Flag.REPLICATES: (
        "the fresh replicates differ far more than those that the rule stopped on, so half_width "
        "was widened. The integrand has a spike, a tail or a jump that few points reach: raise "
        "min_samples, or chains."
    ),
    Flag.REPEATED: (
        "whole runs of draws occur more than once, so the interval is too narrow. Give each "
        "worker and each call its own seed, as from numpy.random.SeedSequence.spawn."
    ),
    Flag.IGNORED_KEY: (
        "step ignores the key it receives, so every seed and every regenerated batch repeats the "
        "same random numbers. Draw from that key."
    ),
    Flag.SHARED_KEY: (
        "The state holds a key, and every chain starts with the same one, so numbers drawn from it "
        "repeat between chains. Draw from the key that step receives, or give the model a start "
        "that replaces it."
    ),
    Flag.ADAPTED_LAW: (
        "A quantile, a shortfall or keep_draws is right only if adapt leaves the law of the draws "
        'as it is, which reweighting does not. If it does, say so with Model(..., draws="law").'
    ),
    Flag.DRIFT: (
        "part of the state drifts with no randomness, the same way in every chain, and has not "
        "settled, so the mean has still to move. Start that part at its limit, or give the rule a "
        "larger min_samples."
    ),
    Flag.NARROW_FLOATS: (
        "step draws random numbers in 16 bits or fewer, which take so few values that they bias "
        "the mean. Draw them in float32, and convert them afterwards."
    ),
}
# Each diagnostic's particular causes, with the words by which a printed result names them.
CAUSES = {
    Flag.AUTOCORRELATED: {
        Flag.DRIFT: "a drift that all chains share",
        Flag.REPEATED: "repeated draws",
        Flag.IGNORED_KEY: "step ignores its key",
        Flag.SHARED_KEY: "the chains share a key",
        Flag.ADAPTED_LAW: "adapt may change the law",
    },
    Flag.FEW_EXTREMES: {
        Flag.NARROW_FLOATS: "16-bit random numbers",
        Flag.COARSE_EVENT: "an event too rare for float32 random numbers",
    },
    Flag.VARIANCE_MISMATCH: {
        Flag.DECLARED: "more than was declared",
        Flag.REPLICATES: "the fresh replicates differ",
    },
}
# A call warns of these before it draws, so its result need not repeat them.
WARNED_AT_THE_START = (Flag.IGNORED_KEY, Flag.SHARED_KEY, Flag.ADAPTED_LAW, Flag.COARSE_EVENT)
# These are of no concern in a component that has no tolerance of its own.
OF_THE_INTERVAL = 1 << Flag.NO_VARIANCE | 1 << Flag.FEW_EXTREMES | 1 << Flag.VARIANCE_MISMATCH


def with_its_diagnostic(cause: Flag) -> int:
    """The bits of a cause and of the diagnostic that it raises."""
    (diagnostic,) = (flag for flag, causes in CAUSES.items() if cause in causes)
    return 1 << cause | 1 << diagnostic


def unpack(bits: Array) -> Diagnostics:
    """From flags with components on their last axis."""
    return Diagnostics(*(Flag[name.upper()].of(bits).any(-1) for name in Diagnostics._fields))


def inspect(moments: Moments, *, assumes_many_draws: bool, may_correlate: bool) -> jax.Array:
    """The doubts that the draws behind an estimate raise on their own."""
    # By Cauchy-Schwarz, kurtosis / n bounds the variance of a martingale difference's sample
    # autocorrelation, however its volatility clusters.
    share = moments.kurtosis / moments.n
    bits = jnp.zeros(len(share), np.int32)
    if not may_correlate:
        limit = threshold(len(share)) * jnp.sqrt(share)
        bits = Flag.AUTOCORRELATED.bits(jnp.abs(moments.autocorrelation) > limit)
    if not assumes_many_draws:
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
