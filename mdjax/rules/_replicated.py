"""A rule for randomised quasi-Monte Carlo, which judges by independent replicates.

Each chain is one *replicate*: an independent randomisation of the same point set.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.checks import require_integer
from mdjax._base.moments import Moments, merge, ratio
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag
from mdjax._status import Status, status_where
from mdjax.rules._batches import MAX_SAMPLES, Batches, SideBySide, cached_batches
from mdjax.rules._protocol import (
    Answer,
    Batch,
    Decision,
    Final,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)
from mdjax.rules._spread import replicates_half_width

_FIRST = 128  # The number of points in each replicate's first batch.
_FEWEST_CHAINS, _DEFAULT_CHAINS = 8, 16
# Chains tie if their means differ by at most this many machine epsilons, relative to the standard
# deviation of the draws.
_ROUNDINGS = 4
# The threshold of the tests for dependence, in standard errors. Independent draws exceed it in
# fewer than one test in a million.
_SURELY = 5.0
# For two sets of 16 normal replicates, one spread exceeds the other by these ratios in 6% and in
# 0.1% of runs.
_NOTABLE_RATIO, _REFUTING_RATIO = 1.5, 2.3


def replicated(*, min_samples: int | None = None) -> Rule:
    """Double the points of each chain until the chains' means agree closely enough.

    This is the rule for `models.sobol`. Each of its 16 chains is an independent randomisation of
    the points, made by the model's `start`. The estimate comes from fresh randomisations of the
    final size, so it is unbiased.

    The interval is Student's, which takes each chain's mean to be nearly normal, so coverage is
    asymptotic in the number of chains. The rule does not suit a Markov chain, whose mean would keep
    the bias of its start. Such a run ends in `Status.CORRELATED`.

    Args:
        min_samples: the fewest points, over all chains, at which the run may stop. The default is
            128 for each chain. If you give it, a component that has not varied by then counts as
            constant.

    Examples:
        >>> model = mdjax.models.sobol(lambda u: 8 * u.prod(), 3)
        >>> result = mdjax.estimate(model, mdjax.rules.replicated(), jax.random.key(0), eps=1e-4)
        >>> round(float(result.mean), 3)
        1.0
    """
    if min_samples is not None:
        min_samples = require_integer(min_samples, "min_samples", at_least=1, below=MAX_SAMPLES)
    return Replicated(min_samples, _DEFAULT_CHAINS)


class ReplicatedMemory(NamedTuple):
    pooled: Moments
    chain_sums: Float[Array, "chains components"]

    def mapped(self, matrix: Array, columns: slice) -> ReplicatedMemory:
        """Return the memory with the sums in `columns` set to `matrix` times the first sums.

        A function of the means is linearised anew after each batch. The quasi-Monte Carlo errors of
        successive batches cancel only if all batches use the same linear map, so the latest map is
        applied to all of them.
        """
        sums = self.chain_sums
        values = jnp.matmul(sums[:, : matrix.shape[1]], matrix.T, precision="highest")
        return self._replace(chain_sums=sums.at[:, columns].set(values))


@dataclasses.dataclass(frozen=True, repr=False)
class Replicated(Rule):
    min_samples: int | None
    chains: int

    def __repr__(self) -> str:
        return f"replicated({f'min_samples={self.min_samples}' if self.min_samples else ''})"

    @functools.cached_property
    def batches(self) -> Batches:
        return cached_batches(SideBySide(self.chains, _FIRST, parts=1))

    @property
    def traits(self) -> Traits:
        return Traits(
            self.batches,
            Final.RESTART,
            takes=("rtol", "statistic"),
            needs=("start",),
            compares_chains=True,
            default_chains=_DEFAULT_CHAINS,
        )

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        if problem.chains < _FEWEST_CHAINS:
            raise ValueError(
                f"rules.replicated() needs at least {_FEWEST_CHAINS} chains, since it estimates "
                f"the error from their spread; got chains={problem.chains}."
            )
        return Replicated(self.min_samples, problem.chains), UserCode()

    def start(self, cells: int, components: int) -> ReplicatedMemory:
        sums = np.zeros((self.chains, components), float_dtype())
        return ReplicatedMemory(Moments.empty(components), sums)

    def observe(self, memory: ReplicatedMemory, batch: Batch, target: Target) -> ReplicatedMemory:
        return ReplicatedMemory(
            merge(memory.pooled, batch.moments), memory.chain_sums + batch.chain_sums
        )

    def decide(self, memory: ReplicatedMemory, batch: Batch, target: Target) -> Decision:
        (pooled, sums), chains = memory, len(memory.chain_sums)
        drawn, std = self.batches.drawn(batch.t), pooled.std
        errors = (sums - sums.mean(0)) * (chains / drawn)
        half_width = replicates_half_width(errors, target.z)
        # On a step function, all chains can give the same mean by chance and all be off by the same
        # single point. The half-width then allows for an event that no point has hit.
        limits = np.finfo(sums.dtype)
        tied = jnp.maximum(jnp.abs(errors).max(0), limits.tiny) <= _ROUNDINGS * limits.eps * std
        unseen = (pooled.high - pooled.low) * jnp.log(2 / target.delta) / drawn
        half_width = jnp.where(tied, jnp.maximum(half_width, unseen), half_width)

        tolerance = target.tolerance(pooled.mean, half_width)
        least = target.least_draws(self.min_samples, 0, std)
        follow, alternate = _dependence(batch.moments, ratio(errors, std) ** 2 * (drawn / chains))
        # A statistic's components change their meaning between batches, so they are not tested for
        # dependence.
        tested = target.watched & (~target.judged | target.judged.all())
        return Decision(
            stop=(half_width <= tolerance) & (tolerance > 0) & (drawn >= least),
            half_width=half_width,
            std=std,
            n_needed=4 * jnp.maximum(drawn * jnp.maximum(half_width / tolerance, 1) ** 2, least),
            mean=pooled.mean,
            failure=status_where(follow & tested, Status.CORRELATED),
            flags=Flag.AUTOCORRELATED.bits(alternate & tested),
        )

    def conclude(
        self, memory: ReplicatedMemory, final: Batch, half_width: Array, target: Target
    ) -> Answer:
        """Widen the interval if the fresh replicates spread more than the first ones did.

        If few points land beyond a jump in the integrand, all of the first replicates can miss it
        and agree too well. The fresh ones can miss it too. So the half-width is also at least what
        one point can move the mean, or the tolerance if that is less.
        """
        moments, sums = final.moments, final.chain_sums
        assert sums is not None
        fresh = replicates_half_width((sums - sums.mean(0)) * ratio(len(sums), moments.n), target.z)
        allowed = jnp.maximum(target.tolerance(moments.mean, half_width), half_width)
        refuted = fresh > _REFUTING_RATIO * allowed
        wider = jnp.where(refuted, fresh, jnp.minimum(fresh, allowed))
        widened = jnp.where(fresh > _NOTABLE_RATIO * half_width, wider, half_width)
        one_point = jnp.minimum(ratio(moments.high - moments.low, moments.n), allowed)
        flags = Flag.VARIANCE_MISMATCH.bits(refuted) | Flag.REPLICATES.bits(refuted)
        return Answer(moments.mean, jnp.maximum(widened, one_point), flags)


def _dependence(latest: Moments, squares: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return whether a chain's draws are positively correlated, and whether negatively.

    `squares` holds the squared error of each chain's mean, divided by its expected value for
    independent draws.
    """
    lag_one = latest.autocorrelation * jnp.sqrt(ratio(latest.n, latest.kurtosis))
    freedom = len(squares) - 1
    # The cube root of a chi-square variable over its degrees of freedom is nearly normal, with this
    # variance (Wilson and Hilferty 1931).
    variance = 2 / (9 * freedom)
    apart = squares.sum(0) > freedom * (1 - variance + _SURELY * variance**0.5) ** 3
    return apart | (lag_one > _SURELY), lag_one < -_SURELY
