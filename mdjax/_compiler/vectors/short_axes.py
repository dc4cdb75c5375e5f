"""Read or write one row of a small array, at an index that differs from draw to draw.

`vmap` would transpose the whole array, and gather or scatter one number at a time. This module uses
elementwise selects instead, which can be vectorised.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._compiler.program import Aval, Operation
from mdjax._compiler.vectors.vector import Vector

_MOST_ROWS, _MOST_ELEMENTS = 16, 256
# The position of the row index among each operation's operands.
_PLACE = {"dynamic_slice": 1, "dynamic_update_slice": 2, "scatter": 1}


def indexes_a_row(op: Operation, avals: list[Aval], varying: list[bool]) -> bool:
    """Return whether `op` reads or writes one whole row of a small array, chosen by each draw."""
    if op.name not in _PLACE or not (shape := avals[0].shape) or not varying[_PLACE[op.name]]:
        return False
    is_plain = not jax.dtypes.issubdtype(avals[0].dtype, jax.dtypes.extended)
    if not (is_plain and 0 < avals[0].size <= _MOST_ELEMENTS and shape[0] <= _MOST_ROWS):
        return False
    if op.name == "dynamic_slice":  # A table that all draws share is faster to look up.
        return varying[0] and tuple(op.params["slice_sizes"]) == (1, *shape[1:])
    if op.name == "dynamic_update_slice":
        return avals[1].shape == (1, *shape[1:])
    one_row = lax.ScatterDimensionNumbers(tuple(range(len(shape) - 1)), (0,), (0,))
    is_whole = (avals[1].shape, avals[2].shape) == ((1,), shape[1:])
    return is_whole and op.params["dimension_numbers"] == one_row and not op.params["update_jaxpr"]


def apply(op: Operation, operands: list[Array], vector: Vector) -> list[Array]:
    """Return the results of `op`. Every operand must have the draws on its last axis."""
    x, place = operands[0], operands[_PLACE[op.name]].reshape(vector.size)
    if op.name != "scatter" or op.params["mode"] == lax.GatherScatterMode.CLIP:
        place = jnp.clip(place, 0, len(x) - 1)
    if op.name == "dynamic_slice":
        row = x[:1]
        for i in range(1, len(x)):
            row = vector.where(place == i, x[i : i + 1], row)
        return [row]
    row = operands[2 if op.name == "scatter" else 1].reshape(1, *x.shape[1:])
    rows = np.arange(len(x), dtype=place.dtype).reshape(-1, *[1] * (x.ndim - 1))
    return [jnp.where(rows == place, row, x)]
