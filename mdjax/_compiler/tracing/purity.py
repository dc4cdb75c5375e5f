"""Refuse a function whose random numbers come from outside JAX, and would be frozen into it."""

from __future__ import annotations

import collections
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import xxhash
from jax.experimental.xla_metadata import set_xla_metadata

from mdjax._base.arrays import Array
from mdjax._base.trees import is_traced
from mdjax._compiler.program import Program, calls_back, downstream, execute, needed_for
from mdjax._compiler.signatures import digest
from mdjax._compiler.tracing.outside import Outside

Traced = Sequence[tuple[Program | None, list[Any]]]  # programs, each with its parameters

_FEWEST_TRACES, _MOST_TRACES, _PATIENCE = 24, 400, 1.0  # of a suspect, the last in seconds
# A repeat gets no second look, unless a generator moved while it was traced.
_PASSED: collections.deque[str] = collections.deque(maxlen=1024)


def fingerprint(traced: Traced) -> str:
    """Of the code and of every number that it closes over, as they are now."""
    parts = [(program and program.signature, _digests(numbers)) for program, numbers in traced]
    return xxhash.xxh3_128_hexdigest(re.sub(r" at 0x[0-9a-f]+", "", repr(parts)).encode())


def require_pure(
    traced: Traced, retrace: Callable[[], Traced], outside: Outside, *, name: str, remedy: str
) -> str:
    """Raise unless each trace gives the same numbers. Returns the fingerprint.

    `outside` has been watching since before the first.
    """
    mark = fingerprint(traced)
    is_above_suspicion = outside.is_all_seen and not outside.makes_generators
    is_above_suspicion &= not any(p and calls_back(p.operations) for p, _ in traced)
    if any(outside.advanced()) or not (is_above_suspicion or mark in _PASSED):
        if _varies(traced, retrace, outside) or any(_frozen_callback(*pair) for pair in traced):
            raise TypeError(
                f"{name} gives other numbers each time that it is traced. Random numbers from "
                f"NumPy or Python are frozen when it is compiled. {remedy}"
            )
        _PASSED.append(mark)
    return mark


def _varies(traced: Traced, retrace: Callable[[], Traced], outside: Outside) -> bool:
    """Two traces can agree by chance, so there are more if a generator may have had a part."""
    numbers, deadline = _numbers(traced), time.monotonic() + _PATIENCE
    for attempt in range(_MOST_TRACES):
        # A harmless setting, which keeps JAX from answering with a nested function's old trace.
        with set_xla_metadata(mdjax_trace=attempt):
            again = retrace()
        # A library or another thread may have moved a global generator.
        own, shared = outside.advanced()
        if own or _numbers(again) != numbers:
            return True
        if not (shared or (outside.makes_generators and attempt < _FEWEST_TRACES)):
            break
        if attempt >= _FEWEST_TRACES and time.monotonic() > deadline:
            break
    return False


def _digests(numbers: list[Array]) -> list[bytes | None]:
    return [None if is_traced(x) or isinstance(x, jax.Ref) else digest(x) for x in numbers]


def _numbers(traced: Traced) -> list[Any]:
    def literals(part: Any) -> Iterator[bytes]:
        if isinstance(part, bytes):
            yield part
        elif isinstance(part, tuple):
            for item in part:
                yield from literals(item)

    return [([*literals(p and p.signature)], _digests(numbers)) for p, numbers in traced]


def _frozen_callback(program: Program | None, numbers: list[Array]) -> bool:
    """A `pure_callback` that reads no input is called once for many draws, so it must be pure."""
    if program is None or is_traced(numbers):
        return False
    _, fixed, _ = downstream(program.operations, program.inputs)
    for op in (op for op in fixed if op.name == "pure_callback"):
        with jax.ensure_compile_time_eval():
            steps, known = needed_for(fixed, op.outputs), program.bind(numbers)
            first, second = execute(steps, known), execute(steps, known)
            if any(digest(first[slot]) != digest(second[slot]) for slot in op.outputs):
                return True
    return False
