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
from mdjax.rules._spread import wait_for_rare_events

DEFAULT_MAX_SAMPLES = 2**32
LEAST_PILOT = 1 / 16  # of the draws or time, before a best effort believes that it cannot succeed
_LEAST_FINAL = Count.of(2)  # A half-width needs a variance.
_USUAL_CHAINS = 64  # More get more patience, in proportion.
_UNSEEN_EVENTS = 4.0  # times z²: more than a run can expect, and yet see none
_NOTHING = Count.of(0)


class Outlook(NamedTuple):
    """After the latest batch, for each cell."""

    stop: Bool[Array, " cells"]  # The rule is content.
    starved: Bool[Array, " cells"]  # The budget ends the run here,
    best_effort: Number  # and if so, an estimate is still wanted and can be had.
    cut_off: Number  # That estimate is the main path's, though the rule would draw another.
    n_final: Count
    n_needed: Float[Array, " cells"]  # in all, as far as can be told
    costliest: Bool[Array, "cells components"]  # those that need the most
    zero: Bool[Array, "cells components"]  # Their estimate is 0, and they have only rtol.


def outlook(rule: Rule, criteria: Criteria, batch: Batch, decision: Decision) -> Outlook:
    t, batches, target = batch.t, rule.traits.batches, criteria.target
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
    elif rule.traits.final is Final.RESTART:
        n_final, now, later = drawn, drawn, drawn + following
    else:
        n_final, now, later = batches.size(t), batches.size(t), following
    later = following + later

    seen = decision.pool.moments if decision.pool else batch.moments
    needs = decision.n_needed
    if needs is None:
        growth = (decision.half_width / target.tolerance(seen.mean, 0.0, seen.std)) ** 2
        needs = _extrapolate(rule, t, jnp.maximum(growth, 1))
    zero = (decision.centre(batch) == 0) & (target.eps == 0) & target.judged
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

    spare = criteria.spare
    best_effort: Number = spare is not None
    cut_off: Number = False
    pool = decision.behind
    behind = drawn - batches.end(pool.dropped) if pool else batches.size(t)
    if decision.mean is not None and not pool:
        behind = drawn
    if spare is None:
        # An event that is rare enough to have been missed so far would need more than the budget.
        rarest = jnp.maximum(wait_for_rare_events(target), _UNSEEN_EVENTS * limit * target.rtol**2)
        starved |= (zero & (target.constant | (so_far >= rarest))).any(-1) & ~stop
    elif rule.traits.final is Final.RESTART:  # Its final batch has no other size.
        best_effort = ~(room < now)
        starved |= best_effort & ~stop & (room < later)
    elif rule.traits.final is not Final.NONE:
        # The main path is no part of the mean, so it ends once even an oracle would fall short.
        oracle = (target.z * ratio(seen.std, target.tolerance(seen.mean, 0.0, seen.std))) ** 2
        pilot = decision.plan.least_pilot if decision.plan else 0.0
        hopeless = jnp.maximum(so_far + oracle.max(-1), pilot) > limit
        hopeless &= so_far >= LEAST_PILOT * limit
        # A final batch that lasts until time is up would keep any other cell from going on.
        hopeless |= (stop | (n_needed - so_far > spare)).all()
        if decision.obstacle:  # Leaving now would end in a failure, which more draws may avert.
            hopeless &= ~decision.obstacle.status.any()
        best_effort = ~(room < _LEAST_FINAL)
        starved |= best_effort & ~stop & (hopeless | (room < later))
        n_final = select(starved, room, n_final)

        # A final batch of fewer draws than the main path's estimate would only be a worse one. So
        # the main path takes the rest of the budget, and gives the answer.
        stays = starved & (room < behind) & has_estimate(rule, t, so_far)
        cut_off = stays & (room < following)
        stop, starved, best_effort = (
            stop & ~stays,
            cut_off | (starved & ~stays),
            best_effort | stays,
        )
    if spare is not None:
        is_over = (spare == 0) & ~(stop & (decision.pool is not None))
        starved |= is_over
        best_effort = jnp.where(is_over, has_estimate(rule, t, so_far), best_effort)
        if not decision.pool:
            cut_off |= is_over
            n_final, stop = select(cut_off, behind, n_final), stop & ~is_over
    n_final = jax.tree.map(lambda word: jnp.broadcast_to(word, shape[:1]), n_final)
    costliest = needs >= most[:, None]
    return Outlook(stop, starved, best_effort, cut_off, n_final, n_needed, costliest, zero)


def has_estimate(rule: Rule, t: Int[Array, "..."], drawn: Array) -> Bool[Array, "..."]:
    """Whether a main path of `t` batches has one."""
    return (drawn >= 2) & (t >= rule.traits.first_estimate)


def _extrapolate(rule: Rule, t: Int[Array, ""], growth: Float[Array, "..."]) -> Float[Array, "..."]:
    """All draws, if the batch behind the mean must grow by this factor, to the next batch's end."""
    ends = [rule.traits.batches.drawn(t + i) for i in (0, 1)]
    if rule.traits.final is Final.NONE:
        return ends[1] * growth
    sizes = [rule.traits.batches.size(t + i).to_float() for i in (0, 1)]
    power = jnp.log(ends[1] / ends[0]) / jnp.log(sizes[1] / sizes[0])  # m(t) ~ |M(t)| ** power
    power = jnp.where(jnp.isfinite(power), jnp.maximum(power, 1), 1)
    return ends[1] * growth**power + sizes[1] * growth
