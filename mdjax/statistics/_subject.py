"""Turn the `statistic` of a call into the rule that serves it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mdjax._base.arrays import Array, PyTree
from mdjax._base.layout import Layout
from mdjax._compiler.program import Program, calls_back
from mdjax._compiler.tracing.closures import Memo, own_copy
from mdjax._compiler.tracing.purity import fingerprint
from mdjax.rules._protocol import Rule
from mdjax.statistics import _smooth, expected_shortfall, quantile
from mdjax.statistics._tails import Tail


class Subject(NamedTuple):
    """What the tolerances of a call refer to."""

    rule: Rule
    value: Layout | None = None  # None if that is the mean
    name: str | None = None
    numbers: PyTree = ()  # that a function closes over
    fingerprint: str = ""
    own_numbers: Sequence[Any] = ()  # those of them, and of its literals, that the user wrote

    @property
    def size(self) -> int:
        """The components that it appends to a draw."""
        return self.value.size if self.value else 0


def check_statistic(statistic: Any, tolerances: Any) -> None:
    is_function = callable(statistic) and statistic not in (quantile, expected_shortfall)
    if not (statistic is None or is_function or isinstance(statistic, Tail)):
        raise TypeError(
            "statistic must be a function of the means, or one such as "
            f"mdjax.statistics.quantile(0.99), with its p; got {statistic!r}."
        )
    if isinstance(statistic, Tail) and tolerances.std_tol is not None:
        raise ValueError(f"statistics.{statistic} takes no std_tol. Use eps or rtol.")


def read_subject(statistic: Any, rule: Rule, draw: Layout) -> Subject:
    if statistic is None:
        return Subject(rule)
    if isinstance(statistic, Tail):
        return Subject(*statistic.around(rule, draw), name=repr(statistic))
    traced = _TRACED.get(statistic, lambda: _trace(statistic, draw), _kept, of=draw)
    rule = _smooth.Smooth(rule, traced.program, _smooth.Linearised(traced.value.size))
    name = getattr(statistic, "__name__", "function")
    return Subject(rule, traced.value, name, traced.numbers, traced.fingerprint, traced.own_numbers)


class _Function(NamedTuple):
    program: Program
    numbers: list[Array]
    value: Layout
    own_numbers: list[Any]
    fingerprint: str


_TRACED: Memo[_Function] = Memo()


def _trace(function: Callable[..., Any], draw: Layout) -> _Function:
    program, numbers, value, own = _smooth.trace_function(function, draw)
    return _Function(program, numbers, value, own, fingerprint([(program, numbers)]))


def _kept(traced: _Function) -> _Function | None:
    arrays = own_copy((traced.numbers, traced.own_numbers))
    if arrays is None or calls_back(traced.program.operations):
        return None
    return traced._replace(numbers=arrays[0], own_numbers=arrays[1])
