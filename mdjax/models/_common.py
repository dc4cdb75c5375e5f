"""Pieces shared by the built-in models."""

from typing import Any

import jax
import jax.numpy as jnp

from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype


def open_uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform on a grid symmetric about 1/2 that omits 0 and 1, where integrands often blow up."""
    return jax.random.uniform(key, shape) + jnp.finfo(float_dtype()).eps / 2


def scalar(value: Any, name: str) -> jax.Array:
    """A user function's result as a float scalar."""
    if jnp.size(value) != 1:
        raise ValueError(f"{name} must return a scalar; got shape {jnp.shape(value)}.")
    return jnp.reshape(jnp.asarray(value).astype(float_dtype()), ())


def in_units(value: jax.Array, unit: jax.Array) -> jax.Array:
    """value / unit, clipped so that sums of its squares stay finite in float32."""
    return jnp.clip(ratio(value, unit), -1e12, 1e12)
