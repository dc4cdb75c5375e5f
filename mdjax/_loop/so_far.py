"""What the open cells of a paused run can say. This runs on the host, and compiles nothing."""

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
    """In the main path's complete batches, and since."""
    since = position.to_numpy() * (phase != Phase.BETWEEN)
    return np.array([rule.traits.batches.ends[i] for i in t], np.int64)[:, None], since[:, None]


def half_widths(
    cells: Cells, main: Int[Array, "seeds 1"], since: Int[Array, "seeds 1"]
) -> Float[Array, "seeds cells components"]:
    """A cell that has planned its final batch holds the half-width that it will end with."""
    promised = np.where(_has_a_plan(cells), np.maximum(cells.n_final.to_numpy(), main), main)
    made: Array = np.where(cells.has(Status.FINISHING), np.maximum(since, main), main)
    return cells.half_width * np.sqrt(promised / made.clip(1))[..., None]


@np.errstate(all="ignore")
def with_estimates(
    rule: Rule, delta: Float[Array, "cells 1"], rule_state: RuleState, cells: Cells
) -> Cells:
    """Each open cell of these seeds pools the main path's estimate with the draws made since."""
    from scipy.special import stdtrit

    t, moments = rule_state.batch.t, rule_state.moments
    main, since = draws_made(rule, t, rule_state.phase, rule_state.position)
    # Only a rule can judge chains, or extra components while their coefficients move.
    is_fixed = rule_state.finishing | (rule.traits.extra.size == 0)
    is_plain = is_fixed[:, None] & (not rule.traits.compares_chains)
    # A cell that has looked at part of a batch has all draws in its estimate already.
    has_looked = cells.tau > t[:, None]
    main, since = main + since * has_looked, since * ~has_looked
    sizes = (
        main * has_estimate(rule.traits, t[:, None] + has_looked, main),
        since * (is_plain & (since > 1)),
    )
    old, new = (size[..., None] / np.add(*sizes)[..., None] for size in sizes)

    mean, std, n = (x[:, None] for x in (moments.mean, moments.std, moments.n))
    student = -stdtrit(n - 1, delta / 2) * std / np.sqrt(n)
    # A forecast is missing while an assumption is not met, and then so is a bound.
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
    """Those that the clock has cut short, or has left open, all with this status."""
    failed = cells._replace(n_final=Count.of(0 * cells.tau), flags=0 * cells.flags)
    cells = cells.where(cells.open, failed)
    cells.status[cells.open | cells.has(Status.MAX_TIME)] = status
    return cells


def _has_a_plan(cells: Cells) -> Bool[Array, "seeds cells"]:
    return cells.has(Status.FINISHING) & ~Flag.SHORT.of(cells.flags[..., 0])
