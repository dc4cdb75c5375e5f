"""The paper's empirical rule on ARCH(1), as a user would write it without mdjax.

Each peer returns the estimates and the total number of draws. `heavy` selects Student-t noise
with 6 degrees of freedom in place of Gaussian noise.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import lax

ALPHA, BETA = 0.03, 0.3
UNIT_VARIANCE = math.sqrt(4 / 6)
Z = 1.959963984540054  # delta = 0.05


@numba.njit(fastmath=True, nogil=True)
def _numba_batch(rng, x, size, heavy):
    total = squares = 0.0
    for _ in range(size):
        noise = rng.standard_t(6.0) * UNIT_VARIANCE if heavy else rng.standard_normal()
        x = math.sqrt(BETA + ALPHA * x * x) * noise
        total += x
        squares += x * x
    return x, total / size, (squares - total * total / size) / max(size - 1, 1)


@numba.njit(nogil=True)
def _numba_seed(rng, eps, heavy):
    x, t = 0.0, 0
    while True:
        t += 1
        size, before = t**5 - (t - 1) ** 5, x
        x, _, variance = _numba_batch(rng, x, size, heavy)
        if size > 1 and eps * math.sqrt(size) >= Z * (math.sqrt(variance) + 1 / t):
            return _numba_batch(rng, before, size, heavy)[1], t**5 + size


def with_numba(eps, n_seeds, heavy, pool):
    """Compiled loops over NumPy's generator, a seed at a time on each of the pool's threads."""
    generators = np.random.default_rng(0).spawn(n_seeds)
    means, draws = zip(*pool.map(lambda rng: _numba_seed(rng, eps, heavy), generators), strict=True)
    return np.array(means), sum(draws)


def with_numpy(eps, n_seeds, heavy):
    """Vectorised over seeds, with the noise drawn in blocks."""
    rng = np.random.default_rng(0)

    def batch(x, size):
        total, squares = np.zeros(len(x)), np.zeros(len(x))
        for start in range(0, size, 256):
            shape = (min(256, size - start), len(x))
            block = rng.standard_t(6, shape) * UNIT_VARIANCE if heavy else rng.normal(size=shape)
            for row in block:
                row *= np.sqrt(BETA + ALPHA * x * x)
                x = row
            total += block.sum(0)
            squares += (block * block).sum(0)
        return x, total / size, (squares - total**2 / size) / max(size - 1, 1)

    x, means, draws, t = np.zeros(n_seeds), [], 0, 0
    while len(x):
        t += 1
        size, before = t**5 - (t - 1) ** 5, x
        x, _, variance = batch(x, size)
        stop = (size > 1) & (eps * math.sqrt(size) >= Z * (np.sqrt(variance) + 1 / t))
        if stop.any():
            means.extend(batch(before[stop], size)[1])
        x, draws = x[~stop], draws + int(stop.sum()) * (t**5 + size)
    return np.array(means), draws


def _plain_jax_seed(key, eps, heavy):
    def batch(key, x, size):
        def draw(i, carry):
            x, mean, squares = carry
            subkey = jax.random.fold_in(key, i)
            noise = (
                jax.random.t(subkey, 6.0) * UNIT_VARIANCE if heavy else jax.random.normal(subkey)
            )
            x = jnp.sqrt(BETA + ALPHA * x**2) * noise
            new_mean = mean + (x - mean) / (i + 1)
            return x, new_mean, squares + (x - mean) * (x - new_mean)

        return lax.fori_loop(0, size, draw, (x, 0.0, 0.0))

    def next_batch(carry):
        t, _, before, _ = carry
        t, size = t + 1, (t + 1) ** 5 - t**5
        x, _, squares = batch(jax.random.fold_in(key, t), before, size)
        bound = Z * (jnp.sqrt(squares / (size - 1)) + 1 / t)
        return t, before, x, (size > 1) & (eps * jnp.sqrt(size) >= bound)

    t, before, _, _ = lax.while_loop(lambda carry: ~carry[3], next_batch, (0, 0.0, 0.0, False))
    size = t**5 - (t - 1) ** 5
    return batch(jax.random.fold_in(key, 0), before, size)[1], t**5 + size


@functools.partial(jax.jit, static_argnums=(1, 2))
def _plain_jax(eps, n_seeds, heavy):
    if n_seeds == 1:
        return _plain_jax_seed(jax.random.key(0), eps, heavy)
    keys = jax.random.split(jax.random.key(0), n_seeds)
    return jax.vmap(lambda key: _plain_jax_seed(key, eps, heavy))(keys)


def with_plain_jax(eps, n_seeds, heavy):
    """`vmap` of a `while_loop` over batches."""
    means, draws = _plain_jax(eps, n_seeds, heavy)
    return np.asarray(means), int(np.asarray(draws, np.int64).sum())
