"""Importance sampling of a Gaussian vector, with a mean shift learned while sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.checks import require_integer
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype, select
from mdjax._model import Model, require_function
from mdjax.models._common import scalar

# Shares of N(0, I), N(0, width**2 I) and N(shift, I). Dyadic, so a uniform hits them exactly.
_WIDENING = (1 / 16, 7 / 8, 1 / 16)
_SHIFTED = (1 / 16, 1 / 16, 7 / 8)
_HEDGED = (1 / 16, 15 / 32, 15 / 32)
_POWERS = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # that temper uneven weights
_LOOK = 128  # draws before a share of hits is judged
_ENOUGH_HITS = 0.05  # the share at which a search has arrived
_WIDER, _WIDEST = 1.5, 12.0  # 12 reaches the smallest probability that float32 holds
_MISFIT = 4.0  # excess variance of the target, as from two regions 4 deviations apart
_GREED = 2.0  # the longest step up the score, in standard deviations


class Sums(NamedTuple):
    """Over the draws that teach: those with a non-zero payoff, or all while climbing a score."""

    merit: Any  # less its reference
    deviation: Any  # the same, in absolute value
    weights: Any  # this and the rest have a row for each power
    squared_weights: Any
    points: Any
    squared_radii: Any


class ImportanceState(NamedTuple):
    shift: Any
    width: Any
    shares: Any
    found: Any  # whether the search for a non-zero payoff is over
    reference: Any  # a typical merit, which keeps weights in range; NaN until one is seen
    spread: Any  # of the score
    look: Any  # draws and hits since the share of hits was last judged
    sums: Sums


def importance_sampling(
    payoff: Callable[[jax.Array], Any],
    dim: int,
    *,
    score: Callable[[jax.Array], Any] | None = None,
) -> Model:
    """The mean of `payoff(Z)` for a standard normal Z, drawn where the payoff matters.

    The proposal mixes N(shift, I), a widened normal and N(0, I), so no weight exceeds 16. It first
    searches for a non-zero payoff, then moves the shift to the mean of Z under |payoff|; that is
    `result.state.shift`. One shift serves one region. If several separate regions matter, in more
    than a few dimensions, a run can miss all but one with no warning: estimate each on its own.

    Args:
        payoff: maps an array of shape `(dim,)` to a scalar, or to a bool for a probability.
        dim: the dimension.
        score: a continuous function that rises toward the region of non-zero payoff, for the
            search to climb. Without it the search widens the proposal, which finds a half-space
            however rare, but not a small or narrow region in many dimensions.
    """
    require_function(payoff, "payoff")
    if score is not None:
        require_function(score, "score")
    dim = require_integer(dim, "dim", at_least=1)
    # A mean of this many points errs by under 1/2 in squared length.
    fewest = 20 + 2 * dim

    def step(key: jax.Array, state: ImportanceState) -> tuple[jax.Array, ImportanceState]:
        z, log_weight = _propose(key, state)
        value = scalar(payoff(z), "payoff")
        # In two halves, because a large payoff can redeem a weight that underflows.
        root = jnp.exp(log_weight / 2)
        draw = jnp.where(root > 0, value * root * root, 0)

        merit, sharpness = jnp.log(jnp.abs(value)) + log_weight, jnp.ones_like(value)
        if score is not None:
            merit = jnp.where(state.found, merit, scalar(score(z), "score"))
            sharpness = jnp.where(state.found, 1, ratio(_GREED, state.spread))
        terms = _terms(z, merit - jnp.nan_to_num(state.reference), sharpness)
        look = state.look + jnp.stack([True, value != 0]).astype(z.dtype)
        return draw, state._replace(look=look, sums=jax.tree.map(jnp.add, state.sums, terms))

    def adapt(state: ImportanceState) -> ImportanceState:
        draws, hits = state.look
        judged, arrived = draws >= _LOOK, hits >= _ENOUGH_HITS * draws
        state = state._replace(look=jnp.where(judged, 0, state.look))
        teachers = state.sums.weights[0]
        calibrated = ~jnp.isnan(state.reference)
        # A surplus of teachers leaves room for their weights to be uneven.
        ready = calibrated & (teachers >= 3 * fewest)

        if score is None:
            wider = jnp.where(state.width < _WIDEST, state.width * _WIDER, _WIDER)
            widen = ~state.found & judged & ~arrived
            state = state._replace(width=jnp.where(widen, wider, state.width))
            ready |= calibrated & ~state.found & (teachers >= fewest)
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
    )
    return Model(step, init, adapt=adapt)


def _propose(key: jax.Array, state: ImportanceState) -> tuple[jax.Array, jax.Array]:
    """A point from the mixture, and the log of the standard density over the mixture's."""
    shift, width, shares = state.shift, state.width, state.shares
    choice_key, noise_key = jax.random.split(key)
    choice, noise = jax.random.uniform(choice_key), jax.random.normal(noise_key, shift.shape)
    z = jnp.where(choice < shares[0], noise, noise * width)
    z = jnp.where(choice < shares[0] + shares[1], z, noise + shift)

    wide = (z**2).sum() * (1 - width**-2) / 2 - z.size * jnp.log(width)
    moved = (shift * (z - shift / 2)).sum()
    logs = jnp.log(shares)
    return z, -jnp.logaddexp(logs[0], jnp.logaddexp(logs[1] + wide, logs[2] + moved))


def _terms(z: jax.Array, merit: jax.Array, sharpness: jax.Array) -> Sums:
    teaches = jnp.isfinite(merit)
    merit = jnp.where(teaches, merit, 0)
    # The cap keeps the sums finite; `_move` passes over a row that reached it.
    exponents = jnp.minimum(jnp.array(_POWERS) * (sharpness * merit), 30)
    weights = jnp.where(teaches, jnp.exp(exponents), 0)
    points = weights[:, None] * z[None, :]
    return Sums(merit, jnp.abs(merit), weights, weights**2, points, weights * (z**2).mean())


def _move(state: ImportanceState, fewest: int) -> ImportanceState:
    """A cross-entropy step, with the least tempered weights that still rest on enough points."""
    sums = state.sums
    effective = sums.weights * ratio(sums.weights, sums.squared_weights)
    in_range = (sums.squared_weights > 1e-24) & (sums.squared_weights < 1e24)
    row = jnp.where(in_range & (effective >= fewest), jnp.arange(len(_POWERS)), 0).max()
    centre = sums.points[row] / sums.weights[row]
    # James-Stein shrinkage, so that a payoff with no use for a shift does not pay for its noise.
    shrinkage = jnp.maximum(1 - ratio(centre.size / effective[row], (centre**2).sum()), 0)
    radius = sums.squared_radii[row] / sums.weights[row]
    # A target much wider than N(centre, I) has several regions, which only widening covers.
    misfit = state.found & (centre.size * (radius - 1) - (centre**2).sum() > _MISFIT)
    state = state._replace(
        shift=shrinkage * centre,
        width=jnp.sqrt(jnp.maximum(radius, 1)),
        shares=jnp.where(misfit, jnp.array(_HEDGED), jnp.array(_SHIFTED)),
    )
    # Untempered weights aim at one target whatever the proposal, so their sums may keep growing.
    return select(state.found & (row == len(_POWERS) - 1), state, _restart(state))


def _restart(state: ImportanceState) -> ImportanceState:
    sums = state.sums
    return state._replace(
        reference=jnp.nan_to_num(state.reference) + ratio(sums.merit, sums.weights[0]),
        spread=ratio(sums.deviation, sums.weights[0]),
        sums=jax.tree.map(jnp.zeros_like, sums),
    )
