"""A rule with a finite-sample guarantee, given a bound on the variance.

Each draw gets a weight, its *bet*, that depends only on earlier draws, and the estimate is the
weighted mean. A martingale inequality that is quadratic in the error confines that error to a
*near* interval or a *far* region, and a second inequality rules out the far region. If the variance
rises suddenly, the sums start again in a new *round*, with its own share of delta.
docs/methods/rules.md has the proof.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.moments import Moments, difference, merge, ratio
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag, contradicts
from mdjax._status import Status, status_where
from mdjax.rules._batches import Batches, cached_batches, steady_growth
from mdjax.rules._bounds import Bounds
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

# The guarantee holds whatever values these constants have.
_FIRST_ROUND = 0.98  # The share of delta that the first round uses.
_FAR_REGION = 0.01  # The share of a round's delta that is spent on ruling out the far region.
# This factor caps the bets. At 3, the second inequality's bound would grow as fast as the far
# region recedes, and so would never rule it out.
_BOLDEST = 1.5
_HARMLESS_RATIO = 1.1  # A sample variance up to this multiple of the declared one is not flagged.


def known_variance(bound: PyTree = None) -> Rule:
    """Stop with a finite-sample guarantee, given a bound on the variance of each draw.

    The draws may be unbounded. The guarantee holds at every sample size, and assumes only that,
    given the past, every draw has the same mean and a variance within the bound. The rule takes
    about twice the draws of `planned()`. The estimate is a weighted mean of the draws, and stopping
    biases it slightly. If the draws vary more than the bound allows, the result has the
    `variance_mismatch` diagnostic.

    Args:
        bound: an upper bound on Var(draw | past). Give one number, or an array or tree with one for
            each component. By default the rule uses the model's `conditional_variance`, which then
            need only be an upper bound.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.known_variance(1.0)
        >>> print(mdjax.estimate(model, rule, jax.random.key(0), eps=0.1).ok)
        True
    """
    given = None if bound is None else Bounds.read(bound, "bound", at_least=0)
    numbers = None if given is None else given.numbers
    return KnownVariance(numbers, cached_batches(steady_growth), isinstance(bound, Mapping), given)


class Round(NamedTuple):
    """The sums over the draws of the current round, with one row for each cell."""

    number: Float[Array, "cells components"]
    bets: Float[Array, "cells components"]
    # The sum of the squared bets, divided by `bets` squared so that it cannot overflow.
    squared_bets: Float[Array, "cells components"]
    offset: Float[Array, "cells components"]  # The bet-weighted mean minus the plain mean.
    # The mean weighted by the squared bets, minus the plain mean.
    second_offset: Float[Array, "cells components"]
    # The sum of bet² (draw - m)², where m is the mean weighted by the squared bets.
    scatter: Float[Array, "cells components"]
    variance: Float[Array, "cells components"]  # The sum of bet² times the declared variance.


class KnownVarianceMemory(NamedTuple):
    past: Moments  # All draws so far. Its `conditional` row averages the model's declared variance.
    round: Round


@dataclasses.dataclass(frozen=True, repr=False)
class KnownVariance(Rule):
    bound: tuple[float, ...] | None
    batches: Batches
    in_dicts: bool = dataclasses.field(compare=False)  # Whether the user gave a dict of bounds.
    given: Bounds | None  # The user's bounds, until `bind` matches them to the draw's components.

    def __repr__(self) -> str:
        bound = self.bound or ()
        return f"known_variance({list(bound) if len(bound) > 1 else ''.join(map(str, bound))})"

    @property
    def traits(self) -> Traits:
        needs = ("conditional_variance",) if self.bound is None else ()
        return Traits(self.batches, Final.NONE, needs=needs, assumes_many_draws=False)

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        if self.given is None or problem.draw is None:
            return self, UserCode()
        bound = self.given.for_draw(problem.draw)
        return dataclasses.replace(self, bound=bound, given=None), UserCode()

    def start(self, cells: int, components: int) -> KnownVarianceMemory:
        zeros = np.zeros((cells, components), float_dtype())
        return KnownVarianceMemory(
            Moments.empty(components), Round._make([zeros] * len(Round._fields))
        )

    def observe(
        self, memory: KnownVarianceMemory, batch: Batch, target: Target
    ) -> KnownVarianceMemory:
        past, new, old = memory.past, batch.moments, memory.round
        pooled = merge(past, new)

        # The bet, and whether to begin a new round, depend on the past alone.
        goal, std = self._goal(past, target), self._declared_std(past)
        # Begin a new round if a sudden rise in the variance has cost more than a fresh start would.
        fresh = 2 * jnp.log(2 / _delta_of(old.number + 1, target))
        lost = _penalty(old, target) - goal * old.bets > fresh
        old = Round(old.number + lost, *(jnp.where(lost, 0, total) for total in old[1:]))
        # The cap on the bet makes sure that the far region can be ruled out.
        largest = jnp.sqrt(_BOLDEST * _far_margin(_delta_of(old.number, target))[1]) / std
        known = (past.n > 0) | (self.bound is not None)
        bet = jnp.minimum(1 / (goal + std * ratio(std, goal)), largest)
        bet = jnp.where(known & (goal > 0), bet, 0)

        bets, gap = old.bets + bet * new.n, difference(new, pooled)
        earlier, latest = ratio(old.bets, bets), ratio(bet * new.n, bets)
        weights = old.squared_bets * earlier**2, latest**2 / new.n
        share = ratio(weights[1], sum(weights))
        first, second = (x + difference(past, pooled) for x in (old.offset, old.second_offset))
        first, second = (jnp.where(old.bets > 0, x, gap) for x in (first, second))
        between = new.n * (1 - share) * (bet * (gap - second)) ** 2
        scatter = (new.n - 1) * (bet * new.std) ** 2 + between
        round_ = Round(
            number=old.number,
            bets=bets,
            squared_bets=weights[0] + weights[1],
            offset=first + latest * (gap - first),
            second_offset=second + share * (gap - second),
            scatter=old.scatter + scatter,
            variance=old.variance + new.n * (bet * self._declared_std(new)) ** 2,
        )
        return KnownVarianceMemory(pooled, round_)

    def decide(self, memory: KnownVarianceMemory, batch: Batch, target: Target) -> Decision:
        past, r = memory
        delta, penalty = _delta_of(r.number, target), _penalty(r, target)
        # With x = bets * |error|, the first inequality is x <= penalty + curve * (x + apart)**2. So
        # x is either below the root `near` or above the root `far`.
        curve, apart = r.squared_bets / 6, r.bets * jnp.abs(r.offset - r.second_offset)
        root = jnp.sqrt(1 - 4 * curve * (penalty + apart))
        near, far = 2 * (penalty + apart) / (1 + root) - apart, (1 + root) / (2 * curve) - apart
        scale, margin = _far_margin(delta)
        not_far = 2 * (scale + r.variance) / margin < far
        half_width = jnp.where((r.bets > 0) & not_far, near / r.bets, jnp.inf)

        mean, std = past.mean + r.offset, self._declared_std(past)
        goal = target.tolerance(mean, 0.0)
        lacking = jnp.maximum(penalty - goal * r.bets, 0) * 2 * (1 + (std / goal) ** 2)
        contradicted = contradicts(past, std, harmless=_HARMLESS_RATIO)
        return Decision(
            stop=half_width <= target.tolerance(mean, half_width),
            half_width=half_width,
            std=past.std,
            # The factor 9/8 allows for running on to the end of a batch.
            n_needed=jnp.maximum(past.n + lacking, scale / margin) * (9 / 8),
            pool=Pool(past),
            mean=mean,
            flags=Flag.VARIANCE_MISMATCH.bits(contradicted) | Flag.DECLARED.bits(contradicted),
            failure=status_where(~jnp.isfinite(std), Status.INVALID_VARIANCE),
        )

    def _declared_std(self, moments: Moments) -> jax.Array:
        if self.bound is None:
            return moments.conditional_std
        return jnp.asarray(np.sqrt(self.bound).astype(float_dtype()))

    def _goal(self, past: Moments, target: Target) -> jax.Array:
        """Return the tolerance that the run is expected to end with, which sets the bet."""
        return target.tolerance(past.mean, -ratio(past.std, jnp.sqrt(past.n)))


def _delta_of(number: jax.Array, target: Target) -> jax.Array:
    """Return the part of delta that belongs to this round, counting rounds from 0."""
    later = (1 - _FIRST_ROUND) * ratio(1.0, number * (number + 1))
    return target.delta * jnp.where(number == 0, _FIRST_ROUND, later)


def _far_margin(delta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return W and m of the second inequality, bets * |error| <= 2 (W + variance) / m."""
    scale = 2 * jnp.log(2 / delta)
    return scale, jnp.sqrt(scale * _FAR_REGION * delta)


def _penalty(r: Round, target: Target) -> jax.Array:
    threshold = jnp.log(2 / ((1 - _FAR_REGION) * _delta_of(r.number, target)))
    return threshold + (r.scatter + 2 * r.variance) / 6
