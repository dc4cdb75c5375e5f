"""The rule that estimates statistics, by wrapping the rule that the user chose.

Each statistic appends one component to a draw for each number in its value. The user's rule, called
the *inner rule*, bounds the means of those components. A result shows the statistics' values in
their place.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, PyTree
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments, ratio
from mdjax._base.trees import array_module
from mdjax._compiler.program import Program, fingerprint
from mdjax.rules._protocol import (
    Answer,
    Batch,
    Decision,
    Extra,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)
from mdjax.rules._replicated import ReplicatedMemory
from mdjax.statistics import _smooth, expected_shortfall, quantile
from mdjax.statistics._following import Counted, Following
from mdjax.statistics._part import FIRST_ESTIMATE, REFERENCE_Z, Part
from mdjax.statistics._quantile import OrderStatistics, Tally
from mdjax.statistics._smooth import Smooth
from mdjax.statistics._tails import Tail

_REFERENCE_DELTA = 0.05


@dataclasses.dataclass(frozen=True)
class _Joined(Extra):
    """The extra components of all parts, one after another."""

    extras: tuple[Extra, ...] = ()
    # This field is not compared, because the compiled code that makes draws does not depend on how
    # the coefficients are found.
    parts: tuple[Part, ...] = dataclasses.field(default=(), compare=False)

    @property
    def is_weighted(self) -> bool:
        return any(extra.is_weighted for extra in self.extras)

    @property
    def tables(self) -> tuple[int, int]:
        shapes = [extra.tables for extra in self.extras]
        return sum(count for count, _ in shapes), max(bins for _, bins in shapes)

    def any_coefficients(self) -> PyTree:
        return tuple(extra.any_coefficients() for extra in self.extras)

    def coefficients(self, memory: AroundMemory) -> PyTree:
        pairs = zip(self.parts, memory.parts, strict=True)
        return tuple(part.coefficients(own) for part, own in pairs)

    def derive(self, coefficients: PyTree, draws: Array) -> Array:
        pairs = zip(self.extras, coefficients, strict=True)
        return _join([extra.derive(own, draws) for extra, own in pairs])

    def locate(self, coefficients: PyTree, draws: Array) -> Array:
        pairs = zip(self.extras, coefficients, strict=True)
        return _join([extra.locate(own, draws) for extra, own in pairs if extra.tables[0]])

    def thresholds(self, coefficients: PyTree) -> jax.Array | None:
        """Return where the rarest lower tail and the rarest upper tail begin."""
        if not self.is_weighted:
            return None
        pairs = zip(self.extras, coefficients, strict=True)
        tails = [x for extra, own in pairs if isinstance(extra, Counted) for x in extra.tails(own)]
        tails.sort(key=lambda tail: abs(tail[0]))
        low = next((x for share, x in tails if share > 0), -np.inf)
        return jnp.stack([low, next((x for share, x in tails if share < 0), np.inf)])


class AroundMemory(NamedTuple):
    inner: PyTree
    parts: tuple[PyTree, ...]


@dataclasses.dataclass(frozen=True, repr=False)
class Around(Rule):
    inner: Rule
    parts: tuple[Part, ...]
    scales_tails: bool  # Whether `std_tol` applies to a quantile or a shortfall.
    # These fields only label the result, so a change in them causes no recompilation.
    answer: Layout = dataclasses.field(compare=False)
    answer_parts: tuple[Layout, ...] = dataclasses.field(compare=False)
    name: str = dataclasses.field(compare=False)

    @functools.cached_property
    def traits(self) -> Traits:
        extras = tuple(part.extra for part in self.parts)
        joined = _Joined(sum(extra.size for extra in extras), extras, self.parts)
        traits = dataclasses.replace(self.inner.traits, first_estimate=FIRST_ESTIMATE, extra=joined)
        return dataclasses.replace(
            traits, answer=self.answer, answer_name=self.name, answer_parts=self.answer_parts
        )

    def __repr__(self) -> str:
        return repr(self.inner)

    def start(self, cells: int, components: int) -> AroundMemory:
        parts = tuple(part.start() for part in self.parts)
        return AroundMemory(self.inner.start(cells, components), parts)

    def observe(self, memory: AroundMemory, batch: Batch, target: Target) -> AroundMemory:
        each = [*self._each(memory, batch, target)]
        unready = _join([part.unready(own) for part, own, *_ in each])
        inner = self.inner.observe(memory.inner, _without(batch, unready), target)
        look = functools.cache(lambda: self.inner.decide(inner, batch, _reference(target)))
        parts = tuple(part.observe(own, seen, look, asked) for part, own, seen, asked in each)
        for part, own in zip(self.parts, parts, strict=True):
            if isinstance(part, Smooth) and isinstance(inner, ReplicatedMemory):
                inner = inner.mapped(own.tangent.gradient, part.columns)
        return AroundMemory(inner, parts)

    def decide(self, memory: AroundMemory, batch: Batch, target: Target) -> Decision:
        deviation = None
        if self.scales_tails:
            target, deviation = self._with_absolute_tolerances(memory, batch, target)
        each = [*self._each(memory, batch, target)]
        for part, own, seen, _ in each:
            target = part.retarget(own, seen, target)
        decision = self.inner.decide(memory.inner, batch, target)
        for part, own, seen, asked in each:
            decision = part.decide(own, decision, seen, asked)
        # A batch's means of the extra components need not be near the statistics' values, so the
        # loop is told where those lie.
        region = decision.centre(batch), 2 * decision.half_width
        return decision._replace(region=region, deviation=deviation)

    def _with_absolute_tolerances(
        self, memory: AroundMemory, batch: Batch, target: Target
    ) -> tuple[Target, jax.Array]:
        """Turn the `std_tol` of each quantile or shortfall into an `eps`.

        `std_tol` refers to the standard deviation of the draws themselves, and not to that of the
        extra component. Return the new target, and the deviations that it rests on.
        """
        behind = self.inner.decide(memory.inner, batch, _reference(target)).behind
        seen = behind.moments if behind else batch.moments
        # The standard deviation is lowered by its standard error, because an overestimate would end
        # the run too soon.
        lowered = seen.std * jnp.exp(
            -jnp.sqrt(ratio(jnp.maximum(seen.kurtosis - 1, 0), seen.n)) / 2
        )
        deviation, eps, std_tol = batch.moments.std, target.eps, target.std_tol
        for part in self.parts:
            if isinstance(part, Following):
                own = lowered[np.array(part.extra.sources)]
                # Equal draws meet any tolerance, but no rule stops on a tolerance of 0, so it is
                # kept positive.
                share = jnp.maximum(part.own(std_tol) * own, np.finfo(own.dtype).tiny)
                eps = jnp.maximum(eps, part.placed(share * (part.own(std_tol) > 0)))
                std_tol = part.placed(np.zeros(len(own), own.dtype), std_tol)
                deviation = part.placed(own, deviation)
        return target._replace(eps=eps, std_tol=std_tol), deviation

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
        """Yield each part with its memory, and a batch and target cut to its counts and arrays."""
        end = 0
        for part, own, numbers in zip(self.parts, memory.parts, target.numbers, strict=True):
            start, end = end, end + part.extra.tables[0]
            counts = None if batch.counts is None else batch.counts[start:end]
            yield part, own, batch._replace(counts=counts), target._replace(numbers=numbers)


def _join(arrays: list[Array]) -> Array:
    return array_module(arrays).concatenate(arrays) if len(arrays) > 1 else arrays[0]


def _without(batch: Batch, unready: Bool[Array, " values"]) -> Batch:
    """Return the batch with the `unready` extra components emptied, as if they had no draws."""
    table, sums = batch.moments.table, batch.chain_sums
    unseen = jnp.pad(unready, (table.shape[-1] - len(unready), 0))
    table, sums = jax.tree.map(lambda x: jnp.where(unseen, 0, x), (table, sums))
    return batch._replace(moments=Moments(table), chain_sums=sums)


def _reference(target: Target) -> Target:
    """Return a target of one cell, whose tolerance and delta do not depend on the user's."""
    judged, ones = target.judged[:1], np.ones((1, 1), target.z.dtype)
    none = np.zeros(judged.shape, target.z.dtype)
    return target._replace(
        judged=judged,
        eps=none + 1,
        rtol=none,
        std_tol=none,
        delta=_REFERENCE_DELTA * ones,
        z=REFERENCE_Z * ones,
    )


