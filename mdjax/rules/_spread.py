"""Half-widths from the spread between chains, and tests for chains that make it unreliable.

A *block* is a chain, or one span of time within a chain. Its *score* is the deviation of its mean
from the overall mean, up to a scale. `offsets` are the deviations of the chains' means from the
mean of each batch, and the latest batch comes first.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.moments import ratio
from mdjax._base.normal import student_quantile

# docs/methods/mcmc.md explains these constants.
_FEWEST_CARRIERS = 4  # About this many blocks, or more, must share the variance.
_FEWEST_CHAINS = 8  # With fewer chains, a stuck one has too few others to be compared with.
# A chain counts as still if its mean moves by less than this share of its distance from the others.
# That allows for the rounding of its sum.
_STILL = 1e-4
_FAR = 3.0  # A stuck chain lies this many standard deviations of the others' means away.
# The other chains count as mixing if their means vary by less than this share of the standard
# deviation of single draws.
_MIXING = 0.5
# A stuck chain is still in at least this share of the components, since one of many components can
# repeat its mean by chance.
_STILL_COMPONENTS = 0.25
_COMPARED = 256  # `never_moved` compares each chain with at most this many chains.


def kurtosis_of(scores: jax.Array, blocks: jax.Array) -> jax.Array:
    squares = ratio(scores, jnp.abs(scores).max(0)) ** 2
    return blocks * ratio((squares**2).sum(0), squares.sum(0) ** 2)


def spread_half_width(scores: jax.Array, blocks: jax.Array, z: Array) -> jax.Array:
    """Return the half-width, in units of the standard error that the scores give.

    `scores` has one row for each block, and `blocks` counts the rows in use. A run tends to stop
    when the estimated variance is low, so the variance is raised by half of its own standard error,
    which follows from the kurtosis of the scores.
    """
    error = jnp.sqrt((jnp.maximum(kurtosis_of(scores, blocks), 3) - 1) / blocks)
    return student_quantile(z, jnp.maximum(blocks - 1, 2)) * jnp.exp(error / 4)


def replicates_half_width(errors: jax.Array, z: Array) -> jax.Array:
    """Return the half-width of the mean of some replicates, given their deviations from it."""
    count = jnp.asarray(len(errors), errors.dtype)
    unit = jnp.maximum(jnp.abs(errors).max(0), np.finfo(errors.dtype).tiny)
    error = unit * jnp.sqrt(((errors / unit) ** 2).sum(0) / (count * (count - 1)))
    return error * spread_half_width(errors, count, z)


def few_carry_the_variance(
    scores: Float[Array, "rows components"], blocks: Int[Array, ""]
) -> jax.Array:
    """Return whether a few blocks account for nearly all of the variance.

    If k blocks share all of it equally, the kurtosis of the scores is blocks / k.
    """
    return kurtosis_of(scores, blocks) > 3 + blocks / _FEWEST_CARRIERS


def has_stuck(
    mean: Float[Array, "batches components"],
    std: Float[Array, "batches components"],
    offsets: Float[Array, "batches chains components"],
) -> jax.Array:
    """Return whether a chain kept its mean for two batches, far from others that were mixing.

    A healthy jump process also rests, and a rare event's indicator stays at 0. Those pass the test,
    because they do not rest for long or far away by the standard of their other chains.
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
    """Count the chains that have stayed, in every batch, at a value that no other chain has.

    Chains that share a value are not counted, since they may be waiting for a rare event. The count
    is 0 if a chain that rested in the early batches has moved since, because the chains of a slow
    jump process leave their starts one by one.
    """
    moved = jnp.abs(offsets - offsets[0] + (mean - mean[0])[:, None])
    sizes = jnp.abs(offsets).max((0, 1))
    rounding = _STILL * sizes + np.finfo(mean.dtype).eps * jnp.abs(mean[0])
    rests = (moved <= rounding).all(2) | ~is_drawn[:, None]
    always, at_first = rests.all(0), rests.all(0, where=is_early[:, None])
    # To save work, chains are compared by a weighted sum of their components, and only with the
    # first `_COMPARED` chains.
    weights = np.sqrt(np.arange(2, 2 + len(sizes), dtype=mean.dtype) / len(sizes))
    places = (ratio(offsets[0], sizes) * weights).sum(1)
    equals = (jnp.abs(places[:, None] - places[:_COMPARED]) <= _STILL).sum(1)
    is_alone = equals <= (np.arange(len(places)) < _COMPARED)
    return jnp.where((always == at_first).all(), (always & is_alone).sum(), 0)
