"""An interval from the spread between whole chains, or long blocks of them."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from mdjax._base.moments import ratio
from mdjax._base.normal import student_quantile


def spread_half_width(scores: jax.Array, blocks: jax.Array, z: jax.Array) -> jax.Array:
    """In standard errors as estimated from these `scores`, one row for each of so many `blocks`.

    A run tends to stop when that estimate is low, so the variance is raised by half of its own
    standard error, which the scores' kurtosis gives.
    """
    squares = ratio(scores, jnp.abs(scores).max(0)) ** 2
    kurtosis = jnp.maximum(blocks * ratio((squares**2).sum(0), squares.sum(0) ** 2), 3)
    error = jnp.sqrt((kurtosis - 1) / blocks)
    return student_quantile(z, jnp.maximum(blocks - 1, 2)) * jnp.exp(error / 4)
