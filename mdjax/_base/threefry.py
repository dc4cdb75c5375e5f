"""JAX's default generator, bit for bit, written out so that a CPU can vectorise it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

STANDARD = "threefry2x32"

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key0: Any, key1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with its full 20 rounds, for NumPy or JAX arrays."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << np.uint32(bits)) | (x1 >> np.uint32(32 - bits))) ^ x0
        x0 = x0 + schedule[group % 3]
        x1 = x1 + (schedule[(group + 1) % 3] + np.uint32(group))
    return x0, x1


def hash_positions(key: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    positions = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return threefry(key[0], key[1], np.uint32(0), positions)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    high, low = hash_positions(key, shape)
    if width == 64:
        return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)
    return (high ^ low).astype(f"uint{width}")


def _fold_in(key: jax.Array, data: Any) -> jax.Array:
    return jnp.stack(threefry(key[0], key[1], np.uint32(0), jnp.asarray(data, np.uint32)))


def _split(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    if len(shape) == 1 and 0 < shape[0] <= 4:
        # One hash a child: a short last axis would keep the CPU from vectorising.
        return jnp.stack([_fold_in(key, np.uint32(child)) for child in range(shape[0])])
    return jnp.stack(hash_positions(key, shape), axis=-1)


UNROLLED: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=STANDARD)),
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="mdjax_threefry2x32",
    tag="mdjax",
)
