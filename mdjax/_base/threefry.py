"""JAX's default random generator, bit for bit, written out so that a CPU can vectorise it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

STANDARD = "threefry2x32"

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key0: Any, key1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    """Apply Threefry-2x32, with its full 20 rounds, to NumPy or JAX arrays."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << np.uint32(bits)) | (x1 >> np.uint32(32 - bits))) ^ x0
        x0 = x0 + schedule[group % 3]
        x1 = x1 + (schedule[(group + 1) % 3] + np.uint32(group))
    return x0, x1


def _mdjax_threefry(*words: jax.Array) -> tuple[jax.Array, jax.Array]:
    return threefry(*words)


_jitted = jax.jit(_mdjax_threefry)
HASH = _mdjax_threefry.__name__  # mdjax's compiler keeps a call with this name as one operation.


def hash_words(key0: Any, key1: Any, x0: Any, x1: Any) -> tuple[jax.Array, jax.Array]:
    return _jitted(*jnp.broadcast_arrays(key0, key1, x0, x1))


def hash_positions(
    high: jax.Array, low: jax.Array, shape: tuple[int, ...], stream: Any = None
) -> tuple[jax.Array, jax.Array]:
    """Return two random words for each key (`high`, `low`) and each position in `shape`.

    The counter that is hashed is (stream, position). JAX's own samplers use stream 0.
    """
    positions = lax.iota(np.uint32, math.prod(shape)).reshape(shape) if shape else np.uint32(0)
    high, low = (jnp.expand_dims(word, range(-len(shape), 0)) for word in (high, low))
    return hash_words(high, low, np.uint32(0) if stream is None else stream, positions)


def is_standard(value: Any) -> bool:
    """Return whether an array, or an abstract value, holds keys of JAX's default generator."""
    return str(getattr(value, "dtype", None)) == "key<fry>"
