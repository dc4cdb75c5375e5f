"""Ingredients of half-widths: normal and Student quantiles, and the size of an unseen event."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from mdjax._base.arrays import Array
from mdjax._base.trees import array_module


def two_sided_z(delta: ArrayLike) -> jax.Array:
    """Return the z for which P(|N(0, 1)| > z) = delta."""
    # Use the lower tail, because 1 - delta/2 rounds to 1 for small delta.
    return -ndtri(delta / 2)


def student_quantile(z: ArrayLike, freedom: jax.Array) -> jax.Array:
    """Approximate the quantile of Student's t that has the same tail probability as the normal z.

    The error is within 1% for 7 or more degrees of freedom.
    """
    return jnp.sqrt(freedom * jnp.expm1(z**2 * (freedom - 1.5) / (freedom - 1) ** 2))


def student_t(z: Array, delta: Array, freedom: jax.Array) -> jax.Array:
    """Return Student's two-sided quantile for `delta`, given the normal quantile `z` for it.

    The result is exact for 1 and 2 degrees of freedom, and is `student_quantile` for more.
    """
    of_one, of_two = 1 / jnp.tan(np.pi / 2 * delta), jnp.sqrt(2 / (delta * (2 - delta)) - 2)
    approximate = student_quantile(z, jnp.maximum(freedom, 3))
    return jnp.where(freedom < 2, of_one, jnp.where(freedom < 3, of_two, approximate))


def unseen_size(mean: Array) -> Array:
    """Return the size to assume for a rare event, when all draws so far have equalled `mean`.

    The size is 1, which is exact for an indicator. A mean that is nonzero and less than 1 in
    magnitude suggests smaller units, so that magnitude is used instead.
    """
    xp = array_module(mean)
    return xp.where(mean == 0, 1, xp.minimum(xp.abs(mean), 1))


def host_two_sided_z(delta: float) -> float:
    """Return `two_sided_z` of a Python float, without compiling anything."""
    return -NormalDist().inv_cdf(delta / 2)
