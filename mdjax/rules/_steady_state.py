"""The mean of an ergodic chain, judged by how far whole chains differ."""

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

# docs/methods/mcmc.md explains these.
_BLOCKS = 32  # Fewer chains than this are cut into spans of time.
_BLOCK_LENGTH = 20  # autocorrelation times, at least
_LARGEST_R_HAT = 1.05  # what halves of such a block give
_LEAST_BURN_IN, _MOST_BURN_IN = 1 / 16, 1 / 4  # of the run
_FALSE_DRIFT = 0.01
_LEAST_LENGTH = 256  # draws in each block, so that a slow part can show
_PATIENCE = 2.0**26  # draws of 64 chains, after which unmixed ones are given up
_IDLE_DRAWS = 2.0**15  # of chains that have never moved, after which the run is given up
_RAREST_MOVE = 2.0**19  # The same, if all rest at one start. An event of 1 in 10⁵ shows by then.
_SUMMARIES = 4  # rows of the memory before those of the chains


def steady_state(*, min_samples: int | None = None) -> Rule:
    """For MCMC and steady-state simulations: drop a burn-in, and stop on the chains' spread.

    It runs 64 chains unless told otherwise. Coverage is asymptotic as eps -> 0, for independent
    copies of a geometrically ergodic chain whose draws have a finite fourth moment. The estimate
    is not unbiased. It goes on while chains disagree, drift or stick, or a few carry the variance,
    and may end in `Status.NOT_MIXED`. A mode that no chain visits cannot be seen: give the model
    a dispersed `start`.

    Args:
        min_samples: the fewest draws, over all chains, to stop at. By default 256 for each,
            and at least 8,192. If given, a component that is still constant then counts as such.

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
    """One row for each batch that is remembered, the latest first."""

    before: Float[Array, " batches"]  # draws
    n: Float[Array, " batches"]
    mean: Float[Array, "batches components"]
    std: Float[Array, "batches components"]
    kurtosis: Float[Array, "batches components"]
    offsets: Float[Array, "batches chains components"]  # of each chain's mean from the batch's


class _Pooled(NamedTuple):
    """Some of those batches together. Variances and sums are in the unit."""

    n: Float[Array, ""]
    weights: Float[Array, " batches"]
    unit: Float[Array, " components"]
    mean: Float[Array, " components"]
    variance: Float[Array, " components"]
    kurtosis: Float[Array, " components"]
    shares: Float[Array, "batches chains components"]  # what each adds to the mean's error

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
        """Of each span of each chain, whose squares add up to their variance; and how many."""
        span = (spans * (jnp.cumsum(self.weights) - self.weights / 2)).astype(np.int32)
        inside = (jnp.arange(spans)[:, None] == span).astype(self.weights.dtype)
        sizes, chains = (inside * self.weights).sum(1), self.shares.shape[1]
        sums = jnp.tensordot(inside, self.shares, 1, precision="highest")
        return ratio(sums, jnp.sqrt(sizes / chains)[:, None, None]), (sizes > 0).sum() * chains

    def squared_error(self, spans: int) -> jax.Array:
        """Of the mean. Spans too short to be independent show in their neighbours' products."""
        scores, blocks = self.scores(spans)
        neighbours = jnp.maximum((scores[1:] * scores[:-1]).sum((0, 1)), 0)
        return ratio((scores**2).sum((0, 1)) + 2 * neighbours, blocks - 1)

    def r_hat(self) -> jax.Array:
        """Gelman and Rubin's, with each chain split in two."""
        halves, blocks = self.scores(2)
        between = (halves**2).sum((0, 1))
        within = jnp.maximum(self.variance - between, 0)
        excess = between * ratio(blocks, blocks - 1) / within
        return jnp.sqrt(1 - blocks / self.n + jnp.where(between > 0, excess, blocks / self.n))


@dataclasses.dataclass(frozen=True, repr=False)
class SteadyState(Rule):
    min_samples: int | None
    chains: int
    drawn_components: int | None = None  # Those after them are a statistic's. By default, none is.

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
        # All but the first 2% of the run.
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
        # What a test lets through is still a bias. Twice the time squares an exponential decay.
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
        # Among many components, as in a histogram, some have always had only a few visits.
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
        """Whether chains have rested at their starts for so long that waiting would be in vain."""
        own, is_drawn = np.s_[..., : self.drawn_components], recent.n > 0
        mean, is_early = recent.mean[own], recent.before <= drawn / 8
        resting = never_moved(mean, recent.offsets[own], is_drawn, is_early) * (self.chains > 1)
        # Draws that are all 0 or 1 are what a rare event gives before it occurs.
        is_a_place = ((mean[0] != 0) & (mean[0] != 1) & ~target.constant[own]).any()
        at_one_start = are_all_equal & is_a_place & (drawn >= _RAREST_MOVE)
        is_idle = at_one_start | (resting * drawn >= _IDLE_DRAWS * self.chains)
        return is_idle & (drawn >= float(self.min_samples or 0))


def _parts(chains: int) -> int:
    """Each batch is this part of the run so far. Spans of time are made of whole batches."""
    return 8 if chains >= 8 else _BLOCKS


def _end_of_drift(recent: _Recent, late: jax.Array, spans: int) -> jax.Array:
    """The first time from which no stretch of the early half differs from the late one."""
    window, chains = _Pooled.of(recent, late), recent.offsets.shape[1]
    early = ~late & (recent.n > 0)
    sizes = jnp.where(early, recent.n, 0)
    # Summed from the latest back, so that a huge start costs the others no digits.
    excess = jnp.cumsum(sizes[:, None] * jnp.where(early[:, None], recent.mean - window.mean, 0), 0)
    # The barrier keeps XLA from summing again for every pair of times.
    every = np.s_[:: max(len(sizes) // _BLOCKS, 1)]
    excess, times, squared_error = lax.optimization_barrier(
        (excess[::-1][every], jnp.cumsum(sizes)[::-1][every], window.squared_error(spans))
    )
    lengths = (times[:, None] - times)[..., None]
    # The last term allows for the two ends of a stretch, where correlations are cut off.
    variance = lengths * (window.n + lengths) * squared_error + chains * window.variance
    limit = host_two_sided_z(_FALSE_DRIFT / len(window.mean)) * window.unit * jnp.sqrt(variance)
    calm = ((lengths <= 0) | (jnp.abs(excess[:, None] - excess) <= limit)).all((1, 2))
    return jnp.min(recent.before[::-1][every], where=calm, initial=jnp.inf)
