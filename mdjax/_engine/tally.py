"""One-pass power sums of draws, taken in a frame that keeps them accurate.

The hot loop only adds, slot by slot, powers of (draw - shift) / unit. The frame comes from
earlier draws; when it turns out not to suit the new ones, the sampler draws them again in a
better one. That is rare, and cheaper than reading every chunk twice.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.moments import Averages, Moments, ratio, two_sum
from mdjax._base.trees import float_dtype

_UNIT_SLACK = 2.0**16  # Fourth powers of this, summed, are far from overflow and underflow.
_SHIFT_SLACK = 4.0  # A shift this many deviations from the mean costs the variance 4 bits.
_MAX_RETRIES = 3  # Two find the unit and the shift; the cap only rules out an endless loop.


class Frame(NamedTuple):
    shift: Any
    unit: Any
    retries: Any
    suspects: Any = None  # If positive, one of the next so many draws is not finite.

    @staticmethod
    def initial(components: int) -> Frame:
        zeros = np.zeros(components, float_dtype())
        return Frame(zeros, zeros + 1, np.zeros((), np.int32), np.zeros((), np.int32))


class Sums(NamedTuple):
    """Sums that nobody asked for are None."""

    first: Any
    second: Any
    third: Any
    fourth: Any
    jump: Any
    absolute: Any
    conditional: Any


class Tally(NamedTuple):
    low: Any
    high: Any
    sums: Sums

    @staticmethod
    def of(
        draws: jax.Array,
        live: jax.Array,
        frame: Frame,
        *,
        previous: jax.Array | None,
        centre: jax.Array | None,
        variances: jax.Array | None,
    ) -> Tally:
        """One slot for each draw. Those that are not `live` leave no trace, even if NaN."""
        inverse = 1 / frame.unit

        def distance(origin: jax.Array) -> jax.Array:
            return jnp.where(live, (draws - origin) * inverse, 0)

        y = distance(frame.shift)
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
        return Tally(jnp.where(live, draws, jnp.inf), jnp.where(live, draws, -jnp.inf), sums)

    def cleared(self) -> Tally:
        sums = jax.tree.map(jnp.zeros_like, self.sums)
        return Tally(jnp.full_like(self.low, jnp.inf), jnp.full_like(self.high, -jnp.inf), sums)

    def plus(self, other: Tally) -> Tally:
        sums = jax.tree.map(jnp.add, self.sums, other.sums)
        # Faster than `minimum`, which looks for NaN. The sums catch that.
        low = jnp.where(other.low < self.low, other.low, self.low)
        return Tally(low, jnp.where(other.high > self.high, other.high, self.high), sums)

    def total(self, axes: tuple[int, ...]) -> Tally:
        """Combine the slots along these axes."""
        identity = Tally(np.inf, -np.inf, jax.tree.map(lambda _: 0.0, self.sums))
        identity = jax.tree.map(lambda value: np.asarray(value, self.low.dtype), identity)
        # One reduction for all fields compiles far faster than one each.
        return lax.reduce(self, identity, Tally.plus, axes)


def summarise(
    tally: Tally, n: jax.Array, frame: Frame, references: list[jax.Array], unpaired: Any = 0
) -> tuple[Moments, Frame]:
    """The moments of one lane's `n` draws, and its next frame.

    The moments are void if that frame's `retries` is positive. `references` are the points
    outside the draws that the sums measured distances from; the range must span them too.
    `unpaired` draws had none before them in their chain, and count as uncorrelated.
    """
    tally = tally._replace(low=jnp.where(jnp.isnan(tally.sums.second), jnp.nan, tally.low))
    low, high = tally.low, tally.high
    constant = low == high
    for point in references:
        low, high = jnp.minimum(low, point), jnp.maximum(high, point)
    width = high - low

    raw = Sums(*(0 * low if total is None else ratio(total, n) for total in tally.sums))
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
    mean, lost = two_sum(frame.shift, m * frame.unit)
    averages = central.rescaled(ratio(frame.unit, width))
    averages = averages._replace(mean=jnp.where(constant, tally.low, mean))
    rounding = Averages(*[0.0] * len(averages))._replace(mean=jnp.where(constant, 0, lost))

    unit_suits = (width < frame.unit * _UNIT_SLACK) & (width * _UNIT_SLACK > frame.unit)
    shift_suits = constant | (m**2 <= _SHIFT_SLACK**2 * central.second)
    measurable = (width > 0) & jnp.isfinite(width)
    again = jnp.any(measurable & ~(unit_suits & shift_suits)) & (frame.retries < _MAX_RETRIES)
    inside = jnp.where(jnp.isfinite(averages.mean), averages.mean, tally.low)
    tiny = np.finfo(width.dtype).tiny  # The unit's inverse must not be flushed to zero.
    better = frame._replace(
        shift=jnp.where(jnp.isfinite(width), jnp.clip(inside, tally.low, tally.high), frame.shift),
        unit=jnp.where(measurable, jnp.clip(width, 4 * tiny, 0.25 / tiny), frame.unit),
        retries=jnp.where(again, frame.retries + 1, 0),
    )
    return Moments.of(averages, rounding, low, high), better
