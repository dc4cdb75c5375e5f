"""Find the components of a draw that neither the key nor a changing state can affect.

A sample variance of zero could mean that a rare event has not yet occurred. For these components,
the code shows that the variance really is zero.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._compiler.program import ELEMENTWISE, Aval, Operation, Program, calls_back

_LARGEST = 2**16  # Values with more elements than this are not analysed element by element.
# These operations only move elements. Each maps to the number of its leading operands whose
# elements it moves.
_MOVES = dict.fromkeys("broadcast_in_dim dynamic_slice gather reshape rev slice".split(), 1)
_MOVES |= dict.fromkeys("split squeeze transpose unstack".split(), 1)
_MOVES |= {"dynamic_update_slice": 2, "pad": 2, "concatenate": _LARGEST, "stack": _LARGEST}
_KEEP_ZERO = ("abs", "convert_element_type", "copy", "div", "neg", "sqrt", "square")


class _Partly(NamedTuple):
    """Masks of the elements known to be constant, and to be zero, in a partly random value."""

    constant: Any
    zero: Any


def constant_components(
    step: Program, parameters: Sequence[Any], fixed: Collection[int] = ()
) -> jax.Array:
    """Return a mask of the draw's constant components.

    `fixed` has the positions of the state's leaves that never change. The mask is computed with JAX
    operations because it depends on the parameters' values: a zero factor makes a product constant.
    """
    inputs: list[Any] = [None] * len(step.inputs)
    for i in fixed:
        if (aval := step.avals[step.inputs[1 + i]]).size <= _LARGEST:
            inputs[1 + i] = _Partly(np.ones(aval.shape, bool), np.zeros(aval.shape, bool))
    draw, aval = _follow(step, parameters, inputs)[0], step.avals[step.outputs[0]]
    return jnp.asarray(_masks(draw, aval).constant)


def _follow(program: Program, parameters: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Run a program on partly known inputs, and return what is known of its outputs.

    A value is an array if it is fully known, None if nothing is known, and otherwise a `_Partly`.
    """
    values = program.bind(parameters) | dict(zip(program.inputs, inputs, strict=True))
    for op in program.operations:
        operands, results = [values[slot] for slot in op.inputs], None
        if all(map(_is_known, operands)) and not (op.has_effects or calls_back([op])):
            results = op(*operands)
        elif all(
            getattr(program.avals[s], "size", np.inf) <= _LARGEST for s in op.inputs + op.outputs
        ):
            results = _partly(program, op, operands)
        values.update(zip(op.outputs, results or [None] * len(op.outputs), strict=True))
    return [values[slot] for slot in program.outputs]


def _partly(program: Program, op: Operation, operands: list[Any]) -> list[Any] | None:
    avals, results = ([program.avals[slot] for slot in slots] for slots in (op.inputs, op.outputs))
    if op.name == "scan" and op.bodies:
        return _first_turn(op, operands, results)
    if all(x is None for x in operands) or not all(map(_is_number, [*avals, *results])):
        return None
    if op.name in ELEMENTWISE and op.name != "bitcast_convert_type":
        informative = any(
            isinstance(x, _Partly) or jnp.ndim(x) > 0 for x in operands if x is not None
        )
        return [_elementwise(op, operands, avals, results[0].shape)] if informative else None

    masks = [_masks(x, aval) for x, aval in zip(operands, avals, strict=True)]
    if op.name in _MOVES and all(map(_is_known, operands[_MOVES[op.name] :])):
        moved, places = masks[: _MOVES[op.name]], operands[_MOVES[op.name] :]
        move = op._replace(
            params=op.params | ({"fill_value": False} if op.name == "gather" else {})
        )
        constant, zero = (move(*each, *places) for each in zip(*moved, strict=True))
        return list(map(_Partly, constant, zero))
    if op.name == "scatter" and op.params["update_jaxpr"] is None and _is_known(operands[1]):
        pairs = zip(masks[0], masks[2], strict=True)
        return [_Partly(*(op(old, operands[1], new)[0] for old, new in pairs))]
    if op.name == "reduce_sum":
        return [_Partly(*(mask.all(tuple(op.params["axes"])) for mask in masks[0]))]
    if op.name in ("cumsum", "cumprod", "cummax", "cummin"):
        return [_Partly(*(jax.lax.cummin(jnp.int8(mask), **op.params) > 0 for mask in masks[0]))]
    return None


def _elementwise(op: Operation, operands: list[Any], avals: list[Aval], shape: Any) -> _Partly:
    masks = [_masks(x, aval) for x, aval in zip(operands, avals, strict=True)]
    constant = functools.reduce(jnp.logical_and, [mask.constant for mask in masks])
    zero: Any = masks[0].zero if op.name in _KEEP_ZERO else False
    if op.name == "mul":
        zero = masks[0].zero | masks[1].zero
    elif op.name == "pow":
        constant |= masks[1].zero
    elif op.name == "select_n" and _is_known(operands[0]):
        cases = [[jnp.broadcast_to(mask, shape) for mask in case] for case in masks[1:]]
        constant, zero = (op(operands[0], *each)[0] for each in zip(*cases, strict=True))
    return _Partly(jnp.broadcast_to(constant | zero, shape), jnp.broadcast_to(zero, shape))


def _first_turn(op: Operation, operands: list[Any], avals: list[Aval]) -> list[Any] | None:
    """Return what is known of a scan's outputs from its first iteration alone.

    A path that a scan records often begins with its starting value, which is constant.
    """
    (body,), carries = op.bodies, op.params["carries"]
    if not op.params["length"] or carries == len(avals):
        return None
    first, edge = -1 if op.params["reverse"] else 0, op.params["constants"] + carries
    rows = [jax.tree.map(lambda x: x[first], sequence) for sequence in operands[edge:]]
    results: list[Any] = [None] * carries
    for row, aval in list(zip(_follow(body, (), operands[:edge] + rows), avals, strict=True))[
        carries:
    ]:
        if row is None or not _is_number(aval):
            results.append(None)
            continue
        masks = _masks(row, jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype))
        results.append(
            _Partly(*(jnp.zeros(aval.shape, bool).at[first].set(mask) for mask in masks))
        )
    return results


def _masks(value: Any, aval: Aval) -> _Partly:
    if isinstance(value, _Partly):
        return value
    if value is None:
        return _Partly(*[np.zeros(aval.shape, bool)] * 2)
    return _Partly(np.ones(aval.shape, bool), jnp.asarray(value) == 0)


def _is_known(value: Any) -> bool:
    return value is not None and not isinstance(value, _Partly)


def _is_number(aval: Aval) -> bool:
    return not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
