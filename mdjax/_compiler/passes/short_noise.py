"""Unroll a short array of random numbers, and whatever is computed from it, into scalars.

For example, `normal(key, (3,))` becomes three scalar computations. A hash is one long chain of
dependent instructions. When a few hashes run side by side in one loop they keep a core busy, and
each takes about two thirds of the time that it takes alone.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import ELEMENTWISE, Aval, Operation, Program, Slot

_SHORT = 6  # The most elements that are unrolled. Each one is another hash to compile.
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def unroll_short_noise(program: Program) -> Program:
    # This maps the slot of each unrolled array to the slots of its elements.
    elements: dict[Slot, np.ndarray] = {}

    def elements_of(builder: Builder, slot: Slot) -> np.ndarray:
        shape, source = builder.avals[slot].shape, builder.producers.get(slot)
        if slot in elements or not shape:
            return elements.get(slot, np.array(slot))
        if (
            source
            and source.name == "broadcast_in_dim"
            and builder.avals[source.inputs[0]].size == 1
        ):
            return np.broadcast_to(elements_of(builder, source.inputs[0]).item(), shape)
        return np.reshape(builder.emit(lambda x: jnp.unstack(x.ravel()), slot), shape)

    def rule(builder: Builder, op: Operation) -> Slots | None:
        avals = [builder.avals[slot] for slot in op.outputs]
        is_source = op.name == "hash" and avals[0].ndim > 0
        if not (is_source or any(slot in elements for slot in op.inputs)):
            return None
        if not all(0 < aval.size <= _SHORT for aval in avals):
            return None
        if op.name in ELEMENTWISE and _keeps_its_shape(builder, op):
            results = _each(builder, op, [elements_of(builder, slot) for slot in op.inputs], avals)
        elif op.name in _REDUCTIONS:
            results = [_reduce(builder, op, elements[op.inputs[0]])]
        elif op.name in _MOVES and not (op.name == "reshape" and op.params["dimensions"]):
            results = _MOVES[op.name](elements[op.inputs[0]], avals[0].shape, op.params)
        else:
            return None
        # The array is also reassembled, in case an operation that this pass does not know reads it.
        # Usually none does, and the array is dropped as dead code.
        wholes = tuple(_assemble(builder, np.asarray(result)) for result in results)
        elements.update((w, r) for w, r in zip(wholes, results, strict=True) if np.ndim(r))
        return wholes

    return rewrite(within_bodies(program, unroll_short_noise), rule)


def _keeps_its_shape(builder: Builder, op: Operation) -> bool:
    """Return whether the result has the operands' shape. A bitcast to another width changes it."""
    shapes = [builder.avals[slot].shape for slot in op.inputs]
    return np.broadcast_shapes(*shapes) == builder.avals[op.outputs[0]].shape


def _each(builder: Builder, op: Operation, operands: list[Array], avals: list[Aval]) -> list[Any]:
    """Emit `op` once for each element, and return an array of slots for each of its results."""
    types = [jax.ShapeDtypeStruct((), aval.dtype) for aval in avals]
    results = [builder.add(op, [*map(int, row)], types) for row in np.broadcast(*operands)]
    return [np.reshape(column, avals[0].shape) for column in zip(*results, strict=True)]


def _reduce(builder: Builder, op: Operation, operand: np.ndarray) -> np.ndarray:
    axes = tuple(op.params["axes"])
    terms = np.moveaxis(operand, axes, range(len(axes)))
    terms = terms.reshape(-1, *terms.shape[len(axes) :])

    def total(*values: jax.Array) -> list[jax.Array]:
        return [functools.reduce(_REDUCTIONS[op.name], values)]

    return np.apply_along_axis(lambda slots: builder.emit(total, *map(int, slots))[0], 0, terms)


def _assemble(builder: Builder, slots: np.ndarray) -> Slot:
    if not slots.ndim:
        return int(slots)
    return builder.emit(lambda *x: [jnp.stack(x).reshape(slots.shape)], *map(int, slots.flat))[0]


def _slice(x: np.ndarray, _: Any, params: dict[str, Any]) -> list[np.ndarray]:
    strides = params["strides"] or [1] * x.ndim
    return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]


_MOVES: dict[str, Any] = {
    "slice": _slice,
    "reshape": lambda x, shape, _: [x.reshape(shape)],
    "squeeze": lambda x, shape, _: [x.reshape(shape)],
    "unstack": lambda x, _, params: list(np.moveaxis(x, params["axis"], 0)),
}
