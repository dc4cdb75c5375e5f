"""What several rules ask of a sample before they trust its spread."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Number
from mdjax._base.moments import ratio
from mdjax._base.normal import student_quantile
from mdjax.rules._protocol import Target

_RAREST = 1e-5  # draws count as constant only once an event this likely would have shown


def least_draws(
    min_samples: int | None, default: Number, std: jax.Array, target: Target
) -> jax.Array:
    """For each component. One that has not varied waits, unless the user has said how long."""
    unvaried = (std == 0) & target.judged & ~target.constant & (min_samples is None)
    wait = jnp.where(unvaried, wait_for_rare_events(target), 0)
    return jnp.maximum(float(min_samples or 0) or default, wait)


def wait_for_rare_events(target: Target) -> jax.Array:
    return -jnp.log(target.delta) / _RAREST


def kurtosis_of(scores: jax.Array, blocks: jax.Array) -> jax.Array:
    squares = ratio(scores, jnp.abs(scores).max(0)) ** 2
    return blocks * ratio((squares**2).sum(0), squares.sum(0) ** 2)


def spread_half_width(scores: jax.Array, blocks: jax.Array, z: jax.Array) -> jax.Array:
    """In standard errors as estimated from these `scores`, one row for each of so many `blocks`.

    A run tends to stop when that estimate is low, so the variance is raised by half of its own
    standard error, which the scores' kurtosis gives.
    """
    error = jnp.sqrt((jnp.maximum(kurtosis_of(scores, blocks), 3) - 1) / blocks)
    return student_quantile(z, jnp.maximum(blocks - 1, 2)) * jnp.exp(error / 4)


def replicates_half_width(errors: jax.Array, z: jax.Array) -> jax.Array:
    """Of the mean of some replicates, from how far each lies from it."""
    count = jnp.asarray(len(errors), errors.dtype)
    unit = jnp.maximum(jnp.abs(errors).max(0), np.finfo(errors.dtype).tiny)
    error = unit * jnp.sqrt(((errors / unit) ** 2).sum(0) / (count * (count - 1)))
    return error * spread_half_width(errors, count, z)
