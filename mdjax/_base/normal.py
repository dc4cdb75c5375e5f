"""The normal quantile that every asymptotic guarantee rests on."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike


def two_sided_z(delta: ArrayLike) -> jax.Array:
    """The z with P(|N(0, 1)| > z) = delta."""
    # From the lower tail, because 1 - delta/2 rounds to 1 for small delta.
    return -ndtri(delta / 2)


def student_quantile(z: ArrayLike, freedom: jax.Array) -> jax.Array:
    """Student's t with the tail that a normal has beyond z: within 1% from 7 degrees of freedom."""
    return jnp.sqrt(freedom * jnp.expm1(z**2 * (freedom - 1.5) / (freedom - 1) ** 2))


def host_two_sided_z(delta: float) -> float:
    """The same for a plain number, with nothing to compile."""
    return -NormalDist().inv_cdf(delta / 2)
