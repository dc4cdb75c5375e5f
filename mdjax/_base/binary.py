"""Exact rounding to powers of two, done on a float's bits.

`jnp.frexp` could do the same, but it adds fifty operations to the program that is compiled.
"""

import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.trees import array_module


def round_up(x: Float[Array, "*shape"], digits: int = 1) -> Float[Array, "*shape"]:
    """Round a positive number up to `digits` significant bits. One bit gives a power of two."""
    rest = (1 << (np.finfo(x.dtype).nmant + 1 - digits)) - 1
    rounded = _view((_bits(x) + rest) & ~rest, x.dtype)
    return array_module(x).where(x < np.inf, rounded, x)


def floor_log2(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return floor(log2(x)) for a positive number, by reading its exponent bits."""
    limits = np.finfo(x.dtype)
    return ((_bits(x) >> limits.nmant) - (limits.maxexp - 1)).astype(np.int32)


def _bits(x: Array) -> Array:
    return _view(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _view(x: Array, dtype: np.dtype) -> Array:
    return x.view(dtype) if array_module(x) is np else lax.bitcast_convert_type(x, dtype)
