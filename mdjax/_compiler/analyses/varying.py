"""Find which values vary from draw to draw. The others are computed, and stored, only once.

A slot is the number that names one value of a program.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from mdjax._base.arrays import Array
from mdjax._compiler.limits import defies_vmap
from mdjax._compiler.program import Aval, Operation, Program, Slot

_LAX = frozenset(value for value in vars(lax).values() if isinstance(value, core.Primitive))

Flags = list[bool]


def varying_slots(
    program: Program, operations: Iterable[Operation], sources: Iterable[Slot]
) -> set[Slot]:
    varying = set(sources)
    for op in operations:
        flags = _of_results(program, op, [slot in varying for slot in op.inputs])
        varying.update(slot for slot, varies in zip(op.outputs, flags, strict=True) if varies)
    return varying


def varying_outputs(program: Program, inputs: Sequence[bool]) -> Flags:
    sources = [slot for slot, varies in zip(program.inputs, inputs, strict=True) if varies]
    varying = varying_slots(program, program.operations, sources)
    return [slot in varying for slot in program.outputs]


def loop_inputs(op: Operation, operands: Sequence[bool]) -> Flags:
    """Return which inputs of a loop's body vary between draws in some iteration.

    If the number of iterations varies, then so do all the carries.
    """
    flags, start = list(operands), op.params["constants"]
    stop = start + op.params.get("carries", len(op.outputs))
    while True:
        uneven = op.name == "while" and varying_outputs(op.bodies[0], flags)[0]
        after = varying_outputs(op.bodies[-1], flags)
        carries = [uneven or a or b for a, b in zip(flags[start:stop], after, strict=False)]
        if carries == flags[start:stop]:
            return flags
        flags[start:stop] = carries


def _of_results(program: Program, op: Operation, operands: Flags) -> Flags:
    if op.has_effects or not any(operands):
        return [op.has_effects] * len(op.outputs)
    if op.name == "switch":
        branches = [varying_outputs(body, operands[1:]) for body in op.bodies]
        return [operands[0] or any(flags) for flags in zip(*branches, strict=True)]
    if op.bodies:
        flags, start = loop_inputs(op, operands), op.params["constants"]
        carries = op.params.get("carries", len(op.outputs))
        return flags[start : start + carries] + varying_outputs(op.bodies[-1], flags)[carries:]
    is_library = isinstance(op.primitive, core.Primitive) and op.primitive not in _LAX
    if is_library and not op.name.startswith("random_") and "callback" not in op.name:
        avals = program.types_read_by(op)
        if not defies_vmap(op, avals):
            return _ask_vmap(op, avals, operands)
    return [True] * len(op.outputs)


def _ask_vmap(op: Operation, avals: list[Aval], operands: Flags) -> Flags:
    """Return which results of an operation vary, by tracing it under `vmap`.

    A library's own primitive may reduce over the draws, as equinox's do to control a loop. Its
    result is then the same for all draws, even though its operands vary.
    """
    flags = [False] * len(op.outputs)
    observe = jax.custom_batching.custom_vmap(lambda *results: results)

    @observe.def_vmap
    def _(_size: int, batched: Flags, *results: Array) -> tuple[Any, Any]:
        flags[:] = batched
        return results, tuple(batched)

    types = [
        jax.ShapeDtypeStruct((2,) * varies + aval.shape, aval.dtype)
        for aval, varies in zip(avals, operands, strict=True)
    ]
    axes = tuple(0 if varies else None for varies in operands)
    try:
        jax.eval_shape(jax.vmap(lambda *values: observe(*op(*values)), axes), *types)
    except Exception:  # An operation that cannot be vmapped runs one draw at a time.
        return [True] * len(op.outputs)
    return flags
