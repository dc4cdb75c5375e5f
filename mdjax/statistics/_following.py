"""The histograms that quantiles and expected shortfalls both keep, one round each quantile.

The *guess* is the current estimate of the quantile, which stays fixed during a batch.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Number, PyTree
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype
from mdjax.rules._batches import Batches
from mdjax.rules._protocol import Batch, Decision, Extra, Target
from mdjax.statistics._part import FIRST_ESTIMATE, REFERENCE_Z, Look, Part
from mdjax.statistics._sketch import BINS, Bins, Level, Sketch
from mdjax.statistics._tracker import Seen, Tracker


@dataclasses.dataclass(frozen=True)
class Counted(Extra):
    """Extra components whose source draws are also counted in one histogram for each value."""

    sources: tuple[int, ...] = ()  # For each value, the component of the draw that it describes.
    levels: tuple[float, ...] = ()
    weighted: bool = False  # Whether each draw is weighted by its last component.

    has_offset: ClassVar[bool] = False

    @property
    def is_weighted(self) -> bool:
        return self.weighted

    @property
    def tables(self) -> tuple[int, int]:
        return self.size, BINS

    def any_coefficients(self) -> Bins:
        return Bins(*np.ones((3 + self.has_offset, self.size), float_dtype()))

    def locate(self, bins: Bins, draws: Array) -> Array:
        return bins.bin_of(self.of(draws))

    def tails(self, bins: Bins) -> list[tuple[float, Array]]:
        """Return the probability of each tail, negated for an upper tail, and its guess."""
        return [(p - 1 if p > 0.5 else p, bins.guess[i]) for i, p in enumerate(self.levels)]

    def of(self, draws: Array) -> Array:
        return draws if len(draws) == 1 else draws[np.array(self.sources)]

    def levels_for(self, draws: Array) -> np.ndarray:
        """Return the levels p, shaped to broadcast against `draws`."""
        return np.reshape(self.levels, (-1, *[1] * (draws.ndim - 1)))

    def above(self, draws: Array) -> np.ndarray:
        return (1 - self.levels_for(draws)).astype(draws.dtype)


@dataclasses.dataclass(frozen=True)
class Following(Part):
    """A part that keeps a histogram round each of its quantiles."""

    extra: Counted

    @property
    def level(self) -> Level:
        return Level.of(self.extra.levels)

    def range_of(self, batch: Batch) -> tuple[Array, Array]:
        sources = np.array(self.extra.sources)
        return batch.moments.low[sources], batch.moments.high[sources]


class Sketched(Following):
    """A part for independent draws, each of which counts as one."""

    def start(self) -> PyTree:
        return Sketch.empty(self.extra.size)

    def coefficients(self, memory: PyTree) -> Bins:
        return jax.vmap(Sketch.next_bins)(memory, self.level)

    def unready(self, memory: PyTree) -> Bool[Array, " values"]:
        return memory.counts.sum(-1) == 0

    def observe(self, memory: PyTree, batch: Batch, look: Look, target: Target) -> PyTree:
        ready, (low, high) = memory.drawn > 0, self.range_of(batch)
        focused = jax.vmap(Sketch.refocused)(memory, self.level)
        return Sketch(
            first=jnp.where(ready, focused.first, 0),
            width=jnp.where(ready, focused.width, 0),
            counts=jnp.where(ready[:, None], focused.counts + batch.counts, 0),
            low=jnp.minimum(memory.low, low),
            high=jnp.maximum(memory.high, high),
            drawn=memory.drawn + batch.moments.n[0],
        )


@dataclasses.dataclass(frozen=True)
class Tracked(Following):
    """A part for dependent or weighted draws, whose counts a `Tracker` rescales."""

    batches: Batches

    # The largest number of independent draws that one unweighted draw may count as.
    most_worth: ClassVar[float] = np.inf

    def start(self) -> Tracker:
        return Tracker.empty(self.extra.size)

    def coefficients(self, memory: Tracker) -> Bins:
        return memory.bins if self.extra.has_offset else memory.bins._replace(offset=None)

    def unready(self, memory: Tracker) -> Bool[Array, " values"]:
        return memory.counted == 0

    def observe(self, memory: Tracker, batch: Batch, look: Look, target: Target) -> Tracker:
        decision, moments, before = look(), batch.moments, self.batches.drawn(batch.t - 1)
        dropped = self.batches.drawn(jnp.asarray(decision.pool.dropped if decision.pool else 0))
        # Judge by the latest batch alone, since the proposal keeps improving.
        if self.extra.weighted:
            precision = ratio(self.in_the_tail(memory, batch), self.own(moments.std)) ** 2
            # That precision describes the tail beyond the guess. It is discounted as far as the
            # probability of that tail differs from the one that was asked for.
            share = jax.vmap(Tracker.beyond_guess)(memory, self.level, batch.counts)
            tail = self.level.tail
            share /= moments.n[0]
            worth = precision * (1 - tail) * jnp.minimum(ratio(1, share), share / tail / tail)
        else:
            error = self.own(decision.half_width)[0] / REFERENCE_Z
            effective = ratio(self.own(decision.std), error) ** 2
            worth = jnp.minimum(effective / (before + moments.n[0] - dropped), self.most_worth)
        seen = Seen(batch.counts, *self.range_of(batch), jnp.where(self.unready(memory), 0, worth))
        after = jax.vmap(Tracker.after, (0, 0, 0, None, None, None))
        return after(memory, self.level, seen, before, moments.n[0], dropped)

    @abc.abstractmethod
    def in_the_tail(self, memory: Tracker, batch: Batch) -> Float[Array, " values"]:
        """Return what the draws beyond the guess add to the means of the part's components."""

    def retarget(self, memory: Tracker, batch: Batch, target: Target) -> Target:
        constant = target.constant[np.array(self.extra.sources)]
        return target._replace(constant=self.placed(constant, target.constant))

    def decide(self, memory: Tracker, decision: Decision, batch: Batch, target: Target) -> Decision:
        is_ready: Number = batch.t >= FIRST_ESTIMATE
        return decision._replace(stop=decision.stop & is_ready)