def check_statistic(statistic: Any) -> None:
    def is_valid(x: Any) -> bool:
        return isinstance(x, Tail) or (callable(x) and x not in (quantile, expected_shortfall))

    leaves, _ = _flatten(statistic)
    if not (leaves and all(map(is_valid, leaves))):
        raise TypeError(
            "statistic must be a function of the means, a quantile or shortfall with its p, such "
            "as mdjax.statistics.quantile(0.99), or a dict or list of these; got "
            f"{statistic!r}. To include the mean itself, add `lambda mean: mean`."
        )


def bind_around(
    rule: Rule, statistic: Any, draw: Layout, problem: Problem, hidden: int
) -> tuple[Rule, UserCode]:
    """Bind `rule` as `Rule.bind` does, and wrap it in a rule that estimates the statistic.

    `hidden` is the number of components that a model with weighted draws adds after those of its
    draw.
    """
    leaves, structure = _flatten(statistic)
    tail = next((x for x in leaves if isinstance(x, Tail)), None)
    if tail and problem.has_std_tol and hidden:
        raise ValueError(
            f"statistics.{tail} takes no std_tol under importance sampling, because weighted "
            "draws do not show the payoff's standard deviation. Use eps or rtol."
        )
    # A final batch cannot be planned for a quantile, since its size would depend on the density.
    can_plan = not any(isinstance(x, Tail) and x.name == "quantile" for x in leaves)
    rule, _ = rule.bind(problem._replace(can_plan=can_plan))
    each = [x if isinstance(x, Tail) else _traced(x, draw) for x in leaves]
    layouts = [x.layout(draw) if isinstance(x, Tail) else x.value for x in each]
    edges = [0, *itertools.accumulate(layout.size for layout in layouts)]

    def part(x: Tail | _Function, start: int, end: int) -> Part:
        before, after = draw.size + hidden + start, edges[-1] - end
        if isinstance(x, Tail):
            return x.part(rule, draw, hidden > 0, before, after)
        return _smooth.Smooth(_smooth.Linearised(end - start, draw.size), before, after, x.program)

    parts = tuple(map(part, each, edges, edges[1:]))
    if all(isinstance(x, OrderStatistics) for x in parts) and not rule.traits.looks_anywhere:
        rule = Tally(rule, draw.size)

    values = structure.unflatten(x.unflatten(np.zeros(x.size)) for x in layouts)
    value = Layout(jax.tree.structure(values), sum((x.shapes for x in layouts), ()))
    names = [repr(x) if isinstance(x, Tail) else getattr(x, "__name__", "function") for x in leaves]
    functions = [x for x in each if isinstance(x, _Function)]
    code = UserCode(
        numbers=tuple(() if isinstance(x, Tail) else x.numbers for x in each),
        fingerprint="".join(x.fingerprint for x in functions),
        own_numbers=[number for x in functions for number in x.own_numbers],
    )
    answer = layouts[0] if isinstance(statistic, Tail) else value
    scales_tails = problem.has_std_tol and tail is not None
    return Around(rule, parts, scales_tails, answer, tuple(layouts), ", ".join(names)), code


def _flatten(statistic: Any) -> tuple[list[Any], Any]:
    """Flatten a tree of statistics, treating functions and None as leaves.

    A callable may itself be a pytree, and None must be kept so that it can be reported as an error.
    """
    return jax.tree.flatten(statistic, is_leaf=lambda x: x is None or callable(x))


class _Function(NamedTuple):
    program: Program
    numbers: list[Array]
    value: Layout
    own_numbers: list[Any]
    fingerprint: str


def _traced(function: Callable[..., Any], draw: Layout) -> _Function:
    program, numbers, value, own = _smooth.trace_function(function, draw)
    return _Function(program, numbers, value, own, fingerprint([(program, numbers)]))
