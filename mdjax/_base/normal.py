"""What half-widths are made of: normal and Student quantiles, and an event not yet seen."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from mdjax._base.arrays import Array
from mdjax._base.trees import array_module


def two_sided_z(delta: ArrayLike) -> jax.Array:
    """The z with P(|N(0, 1)| > z) = delta."""
    # From the lower tail, because 1 - delta/2 rounds to 1 for small delta.
    return -ndtri(delta / 2)


def student_quantile(z: ArrayLike, freedom: jax.Array) -> jax.Array:
    """Student's t with the tail that a normal has beyond z: within 1% from 7 degrees of freedom."""
    return jnp.sqrt(freedom * jnp.expm1(z**2 * (freedom - 1.5) / (freedom - 1) ** 2))


def student_t(z: Array, delta: Array, freedom: jax.Array) -> jax.Array:
    """The same from 1 degree of freedom on, for the `delta` that lies beyond ±z."""
    of_one, of_two = 1 / jnp.tan(np.pi / 2 * delta), jnp.sqrt(2 / (delta * (2 - delta)) - 2)
    approximate = student_quantile(z, jnp.maximum(freedom, 3))
    return jnp.where(freedom < 2, of_one, jnp.where(freedom < 3, of_two, approximate))


def unseen_size(mean: Array) -> Array:
    """The size that an event is taken to have if a run of equal draws has missed it.

    It is 1, which is exact for an indicator, unless the draws show that their units are smaller.
    """
    xp = array_module(mean)
    return xp.where(mean == 0, 1, xp.minimum(xp.abs(mean), 1))


def host_two_sided_z(delta: float) -> float:
    """The same for a plain number, with nothing to compile."""
    return -NormalDist().inv_cdf(delta / 2)
