"""Half-widths for estimates that no rule has vouched for, or whose draws never varied."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.moments import Moments, ratio
from mdjax._base.normal import student_quantile
from mdjax._base.trees import array_module
from mdjax._flags import Flag
from mdjax.rules._protocol import Target


def small_sample_factor(moments: Moments, target: Target) -> Float[Array, "cells components"]:
    """By how much a normal interval must widen, for draws that may be too few to make it normal.

    It is Student's factor, times one for the skewness, whose effect on a two-sided interval falls
    as skewness² / n. docs/methods/rules.md says how it was chosen.
    """
    z, delta, n = target.z, target.delta, moments.n
    # The approximation of Student's quantile needs three degrees of freedom.
    exact = jnp.where(
        n < 3, 1 / jnp.tan(np.pi / 2 * delta), jnp.sqrt(2 / (delta * (2 - delta)) - 2)
    )
    student = jnp.where(n < 4, exact, student_quantile(z, jnp.maximum(n - 1, 3)))
    # A sample understates its skewness, and the excess kurtosis shows a long tail sooner.
    squared_skewness = jnp.maximum(moments.skewness**2, moments.kurtosis - 3)
    return student / z * (1 + z**2 * ratio(squared_skewness, n))


def unseen_event(mean: Array, n: Array, delta: Array) -> Array:
    """What an event that `n` equal draws all missed could add to their mean.

    The draws bound its probability, but not its size. That is taken to be 1, which is exact for an
    indicator, unless the draws show that their units are smaller.
    """
    xp = array_module((mean, n, delta))
    size = xp.where(mean == 0, 1, xp.minimum(xp.abs(mean), 1))
    return size * (xp.log(2 / delta) / xp.maximum(n, 1))


def above_zero(
    half_width: Array, flags: Int[Array, "..."], mean: Array, n: Array, target: Target
) -> jax.Array:
    """The half-width, unless it is 0 only because the draws happened to be equal."""
    is_unproved = (half_width == 0) & Flag.NO_VARIANCE.of(flags) & target.judged & ~target.constant
    bound = jnp.maximum(unseen_event(mean, n, target.delta), target.tolerance(mean, 0.0))
    return jnp.where(is_unproved, bound, half_width)
