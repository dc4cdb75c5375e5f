"""What the spread of whole chains says: a half-width, and signs that a few chains decide it."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.moments import ratio
from mdjax._base.normal import student_quantile

# docs/methods/mcmc.md explains these.
_FEWEST_CARRIERS = 4
_FEWEST_CHAINS = 8  # to compare one with
_STILL = 1e-4  # of a chain's distance from the others, which allows for the rounding of its sum
_FAR = 3.0  # deviations of the other chains' means
_MIXING = 0.5  # the most that those deviate, as a share of what single draws do
_STILL_COMPONENTS = 0.25  # at least, since one of many can tie by chance
_COMPARED = 256


def kurtosis_of(scores: jax.Array, blocks: jax.Array) -> jax.Array:
    squares = ratio(scores, jnp.abs(scores).max(0)) ** 2
    return blocks * ratio((squares**2).sum(0), squares.sum(0) ** 2)


def spread_half_width(scores: jax.Array, blocks: jax.Array, z: Array) -> jax.Array:
    """In standard errors as estimated from these `scores`, one row for each of so many `blocks`.

    A run tends to stop when that estimate is low, so the variance is raised by half of its own
    standard error, which the scores' kurtosis gives.
    """
    error = jnp.sqrt((jnp.maximum(kurtosis_of(scores, blocks), 3) - 1) / blocks)
    return student_quantile(z, jnp.maximum(blocks - 1, 2)) * jnp.exp(error / 4)


def replicates_half_width(errors: jax.Array, z: Array) -> jax.Array:
    """Of the mean of some replicates, from how far each lies from it."""
    count = jnp.asarray(len(errors), errors.dtype)
    unit = jnp.maximum(jnp.abs(errors).max(0), np.finfo(errors.dtype).tiny)
    error = unit * jnp.sqrt(((errors / unit) ** 2).sum(0) / (count * (count - 1)))
    return error * spread_half_width(errors, count, z)


def few_carry_the_variance(
    scores: Float[Array, "rows components"], blocks: Int[Array, ""]
) -> jax.Array:
    """If k blocks hold all of it, their kurtosis is blocks / k."""
    return kurtosis_of(scores, blocks) > 3 + blocks / _FEWEST_CARRIERS


def has_stuck(
    mean: Float[Array, "batches components"],
    std: Float[Array, "batches components"],
    offsets: Float[Array, "batches chains components"],
) -> jax.Array:
    """Whether a chain had one mean in two batches running, far from others that were mixing.

    A jump process also rests, and an indicator stays 0, but not for long or far by their own pace.
    """
    if offsets.shape[1] < _FEWEST_CHAINS:
        return jnp.zeros(mean.shape[1], bool)
    spread = jnp.minimum(std[1:], std[:-1])[:, None]
    later, earlier = ratio(offsets[:-1], spread), ratio(offsets[1:], spread)
    moved = later - earlier + ratio((mean[:-1] - mean[1:])[:, None], spread)
    rounding = ratio(np.finfo(mean.dtype).eps * jnp.abs(mean[1:, None]), spread)
    still = (jnp.abs(moved) <= _STILL * jnp.abs(later) + rounding) & (spread > 0)

    others = jnp.where(still, 0, later**2 + earlier**2).sum(1, keepdims=True)
    variance = ratio(others, 2 * (~still).sum(1, keepdims=True))
    apart = (later**2 > _FAR**2 * variance) & (variance > 0) & (variance < _MIXING**2)
    wholly = still.sum(2, keepdims=True) >= _STILL_COMPONENTS * (spread > 0).sum(2, keepdims=True)
    return (still & apart & wholly).any((0, 1))


def never_moved(
    mean: Float[Array, "batches components"],
    offsets: Float[Array, "batches chains components"],
    is_drawn: Bool[Array, " batches"],
    is_early: Bool[Array, " batches"],
) -> jax.Array:
    """Count the chains that have kept a value of their own in every batch, the latest first.

    Chains that share a value may be waiting for a rare event. The count is 0 if a chain that rested
    in the early batches has moved since, as the states of a slow jump process do one by one.
    """
    moved = jnp.abs(offsets - offsets[0] + (mean - mean[0])[:, None])
    sizes = jnp.abs(offsets).max((0, 1))
    rounding = _STILL * sizes + np.finfo(mean.dtype).eps * jnp.abs(mean[0])
    rests = (moved <= rounding).all(2) | ~is_drawn[:, None]
    always, at_first = rests.all(0), rests.all(0, where=is_early[:, None])
    # Chains are compared by one sum of their components, and only with the first few hundred.
    weights = np.sqrt(np.arange(2, 2 + len(sizes), dtype=mean.dtype) / len(sizes))
    places = (ratio(offsets[0], sizes) * weights).sum(1)
    equals = (jnp.abs(places[:, None] - places[:_COMPARED]) <= _STILL).sum(1)
    is_alone = equals <= (np.arange(len(places)) < _COMPARED)
    return jnp.where((always == at_first).all(), (always & is_alone).sum(), 0)
