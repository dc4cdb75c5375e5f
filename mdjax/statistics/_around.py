"""Statistics are served by a rule of their own, built round the one that the user chose.

Each appends one component to a draw for each number in its value. The inner rule bounds the means
of those, and in a result they give way to the values.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, PyTree
from mdjax._base.moments import Moments
from mdjax._base.trees import array_module
from mdjax.rules._protocol import Answer, Batch, Decision, Rule, Target, View
from mdjax.statistics._part import REFERENCE_Z, Part
from mdjax.statistics._smooth import Smooth

_INHERITED = ("batches", "default_chains", "final")
_REFERENCE_DELTA = 0.05


@dataclasses.dataclass(frozen=True)
class _Joined(View):
    views: tuple[View, ...]

    @property
    def is_weighted(self) -> bool:
        return any(view.is_weighted for view in self.views)

    @property
    def tables(self) -> tuple[int, int]:
        shapes = [view.tables for view in self.views]
        return sum(count for count, _ in shapes), max(bins for _, bins in shapes)

    def any_lens(self) -> PyTree:
        return tuple(view.any_lens() for view in self.views)

    def derive(self, lens: PyTree, draws: Array) -> Array:
        pairs = zip(self.views, lens, strict=True)
        return _join([view.derive(own, draws) for view, own in pairs])

    def locate(self, lens: PyTree, draws: Array) -> Array:
        pairs = zip(self.views, lens, strict=True)
        return _join([view.locate(own, draws) for view, own in pairs if view.tables[0]])

    def tails(self, lens: PyTree) -> list[tuple[float, Array]]:
        return [x for view, own in zip(self.views, lens, strict=True) for x in view.tails(own)]


class AroundMemory(NamedTuple):
    inner: PyTree
    parts: tuple[PyTree, ...]


@dataclasses.dataclass(frozen=True, repr=False)
class Around(Rule):
    inner: Rule
    parts: tuple[Part, ...]

    def __post_init__(self) -> None:
        views = tuple(part.view for part in self.parts)
        object.__setattr__(self, "view", _Joined(sum(view.size for view in views), views))
        for name in _INHERITED:
            object.__setattr__(self, name, getattr(self.inner, name))

    def __repr__(self) -> str:
        return repr(self.inner)

    def start(self, cells: int, components: int) -> AroundMemory:
        parts = tuple(part.start() for part in self.parts)
        return AroundMemory(self.inner.start(cells, components), parts)

    def lens(self, memory: AroundMemory) -> PyTree:
        return tuple(part.lens(own) for part, own in zip(self.parts, memory.parts, strict=True))

    def observe(self, memory: AroundMemory, batch: Batch, target: Target) -> AroundMemory:
        each = [*self._each(memory, batch, target)]
        blind = _join([part.blind(own) for part, own, *_ in each])
        inner = self.inner.observe(memory.inner, _without(batch, blind), target)
        look = functools.cache(lambda: self.inner.decide(inner, batch, _reference(target)))
        parts = tuple(part.observe(own, seen, look, asked) for part, own, seen, asked in each)
        for part, own in zip(self.parts, parts, strict=True):
            if isinstance(part, Smooth):
                inner = self.inner.project(inner, own.tangent.gradient, part.columns)
        return AroundMemory(inner, parts)

    def decide(self, memory: AroundMemory, batch: Batch, target: Target) -> Decision:
        each = [*self._each(memory, batch, target)]
        for part, own, seen, _ in each:
            target = part.retarget(own, seen, target)
        decision = self.inner.decide(memory.inner, batch, target)
        for part, own, seen, asked in each:
            decision = part.decide(own, decision, seen, asked)
        return decision

    def conclude(
        self, memory: AroundMemory, final: Batch, half_width: Array, target: Target
    ) -> Answer:
        each = [*self._each(memory, final, target)]
        for part, own, *_ in each:
            final = part.restate(own, final)
        answer = self.inner.conclude(memory.inner, final, half_width, target)
        for part, own, seen, asked in each:
            answer = part.conclude(own, answer, seen, asked)
        return answer._replace(moments=final.moments)

    def _each(
        self, memory: AroundMemory, batch: Batch, target: Target
    ) -> Iterator[tuple[Part, PyTree, Batch, Target]]:
        """Each part with its memory, its counts and its numbers."""
        end = 0
        for part, own, numbers in zip(self.parts, memory.parts, target.numbers, strict=True):
            start, end = end, end + part.view.tables[0]
            counts = None if batch.counts is None else batch.counts[start:end]
            yield part, own, batch._replace(counts=counts), target._replace(numbers=numbers)


def _join(arrays: list[Array]) -> Array:
    return array_module(arrays).concatenate(arrays) if len(arrays) > 1 else arrays[0]


def _without(batch: Batch, blind: Bool[Array, " values"]) -> Batch:
    """With no draws in these appended components."""
    table, sums = batch.moments.table, batch.chain_sums
    unseen = jnp.pad(blind, (table.shape[-1] - len(blind), 0))
    table, sums = jax.tree.map(lambda x: jnp.where(unseen, 0, x), (table, sums))
    return batch._replace(moments=Moments(table), chain_sums=sums)


def _reference(target: Target) -> Target:
    """Of one cell, which is the same whatever was asked."""
    eps, ones = jnp.where(target.judged[:1], 1, target.eps[:1]), np.ones((1, 1), target.z.dtype)
    none = np.zeros(eps.shape, eps.dtype)
    return target._replace(
        eps=eps, rtol=none, std_tol=none, delta=_REFERENCE_DELTA * ones, z=REFERENCE_Z * ones
    )
