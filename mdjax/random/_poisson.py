"""Poisson variates, by inversion for a small mean and otherwise by Hörmann's (1993) PTRS."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from mdjax._base.trees import float_dtype, lenient_promotion
from mdjax.random._common import Noise, Shape, check_parameters, log1p_remainder, read_shape

_LEAST_FOR_REJECTION = 10
# Inversion sums 6 blocks of 8 probabilities. For a mean below 10, a count over 48 has a probability
# under 1e-17.
_BLOCK, _BLOCKS = 8, 6
_DEVIATIONS = 10  # The mean must be this many standard deviations below the largest integer.


def poisson(
    key: jax.Array, lam: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None
) -> jax.Array:
    """Draw Poisson variates with mean `lam`, like `jax.random.poisson`.

    Any type of key works, and large means keep their accuracy in float32. As in JAX, a traced `lam`
    that is negative or NaN gives -1. So does a traced `lam` that is too large for `dtype`.

    Examples:
        >>> print(f"{mdjax.random.poisson(jax.random.key(0), 3.0, (10**5,)).mean():.1f}")
        3.0
    """
    result = jax.dtypes.canonicalize_dtype(int if dtype is None else dtype)
    if not jnp.issubdtype(result, jnp.integer):
        raise TypeError(f"dtype must be an integer type; got {result}.")
    check_parameters(lam, "lam", at_least=0, below=_largest_mean(result))
    return _poisson(key, jnp.asarray(lam, float_dtype()), read_shape(shape, lam=lam), result)


def _largest_mean(dtype: np.dtype) -> float:
    top = min(np.iinfo(dtype).max, np.iinfo(jax.dtypes.canonicalize_dtype(int)).max)
    return top - _DEVIATIONS * math.sqrt(top)


@functools.partial(jax.jit, static_argnums=(2, 3))
@lenient_promotion()
def _poisson(key: jax.Array, lam: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    noise, lam = Noise.of(key, shape), lax.stop_gradient(lam)
    valid = (lam >= 0) & (lam < _largest_mean(dtype))
    small, large = valid & (lam < _LEAST_FOR_REJECTION), valid & (lam >= _LEAST_FOR_REJECTION)

    def fill(counts: jax.Array, wanted: jax.Array, method: Any) -> jax.Array:
        mean = jnp.where(wanted, lam, _LEAST_FOR_REJECTION)
        return lax.cond(
            wanted.any(), lambda: jnp.where(wanted, method(noise, mean), counts), lambda: counts
        )

    counts = fill(jnp.full(shape, -1, int), small, _by_inversion)
    return fill(counts, large, _by_rejection).astype(dtype)


def _by_inversion(noise: Noise, lam: jax.Array) -> jax.Array:
    """Return the number of j >= 1 with U <= P(X >= j), for a uniform U.

    The probabilities are summed from the far end of the tail, so that small ones keep their digits.
    """
    u = noise.fine_uniform(0, lam.dtype)

    def block(state: tuple[Any, Any], first: jax.Array) -> tuple[tuple[Any, Any], None]:
        tail, count = state
        masses = [jnp.exp(_log_mass(first, first - lam, lam))]
        for i in range(1, _BLOCK):
            masses.append(masses[-1] * lam / (first + i))
        for mass in reversed(masses):
            tail += mass
            count += u <= tail
        return (tail, count), None

    firsts = 2 + _BLOCK * jnp.arange(_BLOCKS, dtype=lam.dtype)
    start = (jnp.zeros_like(lam), jnp.zeros(noise.shape, int))
    count = lax.scan(block, start, firsts, reverse=True)[0][1]
    return jnp.where(u <= -jnp.expm1(-lam), count + 1, 0)


def _by_rejection(noise: Noise, lam: jax.Array) -> jax.Array:
    # The count is found as an offset from floor(lam), because float32 cannot hold a large count
    # exactly.
    whole = jnp.floor(lam)
    b = 0.931 + 2.53 * jnp.sqrt(lam)
    a, height = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)

    def retry(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        number, offset = state
        u, v = noise.pair(number, lam.dtype)
        margin = 0.5 - jnp.abs(u)
        new = jnp.floor((2 * a / margin + b) * u + (lam - whole) + 0.43)
        log_mass = _log_mass(whole + new, new - (lam - whole), lam)
        accepted = (new >= -whole) & (jnp.log(v * height / (a / margin**2 + b)) <= log_mass)
        return number + 1, jnp.where(jnp.isnan(offset) & accepted, new, offset)

    start = (np.uint32(1), jnp.full(noise.shape, jnp.nan, lam.dtype))
    offset = lax.while_loop(lambda state: jnp.isnan(state[1]).any(), retry, start)[1]
    return whole.astype(int) + offset.astype(int)


def _log_mass(k: jax.Array, excess: jax.Array, lam: jax.Array) -> jax.Array:
    """Return log P(X = k), in a form that avoids cancellation (Loader 2000).

    `excess` is k - lam, which the caller computes without rounding k.
    """
    t = -excess / k
    near = k * (log1p_remainder(t) - t * t * (1 / 2 - t / 3))
    log_ratio = jnp.where(jnp.abs(t) < 0.25, near, k * jnp.log(lam / k) + excess)
    # `stirling` is log k! minus Stirling's formula. It comes from a series, or from exact values
    # for k below 5, where the series is too coarse.
    s = 1 / (k * k)
    stirling = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / k
    for n in range(1, 5):
        exact = math.lgamma(n + 1) - n * math.log(n) + n - math.log(2 * math.pi * n) / 2
        stirling = jnp.where(k == n, exact, stirling)
    return jnp.where(k == 0, -lam, log_ratio - jnp.log(2 * np.pi * k) / 2 - stirling)
