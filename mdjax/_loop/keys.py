"""Assign a random key to each draw.

A seed's key is hashed to a 64-bit number, its origin. Every other key is a Threefry key at some
offset from the origin:

- Draw k of the main path, the batches on which the rule stops, has the key origin + k.
- The keys of final batches lie 2**63 further on, so they never meet those of the main path.
- The model's `start` gets origin + 2**62 + c for chain c. If a final batch starts the chain anew,
  that key also lies 2**63 further on.

Consecutive keys are a supported use of Threefry (Salmon et al. 2011), and save the hash that
`fold_in` would cost on every draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.threefry import STANDARD, threefry
from mdjax._base.trees import array_module

START_STREAM = Count.of(2**62)
FINAL_STREAM = Count.of(2**63)


def origins(key_data: Any) -> Count:
    """Return each seed's origin, given one row of key data per seed. Any key type will do."""
    xp = array_module(key_data)
    words = xp.asarray(key_data)
    high = low = xp.zeros(len(words), np.uint32)
    for column in range(0, words.shape[1], 2):
        high, low = threefry(high, low, words[:, column], words[:, column : column + 2][:, -1])
    return Count(high, low)


def as_keys(counters: Count) -> jax.Array:
    """Return the Threefry key that each counter stands for."""
    return jax.random.wrap_key_data(jnp.stack([counters.high, counters.low], -1), impl=STANDARD)


def seed_key_data(key: jax.Array, n_seeds: int) -> Any:
    """Return the key data of `fold_in(key, i)` for each seed i."""
    data, seeds = jax.random.key_data(key), np.arange(n_seeds, dtype=np.uint32)
    if str(jax.random.key_impl(key)) != STANDARD:
        # Fold in one seed at a time, because under vmap some key types read only the first seed.
        return jax.random.key_data(lax.map(lambda seed: jax.random.fold_in(key, seed), seeds))
    xp = array_module(data)
    words = xp.asarray(data)
    return xp.stack(threefry(words[:1], words[1:], np.uint32(0), seeds), axis=-1)
