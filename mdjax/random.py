"""Samplers that are faster than their `jax.random` counterparts."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from mdjax._base.checks import require_number
from mdjax._base.threefry import hash_positions
from mdjax._base.trees import is_traced

__all__ = ["student_t"]


def student_t(
    key: jax.Array, df: ArrayLike, shape: Sequence[int] | None = None, dtype: DTypeLike = float
) -> jax.Array:
    """Student-t variates with `df` degrees of freedom, in place of `jax.random.t`.

    Bailey's (1994) polar form, sqrt(df * (U**(-2/df) - 1)) * cos(2 pi V), is exact and needs no
    rejection loop. In float32, U has 32 bits, so the tails are right to a probability near 1e-9.
    """
    if not is_traced(df):
        for extreme in (np.min(df), np.max(df)):
            require_number(extreme, "df", above=0)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a float type; got {dtype}.")
    shape = np.shape(df) if shape is None else tuple(np.atleast_1d(shape).astype(int).tolist())
    if np.broadcast_shapes(np.shape(df), shape) != shape:
        raise ValueError(f"df has shape {np.shape(df)}, which does not broadcast to {shape}.")

    wide = np.float64 if dtype == np.float64 else np.float32
    return _bailey(key, jnp.asarray(df, wide), shape).astype(dtype)


@functools.partial(jax.jit, static_argnums=2)
def _bailey(key: jax.Array, df: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    df = jnp.broadcast_to(df, shape)
    if df.dtype == np.float64:
        u, v = jax.random.uniform(key, (2, *shape), df.dtype)
        return jnp.sqrt(df * jnp.expm1(jnp.log1p(-u) * (-2 / df))) * jnp.cos(2 * np.pi * v)

    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), np.uint32)
    first, second = hash_positions(words, shape)  # One hash yields both U and V.
    u = (first.astype(np.float32) + 0.5) * 2.0**-32
    # The sine of a uniform angle in (-pi/2, pi/2) has the law of cos(2 pi V).
    angle = (second.astype(np.int32).astype(np.float32) + 0.5) * (np.pi * 2.0**-32)
    return jnp.sqrt(df * _expm1(jnp.log(u) * (-2 / df))) * _sine(angle)


def _sine(x: jax.Array) -> jax.Array:
    """Exact to float32 for |x| <= pi/2, and several times faster than jnp.sin on CPU."""
    series: ArrayLike = 1 / math.factorial(11)
    for power in range(9, 0, -2):
        series = 1 / math.factorial(power) - x * x * series
    return x * series


def _expm1(x: jax.Array) -> jax.Array:
    """exp(x) - 1 without cancellation; with no branch, it is faster than jnp.expm1 on CPU."""
    return jnp.tanh(x / 2) * (jnp.exp(x) + 1)
