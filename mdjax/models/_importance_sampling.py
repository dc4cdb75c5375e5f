"""Importance sampling of a Gaussian vector, with mean shifts learned while sampling.

A *hit* is a point with a non-zero payoff, or a point in the tail if a quantile or a shortfall is
estimated. The sampler first searches for hits, and then refines its shift by cross-entropy steps,
which move it to a weighted mean of the points. A point's *merit* sets its weight in that mean. The
merit is the log of |payoff| times the likelihood ratio, or the user's score while the search is
still climbing it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, UInt32
from mdjax._base.checks import require_integer
from mdjax._base.moments import ratio
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import float_dtype, select
from mdjax._model import Model, TailModel, require_function
from mdjax.models._common import scalar
from mdjax.models._regions import MOST_REGIONS, find_regions

# The proposal's shares of N(0, I), N(0, width**2 I) and N(shift, I), in three settings. Their
# denominators are powers of two, so that a uniform variate gives them exactly.
_WIDENING = (1 / 16, 7 / 8, 1 / 16)
_SHIFTED = (1 / 16, 1 / 16, 7 / 8)
_HEDGED = (1 / 16, 15 / 32, 15 / 32)
# The exponents with which uneven weights may be tempered.
_POWERS = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
_LOOK = 128  # The number of draws needed before the share of hits is judged.
_ENOUGH_HITS = 0.05  # The search ends once this share of the draws are hits.
_LOST = 0.01  # The search for a tail starts again if the share of hits falls below this.
# The factor by which the search widens the proposal, and the largest width. A width of 12 reaches
# the smallest probability that float32 can hold.
_WIDER, _WIDEST = 1.5, 12.0
# If the hits have this much more total variance than a unit normal, one shift fits them poorly. Two
# regions that lie 4 standard deviations apart give this excess.
_MISFIT = 4.0
_FLAT = 1e-5  # Merits that differ by no more than this differ by rounding alone.
_GREED = 2.0  # The longest step up the score, in standard deviations.


class Sums(NamedTuple):
    """Sums over the points that the shift learns from: the hits, or all while climbing a score."""

    merit: Float[Array, ""]  # The sum of merit - reference.
    deviation: Float[Array, ""]  # The sum of |merit - reference|.
    weights: Float[Array, " powers"]
    squared_weights: Float[Array, " powers"]
    points: Float[Array, "powers dim"]
    squared_radii: Float[Array, " powers"]


class ImportanceState(NamedTuple):
    shift: Float[Array, " dim"]
    width: Float[Array, ""]
    shares: Float[Array, "3"]
    found: Bool[Array, ""]  # Whether the search for hits is over.
    # A typical merit, which is subtracted to keep the weights in range. NaN until one is seen.
    reference: Float[Array, ""]
    spread: Float[Array, ""]  # The mean absolute deviation of the score, which scales its steps.
    # The numbers of draws and hits since the share of hits was last judged.
    look: Float[Array, "2"]
    sums: Sums
    regions: Int[Array, ""]  # The number of regions with a shift, or 0 before the search for them.
    # The shifts of the other regions. Only `shift` is refined, so the regions take turns in it.
    other_shifts: Float[Array, "7 dim"]
    # Random bits to seed the search for regions, since `adapt` gets no key.
    entropy: UInt32[Array, ""]
    # Where the lower and the upper tail begin, for a quantile or a shortfall. None for a mean.
    aim: Float[Array, "2"] | None


def importance_sampling(
    payoff: Callable[[jax.Array], Any],
    dim: int,
    *,
    score: Callable[[jax.Array], Any] | None = None,
) -> Model:
    """Estimate the mean of `payoff(Z)` for a standard normal Z, sampling where it matters most.

    The proposal is a mixture of N(shift, I), a widened normal and N(0, I), so no weight exceeds 16.
    The sampler first searches for points with a non-zero payoff. It then moves the shift,
    `result.state.shift`, to the mean of Z weighted by |payoff|.

    After the first batch, about 1,000 more calls of `payoff` search for separate regions of
    non-zero payoff. If there are several, up to eight get a shift each, at a cost of up to 1,024
    more calls for each. The further shifts are `result.state.other_shifts`. A region that the
    search does not reach can still be missed with no warning.

    With a quantile or an expected shortfall as the statistic, the result is that statistic of
    `payoff(Z)`. The sampler then seeks the tail beyond the current estimate of the quantile, in
    place of a non-zero payoff, and `score` should rise toward that tail.

    Args:
        payoff: maps an array of shape `(dim,)` to a scalar, or to a bool for a probability.
        dim: the dimension.
        score: a continuous function that rises toward the region of non-zero payoff, for the search
            to climb. Without it the search widens the proposal, which finds a half-space however
            rare, but not a small or narrow region in many dimensions.

    Examples:
        >>> model = mdjax.models.importance_sampling(lambda z: z[:2].max() > 4.5, 10)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), rtol=0.05)
        >>> print(f"{result.mean:.0e}", result.state.regions)
        7e-06 2
    """
    require_function(payoff, "payoff")
    if score is not None:
        require_function(score, "score")
    dim = require_integer(dim, "dim", at_least=1)
    # The mean of this many unit normal points has an expected squared error below 1/2.
    fewest = 20 + 2 * dim

    def step(key: jax.Array, state: ImportanceState) -> tuple[Any, ImportanceState]:
        z, log_weight, nearest, bits = _propose(key, state)
        value = scalar(payoff(z), "payoff")
        # The weight is applied as two square roots, because its product with a large payoff can be
        # in range even if the weight alone would underflow.
        root = jnp.exp(log_weight / 2)
        draw: Any = jnp.where(root > 0, value * root * root, 0)
        if state.aim is not None:
            draw = draw, jnp.where(root > 0, value, 0), root * root
        value = _sought(value, state)

        merit, sharpness = jnp.log(jnp.abs(value)) + log_weight, jnp.ones_like(value)
        if score is not None:
            merit = jnp.where(state.found, merit, scalar(score(z), "score"))
            sharpness = jnp.where(state.found, 1, ratio(_GREED, state.spread))
        terms = _terms(
            z, jnp.where(nearest, merit, jnp.nan) - jnp.nan_to_num(state.reference), sharpness
        )
        look = state.look + jnp.stack([True, value != 0]).astype(z.dtype)
        sums = jax.tree.map(jnp.add, state.sums, terms)
        return draw, state._replace(look=look, sums=sums, entropy=state.entropy + bits)

    def adapt(state: ImportanceState) -> ImportanceState:
        return jax.lax.cond(state.regions == 0, scout, lambda state: state, learn(state))

    def scout(state: ImportanceState) -> ImportanceState:
        shifts, regions = find_regions(
            lambda z: _sought(scalar(payoff(z), "payoff"), state) != 0,
            None if score is None else lambda z: scalar(score(z), "score"),
            dim,
            jax.random.key(state.entropy, impl=STANDARD),
        )
        several = _restart(state)._replace(
            shift=shifts[0],
            other_shifts=shifts[1:],
            width=jnp.full_like(state.width, _WIDER),
            shares=jnp.array(_SHIFTED),
            found=True,
            reference=jnp.nan,
        )
        return select(regions > 1, several, state)._replace(regions=jnp.maximum(regions, 1))

    def learn(state: ImportanceState) -> ImportanceState:
        draws, hits = state.look
        judged, arrived = draws >= _LOOK, hits >= _ENOUGH_HITS * draws
        state = state._replace(look=jnp.where(judged, 0, state.look))
        if state.aim is not None:  # The tail may have moved out of reach.
            searching = state._replace(found=False, shares=jnp.array(_HEDGED))
            state = select(state.found & judged & (hits < _LOST * draws), searching, state)
        teachers = state.sums.weights[0]
        calibrated = ~jnp.isnan(state.reference)
        # If every point is a hit with the same merit, a move could only add variance.
        is_flat = (hits == draws) & (state.sums.deviation <= _FLAT * teachers)
        can_learn = calibrated & ~is_flat
        # Waiting for three times the fewest points leaves room for their weights to be uneven.
        ready = can_learn & (teachers >= 3 * fewest)

        if score is None:
            wider = jnp.where(state.width < _WIDEST, state.width * _WIDER, _WIDER)
            widen = ~state.found & judged & ~arrived
            state = state._replace(width=jnp.where(widen, wider, state.width))
            ready |= can_learn & ~state.found & (teachers >= fewest)
            state = select(ready, _move(state, fewest)._replace(found=True), state)
        else:
            state = select(ready, _move(state, fewest), state)
        state = select(~calibrated & (teachers > 0), _restart(state), state)
        if score is None:
            return state
        landed = _restart(state)._replace(found=True, reference=jnp.nan)
        return select(~state.found & judged & arrived, landed, state)

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros(shape, float_dtype())

    rows = len(_POWERS)
    sums = Sums(zeros(), zeros(), zeros(rows), zeros(rows), zeros(rows, dim), zeros(rows))
    init = ImportanceState(
        shift=zeros(dim),
        width=zeros() + 1,
        shares=np.array(_WIDENING if score is None else _SHIFTED, float_dtype()),
        found=np.False_,
        reference=zeros() + np.nan,
        spread=zeros(),
        look=zeros(2),
        sums=sums,
        regions=np.int32(0),
        other_shifts=zeros(MOST_REGIONS - 1, dim),
        entropy=np.uint32(0),
        aim=None,
    )
    return TailModel(step, init, adapt=adapt, draws="mean")


def _sought(value: jax.Array, state: ImportanceState) -> jax.Array:
    """Return the value that the proposal follows: the payoff, or the indicator of a tail."""
    if state.aim is None:
        return value
    return ((value < state.aim[0]) | (value >= state.aim[1])).astype(value.dtype)


def _propose(key: jax.Array, state: ImportanceState) -> tuple[jax.Array, ...]:
    """Draw a point from the mixture.

    Return the point, the log of its likelihood ratio (the standard normal density over the
    mixture's), whether `shift` is the nearest of the shifts to it, and some random bits.
    """
    width, shares, shifts = state.width, state.shares, _all_shifts(state)
    parts = _parts(shifts, state.regions)
    choice_key, noise_key = jax.random.split(key)
    choice, noise = jax.random.uniform(choice_key), jax.random.normal(noise_key, state.shift.shape)
    shift, starts = state.shift, shares[0] + shares[1] + shares[2] * jnp.cumsum(parts)
    for i in range(1, MOST_REGIONS):
        shift = jnp.where((choice >= starts[i - 1]) & (parts[i] > 0), shifts[i], shift)
    z = jnp.where(choice < shares[0], noise, noise * width)
    z = jnp.where(choice < shares[0] + shares[1], z, noise + shift)

    wide = (z**2).sum() * (1 - width**-2) / 2 - z.size * jnp.log(width)
    each = jnp.where(parts > 0, (shifts * (z[None] - shifts / 2)).sum(1), -jnp.inf)
    moved = each.max() + jnp.log((parts * jnp.exp(each - each.max())).sum())
    logs = jnp.log(shares)
    log_weight = -jnp.logaddexp(logs[0], jnp.logaddexp(logs[1] + wide, logs[2] + moved))
    return z, log_weight, (each <= each[0]).all(), (choice * 2**23).astype(np.uint32)


def _all_shifts(state: ImportanceState) -> jax.Array:
    return jnp.concatenate([state.shift[None], state.other_shifts])


def _parts(shifts: jax.Array, regions: jax.Array) -> jax.Array:
    """Divide the shifted draws among the regions: half evenly, and half by their densities."""
    used = jnp.arange(MOST_REGIONS, dtype=np.int32) < jnp.maximum(regions, 1)
    likely = jax.nn.softmax(jnp.where(used, -(shifts**2).sum(1) / 2, -jnp.inf))
    return (likely + jnp.where(used, 1 / used.sum(dtype=shifts.dtype), 0)) / 2


def _terms(z: jax.Array, merit: jax.Array, sharpness: jax.Array) -> Sums:
    teaches = jnp.isfinite(merit)
    merit = jnp.where(teaches, merit, 0)
    # The cap keeps the sums finite; `_move` passes over a row that reached it.
    exponents = jnp.minimum(jnp.array(_POWERS) * (sharpness * merit), 30)
    weights = jnp.where(teaches, jnp.exp(exponents), 0)
    points = weights[:, None] * z[None, :]
    return Sums(merit, jnp.abs(merit), weights, weights**2, points, weights * (z**2).mean())


def _move(state: ImportanceState, fewest: int) -> ImportanceState:
    """Move the shift by one cross-entropy step.

    The step tempers the weights as little as it can while keeping `fewest` effective points.
    """
    sums = state.sums
    effective = sums.weights * ratio(sums.weights, sums.squared_weights)
    in_range = (sums.squared_weights > 1e-24) & (sums.squared_weights < 1e24)
    row = jnp.where(in_range & (effective >= fewest), jnp.arange(len(_POWERS)), 0).max()
    centre = sums.points[row] / sums.weights[row]
    # James-Stein shrinkage pulls a noisy shift toward 0, so that a payoff which gains nothing from
    # a shift does not lose by it.
    shrinkage = jnp.maximum(1 - ratio(centre.size / effective[row], (centre**2).sum()), 0)
    radius = sums.squared_radii[row] / sums.weights[row]
    # Hits that spread much wider than N(centre, I) lie in several regions, which only the widened
    # normal covers.
    misfit = state.found & (centre.size * (radius - 1) - (centre**2).sum() > _MISFIT)
    state = state._replace(
        shift=shrinkage * centre,
        width=jnp.sqrt(jnp.maximum(radius, 1)),
        shares=jnp.where(misfit, jnp.array(_HEDGED), jnp.array(_SHIFTED)),
    )
    # Untempered weights estimate the same mean under any proposal, so their sums can be kept.
    is_settled = state.found & (row == len(_POWERS) - 1) & (state.aim is None)
    alone = select(is_settled, state, _restart(state))
    order = (jnp.arange(MOST_REGIONS, dtype=np.int32) + 1) % jnp.maximum(state.regions, 1)
    shifts = _all_shifts(state)[order]
    following = _restart(state)._replace(shift=shifts[0], other_shifts=shifts[1:])
    return select(state.regions > 1, following, alone)


def _restart(state: ImportanceState) -> ImportanceState:
    sums = state.sums
    return state._replace(
        reference=jnp.nan_to_num(state.reference) + ratio(sums.merit, sums.weights[0]),
        spread=ratio(sums.deviation, sums.weights[0]),
        sums=jax.tree.map(jnp.zeros_like, sums),
    )
