"""Refuse a function that takes random numbers from outside JAX.

Tracing would freeze those numbers into the program, and every draw would then reuse them.
"""

from __future__ import annotations

import collections
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from mdjax._base.arrays import Array
from mdjax._base.trees import is_traced
from mdjax._compiler.builder import without_old_traces
from mdjax._compiler.program import (
    Program,
    Traced,
    calls_back,
    downstream,
    execute,
    fingerprint,
    needed_for,
)
from mdjax._compiler.signatures import digest, digests
from mdjax._compiler.tracing.outside import Outside

# Limits on retracing a function that may use an outside generator. `_PATIENCE` is in seconds.
_FEWEST_TRACES, _MOST_TRACES, _PATIENCE = 24, 400, 1.0
# Code that has passed is not checked again, unless a generator advanced while it was traced.
_PASSED: collections.deque[Hashable] = collections.deque(maxlen=1024)


def require_pure(
    traced: Traced, retrace: Callable[[], Traced], outside: Outside, *, name: str, remedy: str
) -> str:
    """Return the fingerprint of `traced`, or raise if tracing again gives different numbers.

    `outside` must have been created before the first trace, so that it sees any generator that the
    trace advanced.
    """
    identity, programs = fingerprint(traced), tuple(program for program, _ in traced)
    is_suspect = outside.makes_generators or any(p and calls_back(p.operations) for p in programs)
    known_by = identity if is_suspect else (outside.code, programs)
    if any(outside.advanced()) or known_by not in _PASSED:
        if _varies(traced, retrace, outside) or any(_frozen_callback(*pair) for pair in traced):
            raise TypeError(
                f"{name} gives other numbers each time that it is traced. Random numbers from "
                f"NumPy or Python are frozen when it is compiled. {remedy}"
            )
        _PASSED.append(known_by)
    return identity


def _varies(traced: Traced, retrace: Callable[[], Traced], outside: Outside) -> bool:
    """Return whether tracing again changes the numbers, or advances the function's generators.

    Two traces can agree by chance, so more are made if a generator may have been used.
    """
    numbers, deadline = _numbers(traced), time.monotonic() + _PATIENCE
    for attempt in range(_MOST_TRACES):
        # The first attempts of all calls share their traces of JAX's own functions, to save time.
        with without_old_traces(shared=attempt == 0):
            again = _numbers(retrace())
        # A global generator proves nothing, since a library or another thread may have advanced it.
        own, shared = outside.advanced()
        if own or (attempt > 0 and again != numbers):
            return True
        if again != numbers:
            # The difference may only mean that a library's jit had kept an old trace, so compare
            # two new traces.
            with without_old_traces():
                numbers = _numbers(retrace())
            with without_old_traces():
                if _numbers(retrace()) != numbers:
                    return True
        if not (shared or (outside.makes_generators and attempt < _FEWEST_TRACES)):
            break
        if attempt >= _FEWEST_TRACES and time.monotonic() > deadline:
            break
    return False


def _numbers(traced: Traced) -> list[Any]:
    def literals(part: Any) -> Iterator[bytes]:
        if isinstance(part, bytes):
            yield part
        elif isinstance(part, tuple):
            for item in part:
                yield from literals(item)

    return [([*literals(p and p.signature)], digests(numbers)) for p, numbers in traced]


def _frozen_callback(program: Program | None, numbers: list[Array]) -> bool:
    """Return whether a `pure_callback` that reads no input gives different results on two calls.

    Such a callback is called once for many draws, so they would all share its random numbers.
    """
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
