"""What several rules ask of a sample before they trust its spread."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from mdjax._base.moments import ratio
from mdjax._base.normal import student_quantile
from mdjax.rules._protocol import Target

_RAREST = 1e-5  # draws count as constant only once an event this likely would have shown


def least_draws(min_samples: int | None, default: Any, std: jax.Array, target: Target) -> jax.Array:
    """For each component. One that has not varied waits, unless the user has said how long."""
    unvaried = (std == 0) & target.judged & ~target.constant & (min_samples is None)
    wait = jnp.where(unvaried, -jnp.log(target.delta) / _RAREST, 0)
    return jnp.maximum(float(min_samples or 0) or default, wait)


def spread_half_width(scores: jax.Array, blocks: jax.Array, z: jax.Array) -> jax.Array:
    """In standard errors as estimated from these `scores`, one row for each of so many `blocks`.

    A run tends to stop when that estimate is low, so the variance is raised by half of its own
    standard error, which the scores' kurtosis gives.
    """
    squares = ratio(scores, jnp.abs(scores).max(0)) ** 2
    kurtosis = jnp.maximum(blocks * ratio((squares**2).sum(0), squares.sum(0) ** 2), 3)
    error = jnp.sqrt((kurtosis - 1) / blocks)
    return student_quantile(z, jnp.maximum(blocks - 1, 2)) * jnp.exp(error / 4)
