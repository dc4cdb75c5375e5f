"""Student-t variates with no rejection loop."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from mdjax.random._common import Noise, Shape, check_parameters, read_float_type, read_shape


def student_t(
    key: jax.Array, df: ArrayLike, shape: Shape = None, dtype: DTypeLike = float
) -> jax.Array:
    """Draw Student-t variates with `df` degrees of freedom, like `jax.random.t`.

    Bailey's (1994) polar form, sqrt(df * (U**(-2/df) - 1)) * cos(2 pi V), is exact and needs no
    rejection loop. In float32, U has 32 bits, so the tails are accurate down to a probability of
    about 1e-9. A traced `df` that is not positive gives NaN.

    Examples:
        >>> print(f"{mdjax.random.student_t(jax.random.key(0), 12.0, (10**5,)).var():.1f}")
        1.2
    """
    check_parameters(df, "df", above=0)
    result, working = read_float_type(dtype)
    return _bailey(key, jnp.asarray(df, working), read_shape(shape, df=df)).astype(result)


@functools.partial(jax.jit, static_argnums=2)
def _bailey(key: jax.Array, df: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    df = jnp.broadcast_to(jnp.where(df > 0, df, jnp.nan), shape)
    if df.dtype == np.float64:
        u, v = jax.random.uniform(key, (2, *shape), df.dtype)
        return jnp.sqrt(df * jnp.expm1(jnp.log1p(-u) * (-2 / df))) * jnp.cos(2 * np.pi * v)

    first, second = Noise.of(key, shape).words(0)  # One hash yields both U and V.
    u = (first.astype(np.float32) + 0.5) * 2.0**-32
    # The sine of a uniform angle in (-pi/2, pi/2) has the same distribution as cos(2 pi V).
    angle = (second.astype(np.int32).astype(np.float32) + 0.5) * (np.pi * 2.0**-32)
    return jnp.sqrt(df * _expm1(jnp.log(u) * (-2 / df))) * _sine(angle)


def _sine(x: jax.Array) -> jax.Array:
    """Return sin(x) to float32 precision for |x| <= pi/2.

    On a CPU this is several times faster than `jnp.sin`.
    """
    series: ArrayLike = 1 / math.factorial(11)
    for power in range(9, 0, -2):
        series = 1 / math.factorial(power) - x * x * series
    return x * series


def _expm1(x: jax.Array) -> jax.Array:
    """Return exp(x) - 1 without cancellation.

    This form has no branch, so on a CPU it is faster than `jnp.expm1`.
    """
    return jnp.tanh(x / 2) * (jnp.exp(x) + 1)
