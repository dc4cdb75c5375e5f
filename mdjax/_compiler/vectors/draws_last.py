"""Common operations with the draws on the last axis, where `vmap` would move them to the front."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._compiler.program import ELEMENTWISE, Aval, Operation
from mdjax._compiler.vectors.vector import Vector, store

_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_MOVES = ("broadcast_in_dim", "concatenate", "reshape", "stack", "transpose", "unstack")
KNOWN = frozenset(["fence", *ELEMENTWISE, *_RUNNING, *_MOVES])
_WIDE_ROW = 64  # elements; a loop over narrower rows is all overhead


def apply(
    op: Operation, operands: list[Array], avals: list[Aval], vector: Vector
) -> list[Array] | None:
    """The results, from operands that all vary; None if `vmap` must do it."""
    shape = (*avals[0].shape, vector.size)
    if op.name == "fence":
        return _fence(operands, vector)
    if op.name == "bitcast_convert_type" and operands[0].shape != shape:
        return None
    if op.name in ELEMENTWISE:
        return op(*(_stretch(x, shape) for x in operands))
    (x, *_), params = operands, op.params
    if op.name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    if op.name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(x, shape)]
    if op.name == "transpose":
        return [lax.transpose(x, (*params["permutation"], x.ndim - 1))]
    if op.name in ("concatenate", "stack", "unstack"):
        return op(*operands)
    is_running = op.name in _RUNNING and x.dtype.itemsize >= 4  # Narrow types add up wider in XLA.
    if is_running and x.size >= _WIDE_ROW * x.shape[params["axis"]] > 0:
        return vector.by_platform(
            cpu=lambda: [_running(_RUNNING[op.name], x, params["axis"], reverse=params["reverse"])],
            default=lambda: op(x),
        )
    return None


def _stretch(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """An operand of an elementwise operation is a scalar, or has the rank of the result."""
    if x.shape == shape:
        return x
    return lax.broadcast_in_dim(x, shape, tuple(range(len(shape) - x.ndim, len(shape))))


def _running(combine: Callable[..., Any], x: jax.Array, axis: int, *, reverse: bool) -> jax.Array:
    """One pass over the rows. XLA's own way suits a long axis, and takes several times the work."""
    rows = jnp.moveaxis(x, axis, 0)
    first = rows[-1 if reverse else 0]
    start = {lax.add: jnp.zeros_like(first), lax.mul: jnp.ones_like(first)}.get(combine, first)
    totals = lax.scan(lambda total, row: (combine(total, row),) * 2, start, rows, reverse=reverse)
    return jnp.moveaxis(totals[1], 0, axis)


def _fence(values: list[jax.Array], vector: Vector) -> list[jax.Array]:
    if vector.fence is None:
        return values
    if len(values) == 1:
        return [store(values[0], vector.fence)]
    if values[0].shape != values[1].shape:
        return values
    # The two words of a hash. A fused loop has one result, so as two arrays they would cost two
    # hashes; complex64 is the only 64-bit type that JAX always has, and its bits are only moved.
    pair = store(
        lax.complex(*(lax.bitcast_convert_type(x, np.float32) for x in values)), vector.fence
    )
    return [lax.bitcast_convert_type(part, np.uint32) for part in (pair.real, pair.imag)]
