"""A rule for the mean of an ergodic Markov chain, which judges by the spread between chains.

The standard error comes from the means of *blocks*. A block is a whole chain, unless there are few
chains, in which case each is cut into spans of time.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float
from mdjax._base.checks import require_integer
from mdjax._base.moments import Moments, ratio
from mdjax._base.normal import host_two_sided_z
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag
from mdjax._status import Status, status_where
from mdjax.rules._batches import MAX_SAMPLES, Batches, SideBySide, cached_batches
from mdjax.rules._protocol import (
    Batch,
    Decision,
    Final,
    Mixing,
    Obstacle,
    Pool,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)
from mdjax.rules._spread import few_carry_the_variance, has_stuck, never_moved, spread_half_width

# docs/methods/mcmc.md explains these constants.
_BLOCKS = 32  # Fewer chains than this are cut into spans, to make at least this many blocks.
_BLOCK_LENGTH = 20  # The fewest effective draws in each block.
_LARGEST_R_HAT = 1.05  # The split R-hat that blocks of that length give on average.
_LEAST_BURN_IN, _MOST_BURN_IN = 1 / 16, 1 / 4  # Limits on the burn-in, as shares of the run.
_FALSE_DRIFT = 0.01  # The significance level of the test for drift.
_LEAST_LENGTH = 256  # The fewest draws in each block, so that a slow trend has time to show.
_PATIENCE = 2.0**26  # A run of 64 chains gives up if they have not mixed after this many draws.
# A run gives up once the chains that have never moved have made this many draws in all.
_IDLE_DRAWS = 2.0**15
# A run gives up after this many draws if all chains are still at one common start. An event of
# probability 10⁻⁵ would have occurred by then.
_RAREST_MOVE = 2.0**19
_SUMMARIES = 4  # The rows n, mean, std and kurtosis, which precede the chains' rows in the memory.


def steady_state(*, min_samples: int | None = None) -> Rule:
    """Stop MCMC or a steady-state simulation by the spread between chains, after a burn-in.

    The rule runs 64 chains by default, and chooses the burn-in itself. It keeps sampling while the
    chains disagree, drift or stick, or while a few of them account for most of the variance. If
    that persists, the run ends in `Status.NOT_MIXED`.

    Coverage is asymptotic as eps -> 0. It assumes independent copies of a geometrically ergodic
    chain whose draws have a finite fourth moment. The estimate is not unbiased. The rule cannot
    detect a mode that no chain visits, so give the model a `start` that spreads the chains widely.

    Args:
        min_samples: the fewest draws, over all chains, at which the run may stop. The default is
            256 for each chain, and at least 8,192. If you give it, a component that has not varied
            by then counts as constant.

    Examples:
        >>> def step(key, x):
        ...     x = 1 + 0.9 * x + jax.random.normal(key)
        ...     return x, x
        >>> model, rule = mdjax.Model(step, init=100.0), mdjax.rules.steady_state()
        >>> round(float(mdjax.estimate(model, rule, jax.random.key(0), std_tol=0.05).mean))
        10
    """
    if min_samples is not None:
        min_samples = require_integer(min_samples, "min_samples", at_least=1, below=MAX_SAMPLES)
    return SteadyState(min_samples, chains=1)


class _Recent(NamedTuple):
    """Summaries of the batches in the memory, one row for each, with the latest first."""

    before: Float[Array, " batches"]  # The number of draws made before the batch.
    n: Float[Array, " batches"]
    mean: Float[Array, "batches components"]
    std: Float[Array, "batches components"]
    kurtosis: Float[Array, "batches components"]
    offsets: Float[Array, "batches chains components"]  # Each chain's mean minus the batch's.


class _Pooled(NamedTuple):
    """Some of the recent batches, pooled. `variance` and `shares` are scaled by `unit`."""

    n: Float[Array, ""]
    weights: Float[Array, " batches"]
    unit: Float[Array, " components"]
    mean: Float[Array, " components"]
    variance: Float[Array, " components"]
    kurtosis: Float[Array, " components"]
    # What each chain in each batch contributes to the error of the mean.
    shares: Float[Array, "batches chains components"]

    @staticmethod
    def of(recent: _Recent, chosen: jax.Array) -> _Pooled:
        n = jnp.where(chosen, recent.n, 0).sum()
        weights, rows = jnp.where(chosen, ratio(recent.n, n), 0), chosen[:, None]
        gaps = jnp.where(rows, recent.mean - recent.mean[0], 0)
        stds = jnp.where(rows, recent.std, 0)
        unit = jnp.maximum(stds, jnp.abs(gaps)).max(0)  # Raw squares could overflow.
        shift = (weights[:, None] * gaps).sum(0)
        gaps, variances = ratio(gaps - shift, unit), ratio(stds, unit) ** 2
        variance = (weights[:, None] * (variances + gaps**2)).sum(0)
        fourth = (weights[:, None] * variances**2 * recent.kurtosis).sum(0)
        errors = gaps[:, None] + ratio(jnp.where(rows[:, None], recent.offsets, 0), unit)
        shares = errors * (weights / errors.shape[1])[:, None, None]
        mean = recent.mean[0] + shift
        return _Pooled(n, weights, unit, mean, variance, ratio(fourth, variance**2), shares)

    def scores(self, spans: int) -> tuple[jax.Array, jax.Array]:
        """Cut each chain into `spans` blocks, and return their scores and their number.

        A score is the deviation of a block's mean, weighted so that the squared scores add up to
        the variance of the blocks' means.
        """
        span = (spans * (jnp.cumsum(self.weights) - self.weights / 2)).astype(np.int32)
        inside = (jnp.arange(spans)[:, None] == span).astype(self.weights.dtype)
        sizes, chains = (inside * self.weights).sum(1), self.shares.shape[1]
        sums = jnp.tensordot(inside, self.shares, 1, precision="highest")
        return ratio(sums, jnp.sqrt(sizes / chains)[:, None, None]), (sizes > 0).sum() * chains

    def squared_error(self, spans: int) -> jax.Array:
        """Return the squared standard error of the mean.

        Short spans of one chain may be correlated, so a positive covariance between neighbouring
        spans is added.
        """
        scores, blocks = self.scores(spans)
        neighbours = jnp.maximum((scores[1:] * scores[:-1]).sum((0, 1)), 0)
        return ratio((scores**2).sum((0, 1)) + 2 * neighbours, blocks - 1)

    def r_hat(self) -> jax.Array:
        """Return Gelman and Rubin's R-hat, with each chain split in two."""
        halves, blocks = self.scores(2)
        between = (halves**2).sum((0, 1))
        within = jnp.maximum(self.variance - between, 0)
        excess = between * ratio(blocks, blocks - 1) / within
        return jnp.sqrt(1 - blocks / self.n + jnp.where(between > 0, excess, blocks / self.n))


