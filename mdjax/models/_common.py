"""Pieces shared by the built-in models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype


def open_uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform on a grid symmetric about 1/2 that omits 0 and 1, where integrands often blow up."""
    return jax.random.uniform(key, shape) + jnp.finfo(float_dtype()).eps / 2


def inside_unit_interval(bits: jax.Array) -> jax.Array:
    """The middle of the cell that these 32 binary digits name, or as many as the float holds."""
    digits = min(np.finfo(float_dtype()).nmant, 32)
    return ((bits >> np.uint32(32 - digits)).astype(float_dtype()) + 0.5) * 2.0**-digits


def real(value: Any, name: str) -> jax.Array:
    """A user function's result as floats. A cast alone would drop an imaginary part."""
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return real numbers; got complex ones. Estimate the real and the "
            "imaginary part apart, as from (z.real, z.imag)."
        )
    return jnp.asarray(value).astype(float_dtype())


def scalar(value: Any, name: str) -> jax.Array:
    """A user function's result as a float scalar."""
    if jnp.size(value) != 1:
        raise ValueError(f"{name} must return a scalar; got shape {jnp.shape(value)}.")
    return jnp.reshape(real(value, name), ())


def in_units(value: jax.Array, unit: jax.Array) -> jax.Array:
    """value / unit, clipped so that sums of its squares stay finite in float32."""
    return jnp.clip(ratio(value, unit), -1e12, 1e12)
