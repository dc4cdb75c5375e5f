"""Mergeable summaries of draws that stay accurate in float32."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.trees import array_module, float_dtype, select


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """a + b rounded, and what the rounding lost (Knuth)."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def ratio(numerator: Array, denominator: Array) -> jax.Array:
    """The quotient, or 0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


class Averages(NamedTuple):
    """Powers are in units of the draws' range, so they neither overflow nor underflow."""

    n: Float[Array, "... components"]
    mean: Float[Array, "... components"]
    second: Float[Array, "... components"]  # central moments
    third: Float[Array, "... components"]
    fourth: Float[Array, "... components"]
    jump: Float[
        Array, "... components"
    ]  # squared difference between successive draws; 0 if they cannot be dependent
    absolute: Float[
        Array, "... components"
    ]  # absolute third moment about the previous batch's mean
    conditional: Float[
        Array, "... components"
    ]  # the model's conditional variance, in the draws' own units

    def rescaled(self, factor: Any) -> Averages:
        square = factor * factor
        return self._replace(
            second=self.second * square,
            third=self.third * square * factor,
            fourth=self.fourth * square * square,
            jump=self.jump * square,
            absolute=self.absolute * square * factor,
        )


_FIELDS = len(Averages._fields)


class Moments(NamedTuple):
    """What is known of a run of draws. Every property has one entry for each component."""

    # Averages, their rounding errors, then low and high. One array, because XLA compiles a
    # kernel for each array that a loop carries.
    table: Float[Array, "... 18 components"]

    @staticmethod
    def of(averages: Averages, rounding: Averages, low: Array, high: Array) -> Moments:
        rows = (*averages, *rounding, low, high)
        xp = array_module(rows)
        return Moments(xp.stack(xp.broadcast_arrays(*rows), axis=-2).astype(float_dtype()))

    @staticmethod
    def like(n: Any, mean: Any, std: Any, kurtosis: Any) -> Moments:
        """Moments with these properties, and no correlation."""
        nothing, second = Averages(*[0.0] * _FIELDS), ratio(n - 1, n)
        averages = nothing._replace(n=n, mean=mean, second=second, fourth=kurtosis * second**2)
        return Moments.of(averages, nothing, 0.0, std)

    @staticmethod
    def empty(components: int) -> Moments:
        return Moments(np.zeros((2 * _FIELDS + 2, components), float_dtype()))

    @property
    def averages(self) -> Averages:
        return Averages(*(self.table[..., row, :] for row in range(_FIELDS)))

    @property
    def rounding(self) -> Averages:
        return Averages(*(self.table[..., _FIELDS + row, :] for row in range(_FIELDS)))

    @property
    def low(self) -> jax.Array:
        return self.table[..., -2, :]

    @property
    def high(self) -> jax.Array:
        return self.table[..., -1, :]

    @property
    def n(self) -> jax.Array:
        return self.table[..., 0, :]

    @property
    def mean(self) -> jax.Array:
        return self.table[..., 1, :]

    @property
    def std(self) -> jax.Array:
        """The sample standard deviation, with divisor n - 1; 0 for a single draw."""
        return (self.high - self.low) * jnp.sqrt(self.averages.second * ratio(self.n, self.n - 1))

    @property
    def skewness(self) -> jax.Array:
        return self._standardised_cube(self.averages.third)

    @property
    def absolute_skewness(self) -> jax.Array:
        return self._standardised_cube(self.averages.absolute)

    @property
    def kurtosis(self) -> jax.Array:
        """3 for a normal law; 1, the least possible, for constant draws."""
        averages = self.averages
        return jnp.maximum(ratio(averages.fourth, averages.second**2), 1)

    @property
    def autocorrelation(self) -> jax.Array:
        """At lag one, from von Neumann's ratio."""
        averages = self.averages
        von_neumann = ratio(averages.jump * self.n, averages.second * (self.n - 1))
        return jnp.where(von_neumann > 0, 1 - von_neumann / 2, 0)

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.mean) & jnp.isfinite(self.high - self.low)

    def _standardised_cube(self, moment: jax.Array) -> jax.Array:
        second = self.averages.second
        return ratio(moment, second * jnp.sqrt(second))


def difference(a: Moments, b: Moments) -> jax.Array:
    """Of their means, to more digits than either has."""
    return (a.mean - b.mean) + (a.rounding.mean - b.rounding.mean)


def merge(earlier: Moments, later: Moments) -> Moments:
    """The moments of both runs together (Pébay 2008), with compensated updates."""
    low, high = jnp.minimum(earlier.low, later.low), jnp.maximum(earlier.high, later.high)
    shrink = ratio(earlier.high - earlier.low, high - low)
    a, lost = earlier.averages.rescaled(shrink), earlier.rounding.rescaled(shrink)
    b = later.averages.rescaled(ratio(later.high - later.low, high - low))

    v, w = ratio(a.n, a.n + b.n), ratio(b.n, a.n + b.n)
    distance = (b.mean - a.mean) + (later.rounding.mean - lost.mean)
    d = ratio(distance, high - low)
    spread = v * w * d
    change = Averages(
        n=b.n,
        mean=w * distance,
        second=w * (b.second - a.second) + spread * d,
        third=w * (b.third - a.third) + spread * ((v - w) * d * d + 3 * (b.second - a.second)),
        fourth=w * (b.fourth - a.fourth)
        + spread * d * ((1 - 3 * v * w) * d * d + 6 * (v * b.second + w * a.second))
        + spread * 4 * (b.third - a.third),
        jump=w * (b.jump - a.jump),
        absolute=w * (b.absolute - a.absolute),
        conditional=w * (b.conditional - a.conditional),
    )
    summed = two_sum(jnp.stack(a, -2), jnp.stack(change, -2) + jnp.stack(lost, -2))
    merged = Moments(jnp.concatenate([*summed, low[..., None, :], high[..., None, :]], -2))
    return select(a.n[..., 0] == 0, later, select(b.n[..., 0] == 0, earlier, merged))
