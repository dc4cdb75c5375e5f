"""The step of the loop that applies the rule: record new draws, judge the cells, request more.

`loop.py` defines the terms stretch, cell, main path and final batch.
"""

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
from mdjax._loop.budget import after_judging, before_closing, cut_to_fit, ends_at
from mdjax._loop.judging import close, judge
from mdjax._loop.loop import Pace, Request, Stretch, Verdict
from mdjax._loop.state import Cells, Details, Phase, RuleState, fail, with_row
from mdjax._status import Status
from mdjax.rules._protocol import Final, Rule, Target

_ZERO = Count.of(0)
# `_evened` does not cut a stretch below this share of the draws so far, or below `Pace.shortest` if
# that is less.
_SLACK = 1 / 4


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
    """Apply `_decide` to each seed of a tile.

    The seeds draw in groups of `side_by_side`, and the stretches within a group are evened out.
    """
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
    """Record one seed's stretch, update its cells, and return its next request.

    Deciding twice on the same batch changes nothing, so this may run between any two stretches.
    """
    facts, was, was_open, final = stretch.facts, cells.status, cells.open, state.finishing
    target = target._replace(constant=facts.constant, watched=facts.watched)
    # Store each stage's result, or XLA would compile the stage again for every later one that reads
    # it.
    once = functools.partial(store_fields, fence)

    state, outcome = enter(state, request, stretch, target.chains, pace.is_costly)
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

    state, looked_at, completed = observe(rule, target, state, facts.theoretical_variance)
    state = once(state, "batch", "memory")
    looked_at = once(looked_at, "batch", "memory") if rule.traits.looks_anywhere else state
    batch = looked_at.batch
    decision = once(rule.decide(looked_at.memory, batch, target))
    judged = judge(rule, target, looked_at, cells, decision, facts)
    cells = select(cells.has(Status.RUNNING) & (batch.t > 0), judged, cells)
    cells = after_judging(rule, target.budget, state, was_open, cells)
    cells = once(cells, "status", "n_final")

    if intervals := state.intervals:
        pilot = rule.traits.batches.drawn(batch.t)
        intervals = intervals.during_final(accepted & final, pilot, state.moments, target)
        state = state._replace(intervals=intervals.after_batch(batch, decision))
    state, left = next_phase(rule, state, cells)
    state = once(state, "phase", "position")
    left = cut_to_fit(rule.traits, target.budget, state.drawn(rule), left)
    # After a cheap stretch, one worker draws the next alone, before the host has read its size.
    # That stretch is therefore kept short.
    is_unseen = (request.size > 0) & (request.size <= pace.cheap)
    longest = jnp.where(is_unseen, 4 * pace.cheap, pace.longest)
    request = _request(rule, pace._replace(longest=longest), target.chains, origin, state, left)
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
    state: RuleState,
    request: Request,
    stretch: Stretch,
    chains: Int[Array, ""],
    is_costly: Bool[Array, ""],
) -> tuple[RuleState, tuple[Bool[Array, ""], Int[Array, " components"]]]:
    """Add a stretch to the seed's current batch, unless it must be drawn again.

    Return the new state, whether the stretch was accepted, and the flags of any non-finite draw.

    A stretch that contains a non-finite draw is drawn again in halves until that draw stands alone.
    The run then ends with the key and the state that produced it, and a resumed run meets it again.
    """
    size, suspects, repeatable = request.size, state.scaling.suspects, stretch.facts.repeatable
    unpaired = jnp.minimum(request.idle_chains, size) - (request.idle_chains == chains)
    n, unpaired = (x.astype(float_dtype()) for x in (size, unpaired))
    moments, scaling = to_moments(
        stretch.sums, n, state.scaling, stretch.outer, unpaired, is_costly
    )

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
) -> tuple[RuleState, RuleState, Bool[Array, ""]]:
    """Pass a batch of the main path to the rule, if one has just been completed.

    Return the state to continue from, the state to judge the cells by, and whether the batch was
    complete. The two states differ when the rule judges part of a batch. The rule must not remember
    that part, because a run with a larger budget would finish the batch.
    """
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
    is_due = complete
    if rule.traits.looks_anywhere:
        has_begun = (state.phase == int(Phase.MAIN)) & (state.position > _ZERO)
        is_due = complete | (has_begun & ends_at(target.budget, state.drawn(rule)))
    history = with_row(state.history, jnp.where(is_due, t, -1), row)
    after = select(complete, observed, state)._replace(history=history)
    return after, after if is_due is complete else select(is_due, observed, state), complete


def next_phase(rule: Rule, state: RuleState, cells: Cells) -> tuple[RuleState, Count]:
    """Choose what to draw next: a final batch if any cell waits for one, or else the main path.

    Return the new state and the number of draws left in that batch.
    """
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
    pace: Pace,
    chains: Int[Array, ""],
    origin: Count,
    state: RuleState,
    left: Count,
) -> Request:
    """Return the request for the next stretch of a batch that has `left` draws to go."""
    t, final, suspects = state.batch.t, state.finishing, state.scaling.suspects
    start = rule.traits.batches.end(t)
    first = start + state.position
    first_key = select(final, origin + keys.FINAL_STREAM, origin) + first
    if state.intervals and rule.traits.final is Final.FRESH:
        # A stretch at most doubles the total of the draws, so that the plot of the interval has a
        # point for each doubling.
        left = select(final & (first < left), first, left)
    longest = jnp.where(suspects > 0, (suspects + 1) >> 1, pace.longest)
    # If draws are costly, each chain makes its first two draws one at a time. A single draw is
    # summed exactly under any shift and unit, so these set the scaling without being drawn again.
    is_learning = pace.is_costly & (first < Count.of_word(2 * chains))
    longest = jnp.where(is_learning, chains, longest)
    # End the stretch before the key's low word overflows, since its keys share one high word.
    before_a_carry = jnp.minimum(~first_key.low, longest.astype(np.uint32) - 1) + 1
    size = left.capped(before_a_carry)
    for whole in jnp.unstack(pace.whole):
        size = jnp.where(size > whole, size - jax.lax.rem(size, whole), size)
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
    """Cut the stretches of a group of seeds to about the shortest, so that few seeds sit idle."""
    sizes, before = (x.reshape(-1, side_by_side) for x in (request.size, request.before))
    soonest = jnp.where(sizes > 0, sizes, pace.longest).min(1, keepdims=True)
    shortest = jnp.minimum(_SLACK * before.max(1, keepdims=True), pace.shortest).astype(np.int32)
    chunks = jax.lax.div(jnp.maximum(soonest, shortest) + pace.chunk - 1, pace.chunk)
    return jnp.minimum(sizes, chunks * pace.chunk).ravel()
