"""The flags that record doubts about a result, their advice, and tests on the draws' moments."""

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

_FALSE_ALARMS = 0.002  # The chance that one test flags any component of a healthy run.
_FEWEST_CARRIERS = 5  # The least n / kurtosis, which counts the draws that carry the variance.
_HARMLESS_VARIANCE_RATIO = 1.5  # A variance this many times the plan's turns 95% coverage into 89%.


class DiagnosticWarning(UserWarning):
    """The warning that a result's assumptions look doubtful, or that a call will be slow.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=mdjax.DiagnosticWarning):
        ...     model, rule = mdjax.iid(lambda key: 1.0), mdjax.rules.planned()
        ...     result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1)
        >>> print(result.diagnostics.no_variance)
        True
    """


def warn(message: str) -> None:
    """Issue a `DiagnosticWarning` that points at the user's line instead of one in mdjax."""
    stack = traceback.walk_stack(sys._getframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
    ours = [depth for depth, name in enumerate(modules) if name.partition(".")[0] == "mdjax"]
    warnings.warn(message, DiagnosticWarning, stacklevel=ours[-1] + 2)


class Diagnostics(NamedTuple):
    """Five reasons to doubt a result. Each is true if it applies to any component."""

    no_variance: Bool[Array, "*runs"]
    few_extremes: Bool[Array, "*runs"]
    variance_mismatch: Bool[Array, "*runs"]
    autocorrelated: Bool[Array, "*runs"]
    inflation_dominates: Bool[Array, "*runs"]


class Flag(enum.IntEnum):
    """The bits that each component of a result carries. The numbers are stored in files."""

    NO_VARIANCE = 0
    FEW_EXTREMES = 1
    VARIANCE_MISMATCH = 2
    AUTOCORRELATED = 3
    INFLATION_DOMINATES = 4
    REPEATED = 5  # Sequences of draws recur, which raises AUTOCORRELATED.
    AT_FAULT = 6  # This component caused the cell's status.
    SHORT = 7  # The estimate is a best effort on a budget that was too small.
    LOCATED = 8  # The last draw counted is the one that was not finite.
    IN_FINAL_BATCH = 9  # The LOCATED draw took its key from the final batch's stream.
    ANY_COMPONENT = 10  # A file of version 1 does not say which component raised a flag.
    DECLARED = 11  # The draws passed their declared variance, which raises VARIANCE_MISMATCH.
    REPLICATES = 12  # The fresh replicates spread too widely, which raises VARIANCE_MISMATCH.
    FLAT = 13  # The statistic is constant near the means, so it has no variance and needs none.
    SO_FAR = 14  # The run is unfinished, and shows the estimate that it has.
    # The next six are doubts that the model's code raises. `CAUSES` describes them.
    IGNORED_KEY = 15
    SHARED_KEY = 16
    ADAPTED_LAW = 17
    DRIFT = 18
    COARSE_EVENT = 19
    NARROW_FLOATS = 20
    ZERO = 21  # The estimate was exactly 0, so rtol allows it no error.
    LEAST_PILOT = 22  # The minimum pilot run was larger than the final batch. This is only a note.
    NEVER_MOVED = 23  # Some chains never left their starts, which gives `Status.NOT_MIXED`.

    def of(self, bits: Array) -> Any:
        return (bits & (1 << int(self))) != 0

    def bits(self, raised: Array) -> jax.Array:
        return jnp.where(raised, np.int32(1 << int(self)), np.int32(0))


ADVICE = {
    Flag.NO_VARIANCE: (
        "the draws had no variance. If they are truly constant, give the rule a min_samples, so "
        "that it does not wait for a rare event. If they are not, the run missed a rare event: "
        "raise min_samples, or sample where that event occurs."
    ),
    Flag.FEW_EXTREMES: (
        "the variance rests on a few extreme draws, so the estimate may be far from normally "
        "distributed. Use rules.planned() with a larger min_samples, a smaller eps, or "
        "rules.bounded()."
    ),
    Flag.VARIANCE_MISMATCH: (
        "the final batch varied more than was planned for, so half_width was widened. Use "
        "rules.planned() with a larger min_samples, and check any variance the model declares."
    ),
    Flag.AUTOCORRELATED: (
        "the draws are autocorrelated, so they do not share one conditional mean and the interval "
        "is wrong. For MCMC, queues and other ergodic output, use rules.steady_state(), which "
        "also finds the burn-in. Under planned(), a quantile or a shortfall "
        "needs independent draws."
    ),
    Flag.INFLATION_DOMINATES: (
        "the rule's safety margin, inflation, was larger than the draws' standard deviation and so "
        "drove the cost. Scale inflation to the size of the draws, or use rules.planned()."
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
        "A quantile, a shortfall or keep_draws is right only if adapt does not change the "
        "distribution of the draws, and reweighting does change it. If your adapt leaves it alone, "
        'say so with Model(..., draws="law").'
    ),
    Flag.DRIFT: (
        "part of the state drifts with no randomness, the same way in every chain, and has not "
        "settled, so the mean will move further. Start that part at its limit, or give the rule a "
        "larger min_samples."
    ),
    Flag.NARROW_FLOATS: (
        "step draws random numbers in 16 bits or fewer, which take so few values that they bias "
        "the mean. Draw them in float32, and convert them afterwards."
    ),
}
# The specific causes of each diagnostic, with the words by which a printed result names them.
CAUSES = {
    Flag.AUTOCORRELATED: {
        Flag.DRIFT: "a drift that all chains share",
        Flag.REPEATED: "repeated draws",
        Flag.IGNORED_KEY: "step ignores its key",
        Flag.SHARED_KEY: "the chains share a key",
        Flag.ADAPTED_LAW: "adapt may change the distribution",
    },
    Flag.FEW_EXTREMES: {
        Flag.NARROW_FLOATS: "16-bit random numbers",
        Flag.COARSE_EVENT: "an event too rare for float32 random numbers",
    },
    Flag.VARIANCE_MISMATCH: {
        Flag.DECLARED: "more variance than was declared",
        Flag.REPLICATES: "the fresh replicates differ",
    },
}
# A call warns of these before it draws, so its result need not repeat them.
WARNED_AT_THE_START = (Flag.IGNORED_KEY, Flag.SHARED_KEY, Flag.ADAPTED_LAW, Flag.COARSE_EVENT)
# These flags concern a confidence interval, so they are cleared in a component that has none.
OF_THE_INTERVAL = 1 << Flag.NO_VARIANCE | 1 << Flag.FEW_EXTREMES | 1 << Flag.VARIANCE_MISMATCH


def with_its_diagnostic(cause: Flag) -> int:
    """Return the bits of a cause and of the diagnostic that it raises."""
    (diagnostic,) = (flag for flag, causes in CAUSES.items() if cause in causes)
    return 1 << cause | 1 << diagnostic


def unpack(bits: Array) -> Diagnostics:
    """Return the five diagnostics, from bits that have the components on their last axis."""
    return Diagnostics(*(Flag[name.upper()].of(bits).any(-1) for name in Diagnostics._fields))


def inspect(moments: Moments, *, assumes_many_draws: bool, may_correlate: bool) -> jax.Array:
    """Return the flags that follow from the moments of the draws behind an estimate."""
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
    """Return whether the final variance is significantly over `harmless` times the plan's."""
    error = jnp.sqrt((final.kurtosis - 1 + 2 / final.n) / final.n)
    allowance = harmless * jnp.exp(threshold(len(error)) * error)
    return final.std > planned_std * jnp.sqrt(allowance)


def threshold(components: int, tests: int = 1) -> float:
    """Return the limit, in standard errors, at which a test raises its flag.

    The chance of a false alarm is divided among all components, and the `tests` tests of each.
    """
    return host_two_sided_z(_FALSE_ALARMS / (tests * components))
