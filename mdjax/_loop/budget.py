"""Whether `max_samples` will do, how many draws would, and how best to spend too few."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number
from mdjax._base.count import Count
from mdjax._base.moments import ratio
from mdjax._base.trees import select
from mdjax._loop.grid import Criteria
from mdjax.rules._protocol import Batch, Decision, Final, Rule

DEFAULT_MAX_SAMPLES = 2**32
_LEAST_PILOT = 1 / 16  # of the budget, before a best effort believes that it cannot succeed
_LEAST_FINAL = Count.of(2)  # A half-width needs a variance.
_USUAL_CHAINS = 64  # More get more patience, in proportion.
_NOTHING = Count.of(0)


class Outlook(NamedTuple):
    """After the latest batch, for each cell."""

    stop: Bool[Array, " cells"]  # The rule is content.
    starved: Bool[Array, " cells"]  # The budget ends the run here,
    best_effort: Number  # and if so, an estimate is still wanted and can be had.
    n_final: Count
    n_needed: Float[Array, " cells"]  # in all, as far as can be told
    costliest: Bool[Array, "cells components"]  # those that need the most


def outlook(rule: Rule, criteria: Criteria, batch: Batch, decision: Decision) -> Outlook:
    t, batches, target = batch.t, rule.batches, criteria.target
    shape, limit = target.eps.shape, criteria.max_samples.to_float()
    stop = jnp.broadcast_to(decision.stop, shape).all(-1)
    drawn, so_far, following = batches.end(t), batches.drawn(t), batches.size(t + 1)
    room = criteria.max_samples - drawn

    # The draws behind the mean; and those that a final batch adds, now and at least a batch later.
    if decision.pool:
        n_final, now, later = drawn - batches.end(decision.pool.dropped), _NOTHING, _NOTHING
    elif decision.plan:
        n_final = now = Count.ceil(jnp.broadcast_to(decision.plan.n_final, shape).max(-1))
        later = _LEAST_FINAL
    elif rule.final is Final.RESTART:
        n_final, now, later = drawn, drawn, drawn + following
    else:
        n_final, now, later = batches.size(t), batches.size(t), following
    later = following + later

    seen = decision.pool.moments if decision.pool else batch.moments
    needs = decision.n_needed
    if needs is None:
        growth = (decision.half_width / target.tolerance(seen.mean, 0.0, seen.std)) ** 2
        needs = _extrapolate(rule, t, jnp.maximum(growth, 1))
    needs = jnp.broadcast_to(jnp.where(jnp.isnan(needs), np.inf, needs), shape)
    most = needs.max(-1)
    least = so_far + select(stop, now, later).to_float()
    n_needed = jnp.where(stop, least, jnp.maximum(most, least))

    starved = room < select(stop, now, following)
    if decision.obstacle:
        # Only a budget above the default buys more patience, or a small one would have none.
        scale = jnp.maximum(limit / float(DEFAULT_MAX_SAMPLES), 1)
        scale *= jnp.maximum(target.chains / _USUAL_CHAINS, 1)
        starved |= ~stop & (so_far >= decision.obstacle.patience * scale)

    best_effort: Number = criteria.best_effort is not None
    if best_effort and rule.final is Final.RESTART:  # Its final batch can have no other size.
        best_effort = ~(room < now)
        starved |= best_effort & ~stop & (room < later)
    elif best_effort and rule.final is not Final.NONE:
        # The main path is no part of the mean, so it ends once even an oracle would fall short.
        oracle = (target.z * ratio(seen.std, target.tolerance(seen.mean, 0.0, seen.std))) ** 2
        pilot = decision.plan.least_pilot if decision.plan else 0.0
        hopeless = jnp.maximum(so_far + oracle.max(-1), pilot) > limit
        hopeless &= so_far >= _LEAST_PILOT * limit
        best_effort = ~(room < _LEAST_FINAL)
        starved |= best_effort & ~stop & (hopeless | (room < later))
        n_final = select(starved, room, n_final)
    n_final = jax.tree.map(lambda word: jnp.broadcast_to(word, shape[:1]), n_final)
    return Outlook(stop, starved, best_effort, n_final, n_needed, needs >= most[:, None])


def _extrapolate(rule: Rule, t: Int[Array, ""], growth: Float[Array, "..."]) -> Float[Array, "..."]:
    """All draws, if the batch behind the mean must grow by this factor, to the next batch's end."""
    ends = [rule.batches.drawn(t + i) for i in (0, 1)]
    if rule.final is Final.NONE:
        return ends[1] * growth
    sizes = [rule.batches.size(t + i).to_float() for i in (0, 1)]
    power = jnp.log(ends[1] / ends[0]) / jnp.log(sizes[1] / sizes[0])  # m(t) ~ |M(t)| ** power
    power = jnp.where(jnp.isfinite(power), jnp.maximum(power, 1), 1)
    return ends[1] * growth**power + sizes[1] * growth
