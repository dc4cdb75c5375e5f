"""Exact rounding to powers of two, on a float's bits. `frexp` takes fifty operations to compile."""

import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.trees import array_module


def round_up(x: Float[Array, "*shape"], digits: int = 1) -> Float[Array, "*shape"]:
    """A positive number, to so many binary digits. With one, it becomes a power of two."""
    rest = (1 << (np.finfo(x.dtype).nmant + 1 - digits)) - 1
    rounded = _view((_bits(x) + rest) & ~rest, x.dtype)
    return array_module(x).where(x < np.inf, rounded, x)


def floor_log2(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Of a positive number."""
    limits = np.finfo(x.dtype)
    return ((_bits(x) >> limits.nmant) - (limits.maxexp - 1)).astype(np.int32)


def _bits(x: Array) -> Array:
    return _view(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _view(x: Array, dtype: np.dtype) -> Array:
    return x.view(dtype) if array_module(x) is np else lax.bitcast_convert_type(x, dtype)
