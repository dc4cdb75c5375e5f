"""How many seeds and draws to work on at once."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend import core

from mdjax._compiler.hoisting import Stages
from mdjax._compiler.program import Program


class _Limits(NamedTuple):
    work: int  # array elements that one chunk may compute, all intermediates counted
    draws: int  # draws in a chunk, over all lanes
    lanes: int


# A CPU wants chunks that stay in cache; an accelerator wants enough work to fill it.
_CPU = _Limits(work=2**23, draws=2**17, lanes=256)
_ACCELERATOR = _Limits(work=2**27, draws=2**22, lanes=2**14)

_LOOP_GUESS = 32  # iterations assumed of a while loop
_TALLY_WORK = 16  # elements computed for each component of a draw
_LONG_RECURRENCE = 24  # operations; past this, a longer chunk saves nothing
_SHORT_CHUNK = 256
_STRETCH_CHUNKS = 64


class Tiling(NamedTuple):
    lanes: int  # seeds that advance together
    chunk: int  # draws that each lane makes at once
    stretch: int  # most chunks between two looks at the rule
    traced: bool  # the caller may vmap us, so inner loops need fixed lengths


def choose_tiling(
    step: Program, stages: Stages, *, seeds: int, lane_size: int, platform: str, traced: bool
) -> Tiling:
    """Tile `seeds` runs that each keep `lane_size` elements between stretches."""
    limits = _CPU if platform == "cpu" else _ACCELERATOR

    def work_of(operations: Iterable[Any]) -> int:
        return sum(_work(op, [step.avals[slot] for slot in op.outputs]) for op in operations)

    components = step.avals[step.outputs[0]].size
    work = work_of(stages.noise + stages.serial) + _TALLY_WORK * components
    draws = _floor_to_power_of_two(min(limits.draws, limits.work // work))
    affordable = min(limits.lanes, draws // 8, limits.work // (lane_size + work_of(stages.fixed)))
    lanes = min(_floor_to_power_of_two(affordable), 1 << (seeds - 1).bit_length())

    # Even a tiny batch costs a whole chunk's noise, so one lane does not take the whole budget.
    chunk = max(1, draws // max(lanes, 4 if stages.independent else 2))
    serial_work = work_of(stages.serial)
    if traced or serial_work > _LONG_RECURRENCE:
        chunk = min(chunk, _SHORT_CHUNK)
    stretch = min(_STRETCH_CHUNKS, max(1, _STRETCH_CHUNKS * limits.work // work))
    return Tiling(lanes, chunk, stretch, traced)


def _floor_to_power_of_two(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)


def _work(op: Any, outputs: list[Any]) -> int:
    """Elements computed by an operation or a jaxpr's equation: a bound on its memory too."""
    inner = sum(
        _work(eqn, [var.aval for var in eqn.outvars])
        for jaxpr in core.jaxprs_in_params(op.params)
        for eqn in jaxpr.eqns
    )
    repeats = {"while": _LOOP_GUESS, "scan": op.params.get("length", 1)}.get(op.primitive.name, 1)
    return repeats * inner + sum(math.prod(getattr(aval, "shape", ())) for aval in outputs)
