"""Compute provisional estimates for the unfinished cells of a paused run.

A cell is one (eps, delta) of a run. This module runs on the host and compiles nothing.
"""

from __future__ import annotations

import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.count import Count
from mdjax._diagnostics.flags import Flag
from mdjax._loop.budget import has_estimate
from mdjax._loop.judging import unseen_event
from mdjax._loop.state import Cells, Phase, RuleState
from mdjax._status import Status
from mdjax.rules._protocol import Rule


def draws_made(
    rule: Rule, t: Int[Array, " seeds"], phase: Int[Array, " seeds"], position: Count
) -> tuple[Int[Array, "seeds 1"], Int[Array, "seeds 1"]]:
    """Return each seed's draws in the complete batches of its main path, and its draws since."""
    since = position.to_numpy() * (phase != Phase.BETWEEN)
    return np.array([rule.traits.batches.ends[i] for i in t], np.int64)[:, None], since[:, None]


def half_widths(
    cells: Cells, main: Int[Array, "seeds 1"], since: Int[Array, "seeds 1"]
) -> Float[Array, "seeds cells components"]:
    """Return the half-width that each cell has reached so far.

    A cell that has planned its final batch stores the half-width that it will end with. That value
    is widened here to match the draws made so far.
    """
    promised = np.where(_has_a_plan(cells), np.maximum(cells.n_final.to_numpy(), main), main)
    made: Array = np.where(cells.has(Status.FINISHING), np.maximum(since, main), main)
    return cells.half_width * np.sqrt(promised / made.clip(1))[..., None]


@np.errstate(all="ignore")
def with_estimates(
    rule: Rule, delta: Float[Array, "cells 1"], rule_state: RuleState, cells: Cells
) -> Cells:
    """Give each open cell an estimate, by pooling the main path's with the draws made since."""
    from scipy.special import stdtrit

    t, moments = rule_state.batch.t, rule_state.moments
    main, since = draws_made(rule, t, rule_state.phase, rule_state.position)
    # The latest draws are left out if the rule compares chains, or if the coefficients of its extra
    # components are still changing. Only the rule can put an error bar on those.
    is_fixed = rule_state.finishing | (rule.traits.extra.size == 0)
    is_plain = is_fixed[:, None] & (not rule.traits.compares_chains)
    # A cell that was judged on part of a batch already has every draw in its estimate.
    has_looked = cells.tau > t[:, None]
    main, since = main + since * has_looked, since * ~has_looked
    sizes = (
        main * has_estimate(rule.traits, t[:, None] + has_looked, main),
        since * (is_plain & (since > 1)),
    )
    old, new = (size[..., None] / np.add(*sizes)[..., None] for size in sizes)

    mean, std, n = (x[:, None] for x in (moments.mean, moments.std, moments.n))
    student = -stdtrit(n - 1, delta / 2) * std / np.sqrt(n)
    # A running cell has no forecast while one of the rule's assumptions is unmet, and then its
    # error has no bound either.
    is_blocked = cells.has(Status.RUNNING) & np.isnan(cells.n_needed)
    width = np.where(is_blocked[..., None], np.inf, half_widths(cells, main, 0 * since))

    def weighted(share: Array, value: Array) -> Array:
        return np.where(share > 0, share * value, 0)

    n_final = np.broadcast_to(np.add(*sizes), cells.tau.shape)
    estimate = weighted(old, cells.mean) + weighted(new, mean)
    width = np.hypot(weighted(old, width), weighted(new, student))
    paused = cells._replace(
        n_final=Count.of(n_final),
        n_samples=Count.of(np.broadcast_to(main + since, n_final.shape)),
        n_needed=np.where(_has_a_plan(cells), main + cells.n_final.to_numpy(), cells.n_needed),
        mean=estimate,
        half_width=np.where(width == 0, unseen_event(estimate, n_final[..., None], delta), width),
        std=np.broadcast_to(np.where(new > 0, std, np.nan), cells.std.shape),
        flags=cells.flags | ((n_final > 0) * np.int32(1 << Flag.SO_FAR))[..., None],
    )
    return cells.where(cells.open, paused)


def ended(cells: Cells, status: Status) -> Cells:
    """Give `status` to the cells that ran out of time and to those that are still open."""
    failed = cells._replace(n_final=Count.of(0 * cells.tau), flags=0 * cells.flags)
    cells = cells.where(cells.open, failed)
    cells.status[cells.open | cells.has(Status.MAX_TIME)] = status
    return cells


def _has_a_plan(cells: Cells) -> Bool[Array, "seeds cells"]:
    return cells.has(Status.FINISHING) & ~Flag.SHORT.of(cells.flags[..., 0])
