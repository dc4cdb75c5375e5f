"""Sums of the powers of draws, taken in one pass and scaled so that they stay accurate.

The inner loop only adds up powers of (draw - shift) / unit. It keeps many partial sums side by
side, called *slots*, so that the additions can be vectorised, and combines them at the end.

The shift and the unit come from earlier draws. If they turn out not to suit the new draws, those
draws are made again with a better scaling. That is rare, and cheaper than reading all draws twice.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number
from mdjax._base.moments import Moments, ratio, two_sum
from mdjax._base.reductions import reduce_each
from mdjax._base.trees import array_module, float_dtype

# The range of the draws may differ from the unit by this factor. Sums of fourth powers then stay
# far from overflow and underflow.
_UNIT_SLACK = 2.0**16
# The shift may be this many standard deviations from the mean, which costs the variance 4 bits.
_SHIFT_SLACK = 4.0
_COSTLY_UNIT_SLACK, _COSTLY_SHIFT_SLACK = 2.0**24, 32.0
# Fewer costly draws than this may lie close together by chance, so their shift is not checked.
_FEW = 16
# Two retries are enough to find the unit and the shift. The cap only rules out an endless loop.
_MAX_RETRIES = 3


class Scaling(NamedTuple):
    """The shift and the unit of one seed's power sums, and the state of any repeated drawing.

    `retries` counts how many times in a row draws were discarded because the scaling was poor.
    """

    shift: Float[Array, " components"]
    unit: Float[Array, " components"]
    retries: Int[Array, ""]
    # If this is positive, a non-finite draw is known to lie among that many of the next draws.
    suspects: Int[Array, ""]

    @staticmethod
    def initial(components: int) -> Scaling:
        zeros = np.zeros(components, float_dtype())
        return Scaling(zeros, zeros + 1, np.zeros((), np.int32), np.zeros((), np.int32))


class PowerSums(NamedTuple):
    """The smallest and largest draws, and sums of the first four powers of the scaled draws.

    The last three sums are optional. During accumulation, those that are not needed are None.
    """

    low: Float[Array, "*slots"]
    high: Float[Array, "*slots"]
    first: Float[Array, "*slots"]
    second: Float[Array, "*slots"]
    third: Float[Array, "*slots"]
    fourth: Float[Array, "*slots"]
    # Sums of the squared differences between successive draws, of the cubed absolute distances from
    # a centre, and of the model's conditional variances. Only the last is unscaled.
    jump: Float[Array, "*slots"] | None
    absolute: Float[Array, "*slots"] | None
    conditional: Float[Array, "*slots"] | None

    @staticmethod
    def of(
        draws: Float[Array, "..."],
        live: Bool[Array, "..."],
        shift: Float[Array, "..."],
        unit: Float[Array, "..."],
        *,
        previous: Float[Array, "..."] | None = None,
        centre: Float[Array, "..."] | None = None,
        variances: Float[Array, "..."] | None = None,
    ) -> PowerSums:
        """Return sums with one slot for each draw.

        A draw for which `live` is False contributes nothing, even if it is NaN.
        """
        xp, inverse = array_module((draws, live, shift)), 1 / unit

        def distance(origin: Array) -> Array:
            return xp.where(live, (draws - origin) * inverse, 0)

        y = distance(shift)
        square = y * y
        if variances is not None:
            variances = xp.where(live, xp.where(variances < 0, np.nan, variances), 0)
        return PowerSums(
            low=xp.where(live, draws, np.inf),
            high=xp.where(live, draws, -np.inf),
            first=y,
            second=square,
            third=square * y,
            fourth=square * square,
            jump=None if previous is None else distance(previous) ** 2,
            absolute=None if centre is None else xp.abs(distance(centre)) ** 3,
            conditional=variances,
        )

    def cleared(self) -> PowerSums:
        low, high = jnp.full_like(self.low, np.inf), jnp.full_like(self.high, -np.inf)
        return PowerSums(low, high, *jax.tree.map(jnp.zeros_like, self[2:]))

    def plus(self, other: PowerSums) -> PowerSums:
        # `where` is faster than `minimum`, which checks for NaN. A NaN still shows in the sums.
        low = jnp.where(other.low < self.low, other.low, self.low)
        high = jnp.where(other.high > self.high, other.high, self.high)
        return PowerSums(low, high, *jax.tree.map(jnp.add, self[2:], other[2:]))

    def reduced(self, axes: tuple[int, ...]) -> PowerSums:
        """Combine the slots along these axes."""
        arrays, structure = jax.tree.flatten(self)
        kinds = ["min", "max", *["sum"] * (len(arrays) - 2)]
        return jax.tree.unflatten(structure, reduce_each(arrays, kinds, axes))

    def total(self, axes: tuple[int, ...]) -> PowerSums:
        """Combine the slots along these axes, and replace each sum that is None with zeros."""
        totals = self.reduced(axes)
        zeros = array_module(totals).zeros_like(totals.low)
        return PowerSums(*(zeros if x is None else x for x in totals))

    @property
    def finite(self) -> Bool[Array, "..."]:
        return ~(jnp.isnan(self.second) | jnp.isinf(self.low) | jnp.isinf(self.high))


def to_moments(
    sums: PowerSums,
    n: Float[Array, ""],
    scaling: Scaling,
    outer: Float[Array, "2 components"],
    unpaired: Number = 0,
    is_costly: Number = False,
) -> tuple[Moments, Scaling]:
    """Return the moments of one seed's `n` finite draws, and the scaling to use next.

    If the new scaling's `retries` is positive, the moments are invalid and the draws must be made
    again. With `is_costly`, that happens only to avoid an overflow or the loss of most digits.

    `outer` gives the lowest and the highest of the draws and of the points from which the sums
    measured distances. `unpaired` is the number of draws that had no predecessor in their chain.
    They count as uncorrelated.
    """
    low, high = jnp.unstack(outer)
    width, constant = high - low, sums.low == sums.high
    m, second, third, fourth, jump, absolute, conditional = (x / n for x in sums[2:])  # type: ignore[operator]
    square = m * m
    variance = jnp.where(constant, 0, jnp.maximum(second - square, 0))
    fourth = jnp.where(constant, 0, fourth - 4 * m * third + square * (6 * second - 3 * square))
    third = jnp.where(constant, 0, third - m * (3 * second - 2 * square))
    mean, lost = two_sum(scaling.shift, m * scaling.unit)
    mean, factor = jnp.where(constant, sums.low, mean), ratio(scaling.unit, width)
    factor_squared = factor * factor
    moments = Moments.of(
        n=n,
        mean=mean,
        second=variance * factor_squared,
        third=third * factor_squared * factor,
        fourth=fourth * factor_squared * factor_squared,
        jump=(jump + 2 * variance * (unpaired / n)) * factor_squared,
        absolute=absolute * factor_squared * factor,
        conditional=conditional,
        lost_mean=jnp.where(constant, 0, lost),
        low=low,
        high=high,
    )

    # Costly draws come a few at a time and may all be equal, so their range is widened to include
    # the shift.
    with_shift = jnp.maximum(high, scaling.shift) - jnp.minimum(low, scaling.shift)
    width = jnp.where(is_costly, with_shift, width)
    unit_slack = jnp.where(is_costly, _COSTLY_UNIT_SLACK, _UNIT_SLACK)
    shift_slack = jnp.where(is_costly, _COSTLY_SHIFT_SLACK, _SHIFT_SLACK)
    unit_suits = (width < scaling.unit * unit_slack) & (width * unit_slack > scaling.unit)
    unit_suits |= is_costly & (n == 1)
    shift_suits = constant | (square <= shift_slack**2 * variance) | (is_costly & (n < _FEW))
    bounded = jnp.isfinite(width)
    measurable = (width > 0) & bounded
    again = jnp.any(measurable & ~(unit_suits & shift_suits)) & (scaling.retries < _MAX_RETRIES)
    inside = jnp.clip(jnp.where(jnp.isfinite(mean), mean, sums.low), sums.low, sums.high)
    tiny = np.finfo(width.dtype).tiny  # The unit's inverse must not be flushed to zero.
    better = scaling._replace(
        shift=jnp.where(bounded, inside, scaling.shift),
        unit=jnp.where(measurable, jnp.clip(width, 4 * tiny, 0.25 / tiny), scaling.unit),
        retries=jnp.where(again, scaling.retries + 1, 0),
    )
    return moments, better
