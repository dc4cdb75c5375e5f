"""Run a program's operations on many draws at once, with the result that each would have alone.

A *varying* value has one entry for each draw, and a *shared* value is the same for all of them.
Throughout this module, `before` flags the operands of an operation that are varying, and `after`
flags the results that are. A *slot* is the number that names a value in a program.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Bool, Int
from mdjax._compiler.analyses.costs import cost_of
from mdjax._compiler.analyses.varying import Flags, loop_inputs, varying_outputs, varying_slots
from mdjax._compiler.limits import defies_vmap, is_hazardous, needs_real_values
from mdjax._compiler.program import Aval, Operation, Program, Slot
from mdjax._compiler.vectors import draws_last, short_axes
from mdjax._compiler.vectors.uneven_loops import UnevenLoop
from mdjax._compiler.vectors.vector import Vector

# JAX's batching rules for operations with these prefixes accept the draws on any axis. Some other
# rules need them on the first.
_ANY_AXIS = ("arg", "cum", "dot_general", "dynamic_", "pad", "reduce_", "rev", "slice", "squeeze")
# In an eager call on a CPU, a branch that costs at least `_COSTLY` is skipped when no draw takes
# it, provided that the vector has at least `_MANY` draws.
_COSTLY, _MANY = 200, 1024


def run(
    program: Program,
    operations: Sequence[Operation],
    vector: Vector,
    *,
    shared: dict[Slot, Array],
    varying: dict[Slot, Array],
    outputs: Sequence[Slot],
    spread: Sequence[bool] | None = None,
) -> list[Array]:
    """Run some of a program's operations on the given values, and return those in `outputs`.

    By default every output is made varying. If `spread` is given, a shared output is made varying
    only if its flag is set.
    """
    values, varies = shared | varying, varying_slots(program, operations, varying)
    read = {*outputs, *(slot for op in operations for slot in op.inputs)}
    for op in operations:
        operands = [values[slot] for slot in op.inputs]
        before, after = ([slot in varies for slot in slots] for slots in (op.inputs, op.outputs))
        if not (any(before) or op.has_effects):
            results = op(*operands)
        elif op.name == "while" and op.bodies:
            results = _while(op, operands, before, vector, [slot in read for slot in op.outputs])
        elif op.bodies:
            results = (_scan if op.name == "scan" else _switch)(op, operands, before, after, vector)
        else:
            results = _primitive(program, op, operands, before, after, vector)
        values.update(zip(op.outputs, results, strict=True))
    wanted = [True] * len(outputs) if spread is None else spread
    return _widen([values[s] for s in outputs], [s in varies for s in outputs], wanted, vector)


def over_rows(
    program: Program,
    parameters: Sequence[Array],
    inputs: Sequence[Array],
    only: Bool[Array, " rows"] | None = None,
) -> list[Array]:
    """Run the program on each row of the inputs, like `vmap`, but keeping each operation's meaning.

    If `only` is given, the results of the other rows are not wanted, and code that might raise or
    never end does not see their inputs.
    """
    vector = Vector(len(inputs[0]), fence=None)
    rows = [jnp.moveaxis(x, 0, vector.axis) for x in inputs]
    if only is not None and is_hazardous(program.operations):
        rows = vector.only(only, rows)
    shared, varying = program.bind(parameters), dict(zip(program.inputs, rows, strict=True))
    results = run(
        program, program.operations, vector, shared=shared, varying=varying, outputs=program.outputs
    )
    return [jnp.moveaxis(x, vector.axis, 0) for x in results]


def _call(
    body: Program, operands: Sequence[Array], before: Flags, after: Flags, vector: Vector
) -> list[Array]:
    shared = dict(body.literals)
    varying: dict[Slot, Array] = {}
    for slot, value, varies in zip(body.inputs, operands, before, strict=True):
        (varying if varies else shared)[slot] = value
    options: dict[str, Any] = {"shared": shared, "varying": varying, "outputs": body.outputs}
    return run(body, body.operations, vector, spread=after, **options)


def _widen(
    values: Sequence[Array], have: Flags, want: Sequence[bool], vector: Vector
) -> list[Array]:
    """Make varying each value that `want` flags, unless `have` says that it already is."""
    triples = zip(values, have, want, strict=True)
    return [vector.spread(x) if wanted and not varies else x for x, varies, wanted in triples]


def _primitive(
    program: Program,
    op: Operation,
    operands: list[Array],
    before: Flags,
    after: Flags,
    vector: Vector,
) -> list[Array]:
    avals = [program.avals[slot] for slot in op.outputs]
    if defies_vmap(op, program.types_read_by(op)):
        return _one_at_a_time(op, operands, before, avals, vector)
    if vector.fence == "barrier" and op.params.get("precision") == (lax.Precision.HIGHEST,) * 2:
        # A CPU always uses full precision, but JAX 0.12 picks a slower kernel if it is asked for.
        op = op._replace(params=op.params | {"precision": None})
    everything = [True] * len(before)
    if vector.draws_last and short_axes.indexes_a_row(op, program.types_read_by(op), before):
        return short_axes.apply(op, _widen(operands, before, everything, vector), vector)
    if vector.draws_last and op.name in draws_last.KNOWN:
        results = draws_last.apply(op, _widen(operands, before, everything, vector), avals, vector)
        if results is not None:
            return results
    axis = vector.axis if op.name.startswith(_ANY_AXIS) else 0
    moved = [
        jnp.moveaxis(x, vector.axis, axis) if v else x
        for x, v in zip(operands, before, strict=True)
    ]
    in_axes = tuple(axis if varies else None for varies in before)
    out_axes = [vector.axis if varies else None for varies in after]
    try:
        return jax.vmap(lambda *values: op(*values), in_axes, out_axes)(*moved)
    except Exception:  # The operation has no batching rule, or none for these operands.
        return _one_at_a_time(op, operands, before, avals, vector)


def _one_at_a_time(
    op: Operation, operands: list[Array], before: Flags, avals: list[Aval], vector: Vector
) -> list[Array]:
    def add(i: Int[Array, ""], results: list[Array]) -> list[Array]:
        own = [
            lax.dynamic_index_in_dim(x, i, vector.axis % x.ndim, False) if varies else x
            for x, varies in zip(operands, before, strict=True)
        ]
        return [
            lax.dynamic_update_index_in_dim(all_, x, i, vector.axis % all_.ndim)
            for all_, x in zip(results, op(*own), strict=True)
        ]

    blank = [vector.spread(jnp.zeros(aval.shape, aval.dtype)) for aval in avals]
    if vector.live is None:
        return lax.fori_loop(0, vector.size, add, blank)
    # A callback may take minutes, so it is not called for the draws that only repeat the first.
    results = lax.fori_loop(np.int32(0), vector.live, add, blank)
    return vector.only(jnp.arange(vector.size) < vector.live, results)


def _scan(
    op: Operation, operands: list[Array], before: Flags, after: Flags, vector: Vector
) -> list[Array]:
    flags, carries = loop_inputs(op, before), op.params["carries"]
    start = op.params["constants"]
    operands = _widen(operands, before, flags, vector)

    def swap(arrays: Sequence[Array], varying: Flags) -> list[Array]:
        """Swap the axis of draws and the axis of iterations, if the draws come first."""
        pairs = zip(arrays, varying, strict=True)
        return [jnp.swapaxes(x, 0, 1) if v and not vector.draws_last else x for x, v in pairs]

    def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _call(op.bodies[0], [*operands[:start], *carry, *row], flags, after, vector)
        return results[:carries], results[carries:]

    options = {name: op.params[name] for name in ("length", "reverse", "unroll")}
    sequences = swap(operands[start + carries :], flags[start + carries :])
    carry, rows = lax.scan(turn, operands[start : start + carries], sequences, **options)
    return [*carry, *swap(rows, after[carries:])]


def _while(
    op: Operation, operands: list[Array], before: Flags, vector: Vector, read: Flags
) -> list[Array]:
    """Run a `while` loop. `read` flags the results that are used afterwards."""
    (test, body), flags, start = op.bodies, loop_inputs(op, before), op.params["constants"]
    uneven = varying_outputs(test, flags)[0]

    def passes(operands: list[Array], vector: Vector) -> jax.Array:
        return _call(test, operands, flags, [uneven], vector)[0]

    def advance(operands: list[Array], vector: Vector) -> list[Array]:
        return _call(body, operands, flags, flags[start:], vector)

    if uneven:
        needed = [True] * len(read) if needs_real_values(test.operations) else read
        loop = UnevenLoop(
            passes, advance, operands, before, needed, needs_real_values(body.operations)
        )
        return loop.run(vector)
    operands = _widen(operands, before, flags, vector)
    return lax.while_loop(
        lambda carry: passes([*operands[:start], *carry], vector),
        lambda carry: advance([*operands[:start], *carry], vector),
        operands[start:],
    )


def _switch(
    op: Operation, operands: list[Array], before: Flags, after: Flags, vector: Vector
) -> list[Array]:
    """Run a `switch`. If its index varies, run the branches in turn and select for each draw."""
    (index, *operands), flags = operands, before[1:]
    if not before[0]:
        branches = [functools.partial(_call, b, operands, flags, after, vector) for b in op.bodies]
        return lax.switch(index, branches)

    def guarded(body: Program, taken: jax.Array) -> list[Array]:
        def branch() -> list[Array]:
            own = [x for x, varies in zip(operands, flags, strict=True) if varies]
            safe = iter(vector.only(taken, own) if needs_real_values(body.operations) else own)
            inputs = [next(safe) if v else x for x, v in zip(operands, flags, strict=True)]
            return _call(body, inputs, flags, after, vector._replace(active=taken))

        blanks = [body.avals[slot] for slot in body.outputs]
        return lax.cond(
            taken.any(),
            branch,
            lambda: [vector.spread(jnp.zeros(a.shape, a.dtype)) for a in blanks],
        )

    def is_worth_skipping(body: Program) -> bool:
        work = cost_of(body, body.operations).time
        return vector.fence == "barrier" and work >= _COSTLY and vector.size >= _MANY

    chosen: list[Array] = []
    for number, body in enumerate(op.bodies):
        taken = vector.among_active(index == number)
        if is_hazardous(body.operations) or is_worth_skipping(body):
            results = guarded(body, taken)
        else:
            results = _call(body, operands, flags, after, vector)
        pairs = zip(results, chosen or results, strict=True)
        chosen = [vector.where(taken, new, old) for new, old in pairs] if chosen else results
    return chosen
