"""Mergeable summaries of draws that stay accurate in float32."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Number
from mdjax._base.trees import array_module, float_dtype, select

# These are the first rows of `Moments.table`, and saved files depend on their order. They are
# followed by the rounding error of each, and then by the rows "low" and "high", which bound the
# draws. Moments are stored in units of high - low, so that no power overflows or underflows.
_AVERAGES = (
    "n",
    "mean",
    "second",  # the second, third and fourth central moments
    "third",
    "fourth",
    "jump",  # mean squared difference of successive draws; 0 if they cannot be dependent
    "absolute",  # absolute third moment about the previous batch's mean
    "conditional",  # the model's conditional variance, in the draws' own units
)
_ROWS = (*_AVERAGES, *(f"lost_{name}" for name in _AVERAGES), "low", "high")
_POWERS = np.array([0, 0, 2, 3, 4, 2, 3, 0] * 2)[:, None]

ByComponent = Float[Array, "... components"]


def two_sum(a: Number, b: Number) -> tuple[Array, Array]:
    """Return the rounded sum a + b and its rounding error (Knuth's TwoSum)."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def ratio(numerator: Number, denominator: Number) -> jax.Array:
    """Return the quotient, or 0 where the denominator is 0."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


class Moments(NamedTuple):
    """The summary statistics of a sequence of draws. Each property has one entry per component."""

    # The statistics share one array, because XLA compiles a kernel for each array that a loop
    # carries.
    table: Float[Array, "... 18 components"]

    @staticmethod
    def of(**rows: Number) -> Moments:
        """Build the table from rows that are given by name. The other rows are 0."""
        xp, dtype = array_module(rows), float_dtype()
        given = xp.broadcast_arrays(*(xp.asarray(row, dtype) for row in rows.values()))
        named, zero = dict(zip(rows, given, strict=True)), xp.zeros_like(given[0])
        table = [named.pop(name, zero) for name in _ROWS]
        assert not named, f"no such rows: {[*named]}"
        return Moments(xp.stack(table, axis=-2))

    @staticmethod
    def like(n: Number, mean: Number, std: Number, kurtosis: Number) -> Moments:
        """Return moments with this count, mean, std and kurtosis, and no skew or correlation."""
        second = ratio(n - 1, n)
        return Moments.of(n=n, mean=mean, second=second, fourth=kurtosis * second**2, high=std)

    @staticmethod
    def empty(components: int) -> Moments:
        return Moments(np.zeros((len(_ROWS), components), float_dtype()))

    def row(self, name: str) -> ByComponent:
        if isinstance(self.table, np.ndarray):
            return self.table[..., _ROWS.index(name), :]
        return lax.index_in_dim(self.table, _ROWS.index(name), self.table.ndim - 2, keepdims=False)

    def with_row(self, name: str, row: ByComponent) -> Moments:
        is_named = (np.array(_ROWS) == name)[:, None]
        return Moments(jnp.where(is_named, row[..., None, :], self.table))

    @property
    def n(self) -> ByComponent:
        return self.row("n")

    @property
    def mean(self) -> ByComponent:
        return self.row("mean")

    @property
    def low(self) -> ByComponent:
        return self.row("low")

    @property
    def high(self) -> ByComponent:
        return self.row("high")

    @property
    def std(self) -> ByComponent:
        """The sample standard deviation, with divisor n - 1; 0 for a single draw."""
        n, xp = self.n, array_module(self)
        return (self.high - self.low) * xp.sqrt(self.row("second") * (n / xp.maximum(n - 1, 1)))

    @property
    def conditional_std(self) -> ByComponent:
        return jnp.sqrt(self.row("conditional"))

    @property
    def skewness(self) -> ByComponent:
        return self._standardised_cube("third")

    @property
    def absolute_skewness(self) -> ByComponent:
        return self._standardised_cube("absolute")

    @property
    def kurtosis(self) -> ByComponent:
        """The kurtosis, which is 3 for normal draws. Constant draws get 1, the least possible."""
        return jnp.maximum(ratio(self.row("fourth"), self.row("second") ** 2), 1)

    @property
    def autocorrelation(self) -> ByComponent:
        """The autocorrelation at lag one, estimated from von Neumann's ratio."""
        n = self.n
        von_neumann = ratio(self.row("jump") * n, self.row("second") * (n - 1))
        return jnp.where(von_neumann > 0, 1 - von_neumann / 2, 0)

    @property
    def finite(self) -> jax.Array:
        return jnp.isfinite(self.mean) & jnp.isfinite(self.high - self.low)

    def times(self, factor: ByComponent) -> Moments:
        """Return the moments of the draws multiplied by `factor`, which must not be negative."""
        linear = np.isin(_ROWS, ["mean", "lost_mean", "low", "high"])[:, None]
        return Moments(jnp.where(linear, self.table * factor[..., None, :], self.table))

    def _standardised_cube(self, name: str) -> ByComponent:
        second = self.row("second")
        return ratio(self.row(name), second * jnp.sqrt(second))


def difference(a: Moments, b: Moments) -> ByComponent:
    """Return a.mean - b.mean, made more accurate by the stored rounding errors of both."""
    return (a.mean - b.mean) + (a.row("lost_mean") - b.row("lost_mean"))


def merge(earlier: Moments, later: Moments) -> Moments:
    """Return the moments of two sequences together (Pébay 2008), with compensated updates."""
    low, high = jnp.minimum(earlier.low, later.low), jnp.maximum(earlier.high, later.high)
    width = high - low
    (a, lost), (b, _) = (_in_units_of(width, moments) for moments in (earlier, later))
    n_a, _, a2, a3, *_ = jnp.unstack(a, axis=-2)
    n_b, _, b2, b3, *_ = jnp.unstack(b, axis=-2)

    total, distance = jnp.maximum(n_a + n_b, 1), difference(later, earlier)
    v, w, d = n_a / total, n_b / total, ratio(distance, width)
    spread = v * w * d
    # Each average moves by the share w of its gap to the later average. A central moment needs
    # further terms, because the mean that it is centred on moves too.
    gaps = jnp.unstack(w[..., None, :] * (b - a), axis=-2)
    fourth = d * ((1 - 3 * v * w) * d * d + 6 * (v * b2 + w * a2)) + 4 * (b3 - a3)
    change = [
        n_b,
        w * distance,
        gaps[2] + spread * d,
        gaps[3] + spread * ((v - w) * d * d + 3 * (b2 - a2)),
        gaps[4] + spread * fourth,
        *gaps[5:],
    ]
    summed = two_sum(a, jnp.stack(change, -2) + lost)
    merged = Moments(jnp.concatenate([*summed, low[..., None, :], high[..., None, :]], -2))
    return select(n_a[..., 0] == 0, later, select(n_b[..., 0] == 0, earlier, merged))


def _in_units_of(width: ByComponent, moments: Moments) -> list[jax.Array]:
    """Return the averages and their rounding errors, rescaled to units of the range `width`."""
    shrink = ratio(moments.high - moments.low, width)[..., None, :]
    factors = jnp.where(_POWERS > 0, shrink * shrink, 1)
    for power in (3, 4):
        factors *= jnp.where(power <= _POWERS, shrink, 1)
    rows = lax.slice_in_dim(moments.table, 0, len(_POWERS), axis=moments.table.ndim - 2)
    return jnp.split(rows * factors, 2, axis=-2)
