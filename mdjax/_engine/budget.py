"""Whether `max_samples` will do, how many draws would, and how best to spend too few."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.count import Count
from mdjax._base.moments import ratio
from mdjax._base.trees import select
from mdjax._engine.grid import Criteria
from mdjax.rules._protocol import Batch, Decision, Final, Rule

_LEAST_PILOT = 1 / 16  # of the budget, before a best effort believes that it cannot succeed
DEFAULT_MAX_SAMPLES = 2**32
_LEAST_FINAL = Count.of(2)  # A half-width needs a variance.


class Outlook(NamedTuple):
    """After the latest batch, for each cell."""

    stop: Bool[Array, "#cells"]  # The rule is content.
    starved: Bool[Array, "#cells"]  # The budget ends the run here,
    best_effort: Bool[Array, "#cells"]  # and if so, an estimate is still wanted and can be had.
    n_final: Count
    n_needed: Float[Array, " cells"]  # in all, as far as can be told
    costliest: Bool[Array, "cells components"]  # those that need the most


def outlook(rule: Rule, criteria: Criteria, batch: Batch, decision: Decision) -> Outlook:
    t, batches, shape = batch.t, rule.batches, criteria.target.eps.shape
    stop = (t > 0) & jnp.broadcast_to(decision.stop, shape).all(-1)
    drawn, following = batches.end(t), batches.end(t + 1)
    if rule.final is Final.NONE:
        n_final, total, next_total = drawn - batches.end(decision.dropped), drawn, following
    elif rule.final is Final.RESTART:
        n_final, total, next_total = drawn, drawn + drawn, following + following
    elif decision.n_final is None:
        n_final = batches.size(t)
        total, next_total = drawn + n_final, following + batches.size(t + 1)
    else:
        n_final = Count.ceil(jnp.broadcast_to(decision.n_final, shape).max(-1))
        total, next_total = drawn + n_final, following + _LEAST_FINAL

    seen = decision.pooled or batch.moments
    tolerance = criteria.target.tolerance(seen.mean, 0.0, seen.std)
    needs = decision.n_needed
    if needs is None:
        needs = _extrapolate(rule, t, jnp.maximum((decision.half_width / tolerance) ** 2, 1))
    needs = jnp.broadcast_to(jnp.where(jnp.isnan(needs), jnp.inf, needs), shape)
    n_needed = jnp.where(stop, total.to_float(), jnp.maximum(needs.max(-1), next_total.to_float()))

    limit = criteria.max_samples
    starved = jnp.where(stop, limit < total, limit < following)
    # Only a budget above the default buys more patience, or a small one would have next to none.
    patience = decision.patience * jnp.maximum(limit.to_float() / float(DEFAULT_MAX_SAMPLES), 1)
    starved |= ~stop & (drawn.to_float() >= patience)
    best_effort = criteria.best_effort & (t > 0)
    if rule.final is Final.RESTART:  # Its final batch can have no other size.
        best_effort &= ~(limit < total)
        starved |= best_effort & ~stop & (limit < next_total)
    elif rule.final is not Final.NONE:
        # The main path is no part of the mean, so it ends once even an oracle would fall short.
        oracle = ((criteria.target.z * ratio(seen.std, tolerance)) ** 2).max(-1)
        least = drawn.to_float() + jnp.maximum(oracle, decision.least_pilot - drawn.to_float())
        hopeless = (least > limit.to_float()) & (
            drawn.to_float() >= _LEAST_PILOT * limit.to_float()
        )
        best_effort &= ~(limit < drawn + _LEAST_FINAL)
        starved |= best_effort & ~stop & (hopeless | (limit < next_total))
        n_final = select(starved, limit - drawn, n_final)
    n_final = jax.tree.map(lambda word: jnp.broadcast_to(word, shape[:1]), n_final)
    return Outlook(stop, starved, best_effort, n_final, n_needed, needs >= needs.max(-1)[:, None])


def _extrapolate(rule: Rule, t: jax.Array, growth: jax.Array) -> jax.Array:
    """All draws, if the batch behind the mean must grow by this factor, to the next batch's end."""
    ends = [rule.batches.end(t + i).to_float() for i in (0, 1)]
    sizes = [rule.batches.size(t + i).to_float() for i in (0, 1)]
    if rule.final is Final.NONE:
        return ends[1] * growth
    power = jnp.log(ends[1] / ends[0]) / jnp.log(sizes[1] / sizes[0])  # m(t) ~ |M(t)| ** power
    return (
        ends[1] * growth ** jnp.where(jnp.isfinite(power), jnp.maximum(power, 1), 1)
        + sizes[1] * growth
    )
