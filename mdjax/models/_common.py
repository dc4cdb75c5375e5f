"""Pieces shared by the built-in models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype


def open_uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Return uniform variates that are never 0 or 1, where integrands are often infinite.

    Their possible values are symmetric about 1/2.
    """
    return jax.random.uniform(key, shape) + jnp.finfo(float_dtype()).eps / 2


def inside_unit_interval(bits: jax.Array) -> jax.Array:
    """Read 32 bits as a binary fraction, and return the midpoint of the interval that they name.

    Only as many leading bits are used as the float type can hold.
    """
    digits = min(np.finfo(float_dtype()).nmant, 32)
    return ((bits >> np.uint32(32 - digits)).astype(float_dtype()) + 0.5) * 2.0**-digits


def real(value: Any, name: str) -> jax.Array:
    """Return the result of a user's function as floats, refusing complex numbers.

    A plain cast would silently drop an imaginary part.
    """
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return real numbers; got complex ones. Estimate the real and the "
            "imaginary part separately, for example by returning (z.real, z.imag)."
        )
    return jnp.asarray(value).astype(float_dtype())


def scalar(value: Any, name: str) -> jax.Array:
    """Return the result of a user's function as a float scalar."""
    if jnp.size(value) != 1:
        raise ValueError(f"{name} must return a scalar; got shape {jnp.shape(value)}.")
    return jnp.reshape(real(value, name), ())


def in_units(value: jax.Array, unit: jax.Array) -> jax.Array:
    """Return value / unit, clipped so that sums of its squares stay finite in float32."""
    return jnp.clip(ratio(value, unit), -1e12, 1e12)
