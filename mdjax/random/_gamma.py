"""Gamma and beta variates, by the method of Marsaglia and Tsang (2000)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from mdjax._base.trees import lenient_promotion
from mdjax.random._common import (
    Noise,
    Shape,
    check_parameters,
    log1p_remainder,
    read_float_type,
    read_shape,
)


def gamma(
    key: jax.Array, a: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw gamma variates with shape parameter `a` and unit scale, like `jax.random.gamma`.

    In float32 the tails are accurate down to a probability of about 1e-7. A traced `a` that is
    negative or NaN gives NaN, and `a = 0` gives 0.

    Examples:
        >>> print(f"{mdjax.random.gamma(jax.random.key(0), 2.0, (10**5,)).mean():.1f}")
        2.0
    """
    check_parameters(a, "a", at_least=0)
    result, working = read_float_type(dtype)
    return _gamma(key, jnp.asarray(a, working), read_shape(shape, a=a)).astype(result)


def beta(
    key: jax.Array, a: ArrayLike, b: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw beta variates, like `jax.random.beta`.

    Each is X / (X + Y) for two gamma variates. Their scales are kept as logarithms, so tiny `a` and
    `b` give no NaN.

    Examples:
        >>> print(f"{mdjax.random.beta(jax.random.key(0), 2.0, 3.0, (10**5,)).mean():.1f}")
        0.4
    """
    check_parameters(a, "a", above=0)
    check_parameters(b, "b", above=0)
    (result, working), shape = read_float_type(dtype), read_shape(shape, a=a, b=b)
    return _beta(key, jnp.asarray(a, working), jnp.asarray(b, working), shape).astype(result)


@functools.partial(jax.jit, static_argnums=2)
@lenient_promotion()
def _gamma(key: jax.Array, a: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    noise = Noise.of(key, shape)
    bulk, log_scale = _in_two_factors(noise.high, noise.low, a, shape, 0)
    return bulk * jnp.exp(log_scale)


@functools.partial(jax.jit, static_argnums=3)
@lenient_promotion()
def _beta(key: jax.Array, a: jax.Array, b: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    noise = Noise.of(key, shape)
    x, log_x = _in_two_factors(noise.high, noise.low, a, shape, 0)
    y, log_y = _in_two_factors(noise.high, noise.low, b, shape, 1)
    larger = jnp.maximum(log_x, log_y)
    x, y = x * jnp.exp(log_x - larger), y * jnp.exp(log_y - larger)
    return jnp.where(x < y, x / (x + y), 1 - y / (x + y))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _in_two_factors(
    high: jax.Array, low: jax.Array, a: jax.Array, shape: tuple[int, ...], which: int
) -> tuple[jax.Array, jax.Array]:
    """Return a gamma variate as two factors, the second as a logarithm.

    The first is a variate of shape `a`, or of shape `a + 1` if `a < 1`. In that case the second
    brings it down to shape `a`. The two values of `which` give independent variates.
    """
    noise, small = Noise(high, low, shape), a < 1
    d = jnp.where(small, a + 1, a) - 1 / 3

    def retry(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        """Try one more proposal wherever none has been accepted yet.

        `root` is the cube root of variate / d, and stays 0 until a proposal is accepted. A NaN also
        ends the loop.
        """
        attempt, root = state
        centred, u = noise.pair(2 * attempt + which, a.dtype)
        t = lax.rsqrt(4.5 * d) * lax.erf_inv(2 * centred)
        # The usual test, z**2/2 + d - d*v + d*log(v), loses all its digits for a large shape.
        rejected = (t <= -1) | (jnp.log(u) > 3 * d * log1p_remainder(t))
        return attempt + 1, jnp.where((root == 0) & ~rejected, 1 + t, root)

    start = (np.uint32(1), jnp.zeros(shape, a.dtype))
    root = lax.while_loop(lambda state: (state[1] == 0).any(), retry, start)[1]
    bulk = jnp.where(a >= 0, d * (root * root * root), jnp.nan)

    def log_scale() -> jax.Array:
        below_one = noise.fine_uniform(which, a.dtype) * (1 - jnp.finfo(a.dtype).epsneg)
        return jnp.where(small, jnp.log1p(-below_one) / a, 0)

    return bulk, lax.cond(small.any(), log_scale, lambda: jnp.zeros_like(bulk))


@_in_two_factors.defjvp
def _reparameterised(shape: tuple[int, ...], which: int, primals: Any, tangents: Any) -> Any:
    """Differentiate each factor with respect to `a`, keeping its quantile fixed."""
    high, low, a = primals
    bulk, log_scale = _in_two_factors(high, low, a, shape, which)
    slope = lax.random_gamma_grad(jnp.broadcast_to(jnp.where(a < 1, a + 1, a), shape), bulk)
    return (bulk, log_scale), (slope * tangents[2], -log_scale / a * tangents[2])
