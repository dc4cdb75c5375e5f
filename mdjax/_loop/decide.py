"""The step of the loop that knows the rule: enter a stretch, judge the cells, ask for the next."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.count import Count
from mdjax._base.moments import Moments, merge
from mdjax._base.power_sums import to_moments
from mdjax._base.trees import float_dtype, for_each_row, lean_tracing, lenient_promotion, select
from mdjax._compiler.vectors.vector import Fence, store, store_fields
from mdjax._diagnostics.flags import Flag
from mdjax._loop import keys
from mdjax._loop.budget import after_judging, before_closing
from mdjax._loop.judging import close, judge
from mdjax._loop.loop import Pace, Request, Stretch, Verdict
from mdjax._loop.state import Cells, Details, Phase, RuleState, fail, with_row
from mdjax._status import Status
from mdjax.rules._protocol import Final, Rule, Target

_ZERO = Count.of(0)
_SLACK = 1 / 4  # of the draws so far, for which a seed may idle in one turn to save others


@lenient_promotion()
@lean_tracing()
def decide(
    rule: Rule,
    side_by_side: int,
    fence: Fence,
    target: Target,
    pace: Pace,
    *rows: Count | RuleState | Cells | Request | Stretch,
) -> tuple[RuleState, Cells, Request, Verdict]:
    """`_decide` for each seed of a tile. They draw `side_by_side` in groups of so many."""
    of_one_seed = functools.partial(_decide, rule, fence, target, pace)
    state, cells, request, verdict = for_each_row(of_one_seed, *rows)
    if side_by_side > 1:
        request = request._replace(size=_evened(request, side_by_side, pace))
    return state, cells, request, verdict


def _decide(
    rule: Rule,
    fence: Fence,
    target: Target,
    pace: Pace,
    origin: Count,
    state: RuleState,
    cells: Cells,
    request: Request,
    stretch: Stretch,
) -> tuple[RuleState, Cells, Request, Verdict]:
    """Deciding twice on one batch changes nothing, so this may run between any two stretches."""
    facts, was, was_open, final = stretch.facts, cells.status, cells.open, state.finishing
    target = target._replace(constant=facts.constant, watched=facts.watched)
    # XLA would otherwise compile each stage again for every later one that reads it.
    once = functools.partial(store_fields, fence)

    state, outcome = enter(state, request, stretch, target.chains)
    state, (accepted, failure) = once(state, "moments", "scaling"), store(outcome, fence)
    drawn = rule.traits.batches.end(state.batch.t) + state.position + Count.of_word(request.size)
    reading = was == jnp.where(final, int(Status.FINISHING), int(Status.RUNNING))
    failed = fail(cells, drawn, failure | Flag.IN_FINAL_BATCH.bits(final))
    cells = select(failure.any() & reading, failed, cells)

    if rule.traits.final is not Final.NONE:
        cells = before_closing(rule, target.budget, state, cells)
        due = final & cells.has(Status.FINISHING) & cells.n_final.equals(state.position)
        closed = close(rule, target, state, cells)
        cells = once(select(due, closed, cells), "status", "flags")

    state, completed = observe(rule, target, state, facts.theoretical_variance)
    state = once(state, "batch", "memory")
    batch = state.batch
    decision = once(rule.decide(state.memory, batch, target))
    judged = judge(rule, target, state, cells, decision, facts)
    cells = select(cells.has(Status.RUNNING) & (batch.t > 0), judged, cells)
    cells = after_judging(rule, target.budget, state, was_open, cells)
    cells = once(cells, "status", "n_final")

    if intervals := state.intervals:
        pilot = rule.traits.batches.drawn(batch.t)
        intervals = intervals.during_final(accepted & final, pilot, state.moments, target)
        state = state._replace(intervals=intervals.after_batch(batch, decision))
    state, left = next_phase(rule, state, cells)
    state = once(state, "phase", "position")
    is_unseen = (request.size > 0) & (request.size <= pace.cheap)
    longest = jnp.where(is_unseen, 4 * pace.cheap, pace.longest)
    request = _request(rule, longest, target.chains, origin, state, left)
    verdict = Verdict(
        accepted=accepted,
        completed=completed,
        concluded=(was != cells.status) & (cells.answered | cells.has(Status.FINISHING)),
        opens=(request.size > 0) & (request.idle_chains == target.chains),
        final=request.final,
        thresholds=rule.traits.extra.thresholds(request.coefficients),
    )
    return state, cells, request, verdict


def enter(
    state: RuleState, request: Request, stretch: Stretch, chains: Int[Array, ""]
) -> tuple[RuleState, tuple[Bool[Array, ""], Int[Array, " components"]]]:
    """Add a stretch to the current phase, unless it must be drawn again.

    Also return whether it was accepted, and the flags of any draw that was not finite.

    A stretch with a draw that is not finite is drawn again in halves until that draw stands alone,
    so the run ends with the key and the state that made it, and a resumed run meets it again.
    """
    size, suspects, repeatable = request.size, state.scaling.suspects, stretch.facts.repeatable
    unpaired = jnp.minimum(request.idle_chains, size) - (request.idle_chains == chains)
    n, unpaired = (x.astype(float_dtype()) for x in (size, unpaired))
    moments, scaling = to_moments(stretch.sums, n, state.scaling, stretch.outer, unpaired)

    bad = (size > 0) & ~stretch.sums.finite
    spoilt = bad.any()
    sound = (size > 0) & ~spoilt
    scaling = select(sound, scaling, state.scaling)
    accepted, search = sound & (scaling.retries == 0), spoilt & (size > 1) & repeatable
    vanished = accepted & (suspects == size)
    failed, accepted = (spoilt & ~search) | vanished, accepted & ~vanished
    failure = Flag.AT_FAULT.bits(bad | vanished) | Flag.LOCATED.bits(spoilt & repeatable)
    suspects = jnp.where(search, size, jnp.maximum(suspects - size * accepted, 0) * ~failed)

    chain_sums = jax.tree.map(lambda x: x - x.mean(0), stretch.details.chain_sums)
    added = state._replace(
        position=state.position + Count.of_word(size),
        moments=merge(state.moments, moments),
        details=jax.tree.map(jnp.add, state.details, Details(chain_sums, stretch.details.counts)),
    )
    if state.kept and request.thinning:
        added = added._replace(kept=state.kept.with_stretch(stretch.kept, request.thinning, size))
    state = select(accepted, added, state)._replace(scaling=scaling._replace(suspects=suspects))
    return state, (accepted, failure * failed)


def observe(
    rule: Rule, target: Target, state: RuleState, theoretical_variance: Float[Array, " components"]
) -> tuple[RuleState, Bool[Array, ""]]:
    """Show the rule a batch of the main path, if one is now complete; and say whether it was."""
    t, moments = state.batch.t, state.moments
    is_full = state.position.equals(rule.traits.batches.size(t + 1))
    complete = (state.phase == int(Phase.MAIN)) & is_full
    batch = state.so_far._replace(theoretical_variance=theoretical_variance)
    observed = state._replace(
        phase=np.int32(Phase.BETWEEN),
        batch=batch._replace(chain_sums=None, counts=None),
        memory=rule.observe(state.memory, batch, target),
    )
    row = [moments.mean, moments.std, moments.row("conditional"), theoretical_variance]
    history = with_row(state.history, jnp.where(complete, t, -1), row)
    return select(complete, observed, state)._replace(history=history), complete


def next_phase(rule: Rule, state: RuleState, cells: Cells) -> tuple[RuleState, Count]:
    """A final batch if any cell waits for one, else the main path; and how much of it is left."""
    waiting = cells.has(Status.FINISHING)
    finishing, active = waiting.any(), cells.open.any()
    phase = jnp.where(finishing, np.int32(Phase.FINAL), np.int32(Phase.MAIN))
    following = rule.traits.batches.size(state.batch.t + 1)
    length = select(finishing, cells.n_final.smallest(waiting), following)
    fresh = active & ((phase != state.phase) | (length < state.position))
    begun = state._replace(
        phase=phase,
        position=_ZERO,
        moments=Moments.empty(cells.mean.shape[-1]),
        details=jax.tree.map(jnp.zeros_like, state.details),
        intervals=state.intervals and state.intervals.without_final(),
    )
    state = select(fresh, begun, state)
    return state, select(active, length - state.position, _ZERO)


def _request(
    rule: Rule,
    longest: Int[Array, ""],
    chains: Int[Array, ""],
    origin: Count,
    state: RuleState,
    left: Count,
) -> Request:
    t, final, suspects = state.batch.t, state.finishing, state.scaling.suspects
    start = rule.traits.batches.end(t)
    first = start + state.position
    first_key = select(final, origin + keys.FINAL_STREAM, origin) + first
    if state.intervals and rule.traits.final is Final.FRESH:
        # A stretch at most doubles the draws, so that the plot has a point for each doubling.
        left = select(final & (first < left), first, left)
    longest = jnp.where(suspects > 0, (suspects + 1) >> 1, longest).astype(np.uint32)
    size = left.capped(jnp.minimum(~first_key.low, longest - 1) + 1)  # No key carries.
    before = select(final, state.position, first)
    return Request(
        first_key=first_key,
        size=size,
        first_chain=first.remainder(chains),
        idle_chains=chains - state.position.capped(chains),
        final=final,
        before=before.to_float(),
        batch=jnp.stack([start.to_float(), rule.traits.batches.size(t + 1).to_float()]),
        shift=state.scaling.shift,
        unit=state.scaling.unit,
        centre=state.batch.moments.mean if rule.traits.needs_absolute_moment else None,
        coefficients=rule.traits.extra.coefficients(state.memory),
        thinning=state.kept and state.kept.thinning(before, size),
    )


def _evened(request: Request, side_by_side: int, pace: Pace) -> Int[Array, " seeds"]:
    """Sizes up to where the soonest of a group ends its batch, so that few idle."""
    sizes, before = (x.reshape(-1, side_by_side) for x in (request.size, request.before))
    soonest = jnp.where(sizes > 0, sizes, pace.longest).min(1, keepdims=True)
    shortest = jnp.minimum(_SLACK * before.max(1, keepdims=True), pace.shortest).astype(np.int32)
    chunks = jax.lax.div(jnp.maximum(soonest, shortest) + pace.chunk - 1, pace.chunk)
    return jnp.minimum(sizes, chunks * pace.chunk).ravel()
