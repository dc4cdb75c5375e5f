"""One-pass power sums of draws, taken in a scaling that keeps them accurate.

The hot loop only adds, slot by slot, powers of (draw - shift) / unit. The scaling comes from
earlier draws; when it turns out not to suit the new ones, the sampler draws them again in a
better one. That is rare, and cheaper than reading every chunk twice.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.moments import Averages, Moments, ratio, two_sum
from mdjax._base.reductions import reduce_each
from mdjax._base.trees import float_dtype

_UNIT_SLACK = 2.0**16  # Fourth powers of this, summed, are far from overflow and underflow.
_SHIFT_SLACK = 4.0  # A shift this many deviations from the mean costs the variance 4 bits.
_MAX_RETRIES = 3  # Two find the unit and the shift; the cap only rules out an endless loop.


class Scaling(NamedTuple):
    shift: Float[Array, " components"]
    unit: Float[Array, " components"]
    retries: Int[Array, ""]
    suspects: Int[Array, ""] = None  # If positive, one of the next so many draws is not finite.

    @staticmethod
    def initial(components: int) -> Scaling:
        zeros = np.zeros(components, float_dtype())
        return Scaling(zeros, zeros + 1, np.zeros((), np.int32), np.zeros((), np.int32))


class Sums(NamedTuple):
    """Sums that nobody asked for are None."""

    first: Float[Array, "components ..."]
    second: Float[Array, "components ..."]
    third: Float[Array, "components ..."]
    fourth: Float[Array, "components ..."]
    jump: Float[Array, "components ..."]
    absolute: Float[Array, "components ..."]
    conditional: Float[Array, "components ..."]


class PowerSums(NamedTuple):
    low: Float[Array, "components ..."]
    high: Float[Array, "components ..."]
    sums: Sums

    @staticmethod
    def of(
        draws: jax.Array,
        live: jax.Array,
        scaling: Scaling,
        *,
        previous: jax.Array | None,
        centre: jax.Array | None,
        variances: jax.Array | None,
    ) -> PowerSums:
        """One slot for each draw. Those that are not `live` leave no trace, even if NaN."""
        inverse = 1 / scaling.unit

        def distance(origin: jax.Array) -> jax.Array:
            return jnp.where(live, (draws - origin) * inverse, 0)

        y = distance(scaling.shift)
        if variances is not None:
            variances = jnp.where(live, jnp.where(variances < 0, jnp.nan, variances), 0)
        sums = Sums(
            first=y,
            second=y**2,
            third=y**3,
            fourth=y**4,
            jump=None if previous is None else distance(previous) ** 2,
            absolute=None if centre is None else jnp.abs(distance(centre)) ** 3,
            conditional=variances,
        )
        return PowerSums(jnp.where(live, draws, jnp.inf), jnp.where(live, draws, -jnp.inf), sums)

    def cleared(self) -> PowerSums:
        sums = jax.tree.map(jnp.zeros_like, self.sums)
        return PowerSums(jnp.full_like(self.low, jnp.inf), jnp.full_like(self.high, -jnp.inf), sums)

    def plus(self, other: PowerSums) -> PowerSums:
        sums = jax.tree.map(jnp.add, self.sums, other.sums)
        # Faster than `minimum`, which looks for NaN. The sums catch that.
        low = jnp.where(other.low < self.low, other.low, self.low)
        return PowerSums(low, jnp.where(other.high > self.high, other.high, self.high), sums)

    def total(self, axes: tuple[int, ...]) -> PowerSums:
        """Combine the slots along these axes."""
        arrays, structure = jax.tree.flatten(self)
        kinds = ["min", "max", *["sum"] * (len(arrays) - 2)]
        return jax.tree.unflatten(structure, reduce_each(arrays, kinds, axes))


def summarise(
    powers: PowerSums,
    n: jax.Array,
    scaling: Scaling,
    references: list[jax.Array],
    unpaired: Array = 0,
) -> tuple[Moments, Scaling]:
    """The moments of one seed's `n` draws, and its next scaling.

    The moments are void if that scaling's `retries` is positive. `references` are the points
    outside the draws that the sums measured distances from; the range must span them too.
    `unpaired` draws had none before them in their chain, and count as uncorrelated.
    """
    powers = powers._replace(low=jnp.where(jnp.isnan(powers.sums.second), jnp.nan, powers.low))
    low, high = powers.low, powers.high
    constant = low == high
    for point in references:
        low, high = jnp.minimum(low, point), jnp.maximum(high, point)
    width = high - low

    raw = Sums(*(0 * low if total is None else ratio(total, n) for total in powers.sums))
    m = raw.first
    second = jnp.where(constant, 0, jnp.maximum(raw.second - m**2, 0))
    central = Averages(
        n=n,
        mean=m,
        second=second,
        third=jnp.where(constant, 0, raw.third - 3 * m * raw.second + 2 * m**3),
        fourth=jnp.where(
            constant, 0, raw.fourth - 4 * m * raw.third + 6 * m**2 * raw.second - 3 * m**4
        ),
        jump=raw.jump + 2 * second * ratio(unpaired, n),
        absolute=raw.absolute,
        conditional=raw.conditional,
    )
    mean, lost = two_sum(scaling.shift, m * scaling.unit)
    averages = central.rescaled(ratio(scaling.unit, width))
    averages = averages._replace(mean=jnp.where(constant, powers.low, mean))
    rounding = Averages(*[0.0] * len(averages))._replace(mean=jnp.where(constant, 0, lost))

    unit_suits = (width < scaling.unit * _UNIT_SLACK) & (width * _UNIT_SLACK > scaling.unit)
    shift_suits = constant | (m**2 <= _SHIFT_SLACK**2 * central.second)
    measurable = (width > 0) & jnp.isfinite(width)
    again = jnp.any(measurable & ~(unit_suits & shift_suits)) & (scaling.retries < _MAX_RETRIES)
    inside = jnp.where(jnp.isfinite(averages.mean), averages.mean, powers.low)
    tiny = np.finfo(width.dtype).tiny  # The unit's inverse must not be flushed to zero.
    better = scaling._replace(
        shift=jnp.where(
            jnp.isfinite(width), jnp.clip(inside, powers.low, powers.high), scaling.shift
        ),
        unit=jnp.where(measurable, jnp.clip(width, 4 * tiny, 0.25 / tiny), scaling.unit),
        retries=jnp.where(again, scaling.retries + 1, 0),
    )
    return Moments.of(averages, rounding, low, high), better
