"""Apply common operations with the draws on the last axis, where `vmap` would move them first."""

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
_WIDE_ROW = 64  # A loop over rows of fewer elements than this spends its time on overhead.


def apply(
    op: Operation, operands: list[Array], avals: list[Aval], vector: Vector
) -> list[Array] | None:
    """Return the results of `op`, or None if it must be left to `vmap`.

    Every operand must be varying, which means that it has one entry for each draw.
    """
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
    # XLA accumulates types narrower than 32 bits in a wider type, so those are left to it.
    is_running = op.name in _RUNNING and x.dtype.itemsize >= 4
    if is_running and x.size >= _WIDE_ROW * x.shape[params["axis"]] > 0:
        return vector.by_platform(
            cpu=lambda: [_running(_RUNNING[op.name], x, params["axis"], reverse=params["reverse"])],
            default=lambda: op(x),
        )
    return None


def _stretch(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Broadcast an operand of an elementwise operation to the result's shape.

    Apart from its axis of draws, the operand is a scalar or has the rank of the result.
    """
    if x.shape == shape:
        return x
    return lax.broadcast_in_dim(x, shape, tuple(range(len(shape) - x.ndim, len(shape))))


def _running(combine: Callable[..., Any], x: jax.Array, axis: int, *, reverse: bool) -> jax.Array:
    """Compute a cumulative sum, product, maximum or minimum in one pass along `axis`.

    XLA's own method suits a long axis, and does several times as much work.
    """
    rows = jnp.moveaxis(x, axis, 0)
    first = rows[-1 if reverse else 0]
    start = {lax.add: jnp.zeros_like(first), lax.mul: jnp.ones_like(first)}.get(combine, first)
    totals = lax.scan(lambda total, row: (combine(total, row),) * 2, start, rows, reverse=reverse)
    return jnp.moveaxis(totals[1], 0, axis)


def _fence(values: list[jax.Array], vector: Vector) -> list[jax.Array]:
    """Make XLA store these values in memory, so that it does not recompute them for each reader."""
    if vector.fence is None:
        return values
    if len(values) == 1:
        return [store(values[0], vector.fence)]
    if values[0].shape != values[1].shape:
        return values
    # The values are the two words of a hash. A fused loop has one result, so storing two arrays
    # would compute the hash twice. They are packed into complex64, the only 64-bit type that JAX
    # always has. No arithmetic is done on it, so the bits are preserved.
    pair = store(
        lax.complex(*(lax.bitcast_convert_type(x, np.float32) for x in values)), vector.fence
    )
    return [lax.bitcast_convert_type(part, np.uint32) for part in (pair.real, pair.imag)]