@dataclasses.dataclass(frozen=True, repr=False)
class SteadyState(Rule):
    min_samples: int | None
    chains: int
    # The number of the draw's own components. Any after them belong to a statistic. None means that
    # all are the draw's own.
    drawn_components: int | None = None

    def __repr__(self) -> str:
        return f"steady_state({f'min_samples={self.min_samples}' if self.min_samples else ''})"

    @functools.cached_property
    def batches(self) -> Batches:
        first, parts = max(_BLOCKS // self.chains, 8), _parts(self.chains)
        return cached_batches(SideBySide(self.chains, first, parts))

    @property
    def traits(self) -> Traits:
        takes = "rtol", "std_tol", "statistic"
        return Traits(self.batches, Final.NONE, takes, compares_chains=True, default_chains=64)

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        drawn_components = problem.draw.size if problem.draw else None
        return SteadyState(self.min_samples, problem.chains, drawn_components), UserCode()

    def start(self, cells: int, components: int) -> np.ndarray:
        # This many batches cover all but the first 2% of the run.
        shape = 4 * _parts(self.chains), _SUMMARIES + self.chains, components
        return np.zeros(shape, float_dtype())

    def observe(self, memory: jax.Array, batch: Batch, target: Target) -> jax.Array:
        m = batch.moments
        sums = jnp.zeros((1, len(m.mean))) if batch.chain_sums is None else batch.chain_sums
        offsets = ratio(sums - sums.mean(0), m.n[0] / self.chains)
        latest = jnp.concatenate([jnp.stack([m.n, m.mean, m.std, m.kurtosis]), offsets])
        return jnp.concatenate([latest[None], memory[:-1]])

    def decide(self, memory: jax.Array, batch: Batch, target: Target) -> Decision:
        spans, drawn = -(-_BLOCKS // self.chains), self.batches.drawn(batch.t)
        earlier = jnp.maximum(batch.t - 1 - np.arange(len(memory), dtype=np.int32), 0)
        n, *summaries = jnp.unstack(memory[:, :_SUMMARIES], axis=1)
        before = self.batches.drawn(earlier)
        recent = _Recent(before, n[:, 0], *summaries, memory[:, _SUMMARIES:])  # type: ignore[call-arg]

        late = (before >= drawn / 2) | (np.arange(len(memory)) == 0)
        # A drift too small for the test to detect is still a bias. So the burn-in is doubled, which
        # squares what is left of an exponential decay.
        burn_in = jnp.maximum(2 * _end_of_drift(recent, late, spans), _LEAST_BURN_IN * drawn)
        used = (recent.n > 0) & (late | (before >= burn_in))
        window, dropped = _Pooled.of(recent, used), batch.t - used.sum(dtype=np.int32)

        scores, blocks = window.scores(spans)
        squared_error, r_hat = window.squared_error(spans), window.r_hat()
        std, error = (window.unit * jnp.sqrt(x) for x in (window.variance, squared_error))
        scores = scores.reshape(-1, len(std))
        half_width = error * spread_half_width(scores, blocks, target.z)
        ess = jnp.where(std > 0, window.variance / squared_error, window.n)

        unvaried = (std == 0) & ~target.constant
        frozen = unvaried & (std == 0).all() & (self.min_samples is None)
        carried = few_carry_the_variance(scores, blocks) & target.judged
        # Among many components, as in a histogram, some always have only a few visits. Such a
        # component delays the stop only for a limited time, unless no other component passes.
        is_alone = (carried | (std == 0) | ~target.judged).all()
        is_idle = self._is_idle(recent, drawn, frozen.any(), target)
        stuck = (
            frozen
            | is_idle
            | (carried & (is_alone | (drawn < target.wait_for_rare_events)))
            | has_stuck(recent.mean, recent.std, recent.offsets)
            | (jnp.minimum(ess, window.n) < _BLOCK_LENGTH * jnp.maximum(blocks, _BLOCKS))
            | (r_hat > _LARGEST_R_HAT)
        )
        unmixed = stuck | (burn_in > _MOST_BURN_IN * drawn)
        least = float(_LEAST_LENGTH * max(self.chains, _BLOCKS))
        least_pilot = target.least_draws(self.min_samples, least, std)
        tolerance = target.tolerance(window.mean, half_width, std)
        growth = jnp.maximum((half_width / tolerance) ** 2, 1)
        burnt = self.batches.drawn(dropped) / self.chains
        moments = Moments.like(window.n, window.mean, std, window.kurtosis)
        patience = jnp.where(is_idle, 0, jnp.where(stuck.any(), _PATIENCE, np.inf))
        cause = Flag.NEVER_MOVED.bits(is_idle)
        return Decision(
            stop=(half_width <= tolerance) & (tolerance > 0) & ~unmixed & (drawn >= least_pilot),
            half_width=half_width,
            std=std,
            n_needed=jnp.maximum(drawn * growth * (9 / 8), least_pilot),
            mean=window.mean,
            flags=Flag.FEW_EXTREMES.bits(carried),
            pool=Pool(moments, dropped, Mixing(burnt, ess, r_hat)),
            obstacle=Obstacle(status_where(unmixed, Status.NOT_MIXED), patience, cause),
        )

    def _is_idle(
        self, recent: _Recent, drawn: jax.Array, are_all_equal: jax.Array, target: Target
    ) -> jax.Array:
        """Return whether chains have stayed at their starts for so long that the run should end."""
        own, is_drawn = np.s_[..., : self.drawn_components], recent.n > 0
        mean, is_early = recent.mean[own], recent.before <= drawn / 8
        resting = never_moved(mean, recent.offsets[own], is_drawn, is_early) * (self.chains > 1)
        # Draws that are all 0 or all 1 may indicate a rare event that has not occurred yet.
        is_a_place = ((mean[0] != 0) & (mean[0] != 1) & ~target.constant[own]).any()
        at_one_start = are_all_equal & is_a_place & (drawn >= _RAREST_MOVE)
        is_idle = at_one_start | (resting * drawn >= _IDLE_DRAWS * self.chains)
        return is_idle & (drawn >= float(self.min_samples or 0))


def _parts(chains: int) -> int:
    """Return k such that each batch adds 1/k to the run.

    Spans are made of whole batches, so a few chains with many spans each need smaller batches.
    """
    return 8 if chains >= 8 else _BLOCKS


def _end_of_drift(recent: _Recent, late: jax.Array, spans: int) -> jax.Array:
    """Return the number of draws after which the chains show no more drift.

    This is the earliest time after which no interval in the first half of the run differs
    significantly from the second half.
    """
    window, chains = _Pooled.of(recent, late), recent.offsets.shape[1]
    early = ~late & (recent.n > 0)
    sizes = jnp.where(early, recent.n, 0)
    # The sum runs from the latest batch backward, so that huge values at the start do not cost the
    # later sums their precision.
    excess = jnp.cumsum(sizes[:, None] * jnp.where(early[:, None], recent.mean - window.mean, 0), 0)
    # The barrier keeps XLA from summing again for every pair of times.
    every = np.s_[:: max(len(sizes) // _BLOCKS, 1)]
    excess, times, squared_error = lax.optimization_barrier(
        (excess[::-1][every], jnp.cumsum(sizes)[::-1][every], window.squared_error(spans))
    )
    lengths = (times[:, None] - times)[..., None]
    # The last term allows for the two ends of an interval, where correlations are cut off.
    variance = lengths * (window.n + lengths) * squared_error + chains * window.variance
    limit = host_two_sided_z(_FALSE_DRIFT / len(window.mean)) * window.unit * jnp.sqrt(variance)
    calm = ((lengths <= 0) | (jnp.abs(excess[:, None] - excess) <= limit)).all((1, 2))
    return jnp.min(recent.before[::-1][every], where=calm, initial=jnp.inf)
