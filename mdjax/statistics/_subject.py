"""Turn the `statistic` of a call into the rule that serves it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, PyTree
from mdjax._base.layout import Layout
from mdjax._compiler.program import Program, fingerprint
from mdjax.rules._protocol import Problem, Rule, UserCode
from mdjax.statistics import _smooth, expected_shortfall, quantile
from mdjax.statistics._around import Around
from mdjax.statistics._part import Part
from mdjax.statistics._quantile import OrderStatistics, Tally
from mdjax.statistics._tails import Tail


class Subject(NamedTuple):
    """What the tolerances of a call refer to."""

    rule: Rule
    of_rule: UserCode
    value: Layout | None = None  # None if that is the mean
    name: str | None = None
    numbers: PyTree = ()  # that each function closes over
    fingerprint: str = ""
    own_numbers: Sequence[Any] = ()  # those of them, and of their literals, that the user wrote
    hidden: int = 0  # components that follow a draw's, for the statistics alone

    @property
    def size(self) -> int:
        """The components that it adds to a draw's."""
        return self.hidden + self.value.size if self.value else 0


def first_tail(statistic: Any) -> Tail | None:
    return next((x for x in _flatten(statistic)[0] if isinstance(x, Tail)), None)


def check_statistic(statistic: Any, tolerances: Any) -> None:
    def is_valid(x: Any) -> bool:
        return isinstance(x, Tail) or (callable(x) and x not in (quantile, expected_shortfall))

    leaves, _ = _flatten(statistic)
    if statistic is not None and not (leaves and all(map(is_valid, leaves))):
        raise TypeError(
            "statistic must be a function of the means, one such as "
            "mdjax.statistics.quantile(0.99), with its p, or a dict or list of these; got "
            f"{statistic!r}. Among several, the mean is `lambda mean: mean`."
        )
    if (tail := first_tail(statistic)) and tolerances.std_tol is not None:
        raise ValueError(f"statistics.{tail} takes no std_tol. Use eps or rtol.")


def read_subject(statistic: Any, rule: Rule, draw: Layout, chains: int, hidden: int = 0) -> Subject:
    """Bind the rule to the call, and wrap it if there is a statistic."""
    leaves, structure = _flatten(statistic)
    # The size of a final batch for a quantile would depend on a density.
    can_plan = not any(isinstance(x, Tail) and x.name == "quantile" for x in leaves)
    rule, of_rule = rule.bind(Problem(chains, draw, can_plan))
    if statistic is None:
        return Subject(rule, of_rule, numbers=of_rule.numbers)
    each = [x if isinstance(x, Tail) else _traced(x, draw) for x in leaves]
    layouts = [x.layout(draw) if isinstance(x, Tail) else x.value for x in each]
    edges = [0, *itertools.accumulate(layout.size for layout in layouts)]

    def part(x: Tail | _Function, start: int, end: int) -> Part:
        before, after = draw.size + hidden + start, edges[-1] - end
        if isinstance(x, Tail):
            return x.part(rule, draw, hidden > 0, before, after)
        return _smooth.Smooth(_smooth.Linearised(end - start, draw.size), before, after, x.program)

    parts = tuple(map(part, each, edges, edges[1:]))
    if all(isinstance(x, OrderStatistics) for x in parts):
        rule = Tally(rule, draw.size)

    values = structure.unflatten(x.unflatten(np.zeros(x.size)) for x in layouts)
    value = Layout(jax.tree.structure(values), sum((x.shapes for x in layouts), ()))
    names = [repr(x) if isinstance(x, Tail) else getattr(x, "__name__", "function") for x in leaves]
    functions = [x for x in each if isinstance(x, _Function)]
    return Subject(
        Around(rule, parts),
        of_rule,
        value=layouts[0] if isinstance(statistic, Tail) else value,
        name=", ".join(names),
        numbers=tuple(() if isinstance(x, Tail) else x.numbers for x in each),
        fingerprint="".join(x.fingerprint for x in functions),
        own_numbers=[number for x in functions for number in x.own_numbers],
        hidden=hidden,
    )


def _flatten(statistic: Any) -> tuple[list[Any], Any]:
    """A function may be a tree itself, and None among statistics is a mistake."""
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
