"""One-pass power sums of draws, taken in a scaling that keeps them accurate.

The hot loop only adds, slot by slot, powers of (draw - shift) / unit. The scaling comes from
earlier draws; when it turns out not to suit the new ones, they are drawn again in a better one.
That is rare, and cheaper than reading every chunk twice.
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

_UNIT_SLACK = 2.0**16  # Fourth powers of this, summed, are far from overflow and underflow.
_SHIFT_SLACK = 4.0  # A shift this many deviations from the mean costs the variance 4 bits.
_COSTLY_UNIT_SLACK, _COSTLY_SHIFT_SLACK = 2.0**24, 32.0
_FEW = 16  # draws, which may lie close together by chance
_MAX_RETRIES = 3  # Two find the unit and the shift; the cap only rules out an endless loop.


class Scaling(NamedTuple):
    shift: Float[Array, " components"]
    unit: Float[Array, " components"]
    retries: Int[Array, ""]
    suspects: Int[Array, ""]  # If positive, one of the next so many draws is not finite.

    @staticmethod
    def initial(components: int) -> Scaling:
        zeros = np.zeros(components, float_dtype())
        return Scaling(zeros, zeros + 1, np.zeros((), np.int32), np.zeros((), np.int32))


class PowerSums(NamedTuple):
    """While they are being added up, those that nobody asked for are None."""

    low: Float[Array, "*slots"]
    high: Float[Array, "*slots"]
    first: Float[Array, "*slots"]
    second: Float[Array, "*slots"]
    third: Float[Array, "*slots"]
    fourth: Float[Array, "*slots"]
    jump: Float[Array, "*slots"] | None  # These three are as in `Moments`.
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
        """One slot for each draw. Those that are not `live` leave no trace, even if NaN."""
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
        # Faster than `minimum`, which looks for NaN. The sums catch that.
        low = jnp.where(other.low < self.low, other.low, self.low)
        high = jnp.where(other.high > self.high, other.high, self.high)
        return PowerSums(low, high, *jax.tree.map(jnp.add, self[2:], other[2:]))

    def reduced(self, axes: tuple[int, ...]) -> PowerSums:
        """Combine the slots along these axes."""
        arrays, structure = jax.tree.flatten(self)
        kinds = ["min", "max", *["sum"] * (len(arrays) - 2)]
        return jax.tree.unflatten(structure, reduce_each(arrays, kinds, axes))

    def total(self, axes: tuple[int, ...]) -> PowerSums:
        """Likewise, and sums that nobody asked for become 0."""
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
    """The moments of one seed's `n` finite draws, and its next scaling.

    The moments are void if that scaling's `retries` is positive. `outer` spans the draws and the
    points that the sums measured distances from. `unpaired` draws had none before them in their
    chain, and count as uncorrelated. Draws that are costly are made again only to avert an overflow
    or the loss of most digits.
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

    # Costly draws come a few at a time, and may be all equal, so the shift counts as one of them.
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
