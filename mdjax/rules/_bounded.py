"""The predictable plug-in empirical Bernstein bound of Waudby-Smith and Ramdas.

Each draw gets a weight, its *bet*, that depends only on earlier draws, and the estimate is the
weighted mean. For draws scaled to [0, 1], the half-width is log(2 / delta) plus a *penalty* for
their squared deviations, divided by the sum of the bets.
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

_LARGEST_BET = 0.75  # The penalty grows without bound as a bet nears 1.


def bounded(low: PyTree, high: PyTree) -> Rule:
    """Stop with a finite-sample guarantee, for draws that lie in [low, high].

    The guarantee holds at every sample size. It assumes only the bounds, and that every draw has
    the same mean given the past. The estimate is a weighted mean of all draws, and stopping biases
    it slightly. A draw outside the bounds ends the run with `Status.OUT_OF_BOUNDS`.

    Args:
        low: the lower bound. Give one number, or an array or tree with one for each component of a
            draw. Any names, such as the keys of a dict, must match those of the draw.
        high: the upper bound, in any of the same forms.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.bounded(0, 1)
        >>> print(f"{mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).mean:.1f}")
        0.5
    """
    lows, highs = given = Bounds.read(low, "low"), Bounds.read(high, "high")
    if lows.places == highs.places or not (lows.is_named or highs.is_named):
        _require_order(lows.numbers, highs.numbers)
    in_dicts = isinstance(low, Mapping) or isinstance(high, Mapping)
    return Bounded(lows.numbers, highs.numbers, cached_batches(steady_growth), in_dicts, given)


def _require_order(low: tuple[float, ...], high: tuple[float, ...]) -> None:
    if len(low) != len(high) and 1 not in (len(low), len(high)):
        raise ValueError(f"low has {len(low)} entries and high has {len(high)}; make them match.")
    if not np.all(np.less(low, high)):
        raise ValueError(f"low must be below high; got low={list(low)} and high={list(high)}.")


class BoundedMemory(NamedTuple):
    past: Moments
    bets: Float[Array, "cells components"]  # The sum of the bets over all draws.
    # The bet-weighted mean minus the plain mean. Storing the difference keeps its precision when
    # the mean is large.
    offset: Float[Array, "cells components"]
    penalty: Float[Array, "cells components"]


@dataclasses.dataclass(frozen=True, repr=False)
class Bounded(Rule):
    low: tuple[float, ...]
    high: tuple[float, ...]
    batches: Batches
    in_dicts: bool = dataclasses.field(compare=False)  # Whether the user gave a dict of bounds.
    given: tuple[Bounds, Bounds] | None  # The user's bounds, until `bind` matches them to a draw.

    @property
    def traits(self) -> Traits:
        return Traits(self.batches, Final.NONE, assumes_many_draws=False)

    def __repr__(self) -> str:
        low, high = (x[0] if len(x) == 1 else list(x) for x in (self.low, self.high))
        return f"bounded({low}, {high})"

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        if problem.draw is None:
            return self, UserCode()
        low, high = (bounds.for_draw(problem.draw) for bounds in self.given or ())
        _require_order(low, high)
        return dataclasses.replace(self, low=low, high=high, given=None), UserCode()

    def start(self, cells: int, components: int) -> BoundedMemory:
        zeros = np.zeros((cells, components), float_dtype())
        return BoundedMemory(Moments.empty(components), zeros, zeros, zeros)

    def observe(self, memory: BoundedMemory, batch: Batch, target: Target) -> BoundedMemory:
        low, high = self._bounds()
        past, new, width = memory.past, batch.moments, high - low

        # The bet and the centre must depend on earlier batches alone.
        centre = jnp.where(past.n > 0, past.mean, low + width / 2)
        bet = _bet(target.tolerance(centre, 0.0) / width, past, width)

        squares = (new.n - 1) * (new.std / width) ** 2 + new.n * ((new.mean - centre) / width) ** 2
        pooled = merge(past, new)
        bets = memory.bets + bet * new.n
        offset = memory.offset + difference(past, pooled)
        offset += ratio(bet * new.n, bets) * (difference(new, pooled) - offset)
        offset = jnp.where(past.n > 0, offset, 0)
        return BoundedMemory(pooled, bets, offset, memory.penalty + squares * _psi(bet))

    def decide(self, memory: BoundedMemory, batch: Batch, target: Target) -> Decision:
        low, high = self._bounds()
        past = memory.past
        mean = past.mean + memory.offset
        half_width = (high - low) * ((jnp.log(2 / target.delta) + memory.penalty) / memory.bets)
        # The run can stop once goal * bets exceeds the penalty by log(2 / delta). For the forecast,
        # `gain` is the average progress of one more draw, and `lacking` is the progress still
        # needed.
        goal = target.tolerance(mean, 0.0) / (high - low)
        bet = _bet(goal, past, high - low)
        gain = goal * bet - (past.std / (high - low)) ** 2 * _psi(bet)
        lacking = jnp.maximum(half_width / (high - low) - goal, 0) * memory.bets
        return Decision(
            stop=half_width <= target.tolerance(mean, half_width),
            half_width=half_width,
            std=past.std,
            # The factor 9/8 allows for running on to the end of a batch.
            n_needed=(past.n + lacking / gain) * (9 / 8),
            pool=Pool(past),
            mean=mean,
            failure=status_where((past.low < low) | (past.high > high), Status.OUT_OF_BOUNDS),
        )

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.low, float_dtype()), np.asarray(self.high, float_dtype())


def _bet(goal: jax.Array, past: Moments, width: Array) -> jax.Array:
    """Return the bet for a tolerance of `goal`, which is in units of the range `width`.

    The variance includes one imagined draw of variance 1/4, the most that [0, 1] allows.
    """
    variance = (0.25 + past.n * (past.std / width) ** 2) / (past.n + 1)
    return jnp.minimum(goal / (variance + goal), _LARGEST_BET)


def _psi(bet: jax.Array) -> jax.Array:
    """Return -log(1 - bet) - bet, or a tight upper bound for small bets, where that cancels."""
    return jnp.where(bet < 0.01, bet**2 / 2 + bet**3 / (3 * (1 - bet)), -jnp.log1p(-bet) - bet)
