"""The step of the loop that knows the rule: enter a stretch, judge the cells, ask for the next."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Int
from mdjax._base.count import Count
from mdjax._base.trees import for_each_row, lean_tracing, lenient_promotion, select
from mdjax._compiler.vectors.vector import Fence, store_fields
from mdjax._flags import Flag
from mdjax._loop import keys
from mdjax._loop.budget import Budget, after_judging, before_closing
from mdjax._loop.cells import Cells, fail
from mdjax._loop.judging import close, judge
from mdjax._loop.ledger import Ledger, enter, next_phase, observe
from mdjax._loop.stretch import Request, Stretch, Verdict
from mdjax._status import Status
from mdjax.rules._protocol import Final, Rule, Target

_SLACK = 1 / 4  # of the draws so far, for which a seed may idle in one turn to save others


class Pace(NamedTuple):
    """Lengths of a seed's stretch, in draws."""

    chunk: Int[Array, ""]
    shortest: Int[Array, ""]  # worth cutting short for another seed: about the cost of a turn
    longest: Int[Array, ""]
    cheap: Int[Array, ""]  # After one so short, the next is drawn before anyone has seen its size.

    @staticmethod
    def of(chunk: int, chunks: int, cheap: int = 0) -> Pace:
        lengths = [chunk, chunk * -(-chunks // 8), chunk * chunks, min(cheap, chunk * chunks // 4)]
        return Pace(*np.array(lengths, np.int32))


@lenient_promotion()
@lean_tracing()
def decide(
    rule: Rule,
    side_by_side: int,
    fence: Fence,
    target: Target,
    budget: Budget,
    pace: Pace,
    *rows: Count | Ledger | Cells | Request | Stretch,
) -> tuple[Ledger, Cells, Request, Verdict]:
    """`_decide` for each seed of a tile. They draw `side_by_side` in groups of so many."""
    of_one_seed = functools.partial(_decide, rule, fence, target, budget, pace)
    ledger, cells, request, verdict = for_each_row(of_one_seed, *rows)
    if side_by_side > 1:
        request = request._replace(size=_evened(request, side_by_side, pace))
    return ledger, cells, request, verdict


def _decide(
    rule: Rule,
    fence: Fence,
    target: Target,
    budget: Budget,
    pace: Pace,
    origin: Count,
    ledger: Ledger,
    cells: Cells,
    request: Request,
    stretch: Stretch,
) -> tuple[Ledger, Cells, Request, Verdict]:
    """Deciding twice on one batch changes nothing, so this may run between any two stretches."""
    facts, was, was_open, final = stretch.facts, cells.status, cells.open, ledger.finishing
    target = target._replace(constant=facts.constant, watched=facts.watched)
    # XLA would otherwise compile each stage again for every later one that reads it.
    once = functools.partial(store_fields, fence)

    ledger, entry = enter(ledger, request, stretch, target.chains)
    ledger, (kept, failure) = once(ledger, "moments", "scaling"), once(entry)
    drawn = rule.traits.batches.end(ledger.batch.t) + ledger.position + Count.of_word(request.size)
    reading = was == jnp.where(final, int(Status.FINISHING), int(Status.RUNNING))
    failed = fail(cells, drawn, failure | Flag.IN_FINAL_BATCH.bits(final))
    cells = select(failure.any() & reading, failed, cells)

    if rule.traits.final is not Final.NONE:
        cells = before_closing(rule, budget, ledger, cells)
        due = final & cells.has(Status.FINISHING) & cells.n_final.equals(ledger.position)
        closed = close(rule, budget, target, ledger, cells)
        cells = once(select(due, closed, cells), "status", "flags")

    ledger, completed = observe(rule, target, ledger, facts.theoretical_variance)
    ledger = once(ledger, "batch", "memory")
    batch = ledger.batch
    decision = once(rule.decide(ledger.memory, batch, target))
    judged = judge(rule, budget, target, ledger, cells, decision, facts)
    cells = select(cells.has(Status.RUNNING) & (batch.t > 0), judged, cells)
    cells = after_judging(rule, budget, ledger, was_open, cells)
    cells = once(cells, "status", "n_final")

    if trail := ledger.trail:
        trail = trail.during_final(
            kept & final, rule.traits.batches.drawn(batch.t), ledger.moments, target
        )
        ledger = ledger._replace(trail=trail.after_batch(batch, decision))
    ledger, left = next_phase(rule, ledger, cells)
    ledger = once(ledger, "phase", "position")
    is_unseen = (request.size > 0) & (request.size <= pace.cheap)
    longest = jnp.where(is_unseen, 4 * pace.cheap, pace.longest)
    request = _request(rule, longest, target.chains, origin, ledger, left)
    verdict = Verdict(
        kept=kept,
        completed=completed,
        concluded=(was != cells.status) & (cells.answered | cells.has(Status.FINISHING)),
        opens=(request.size > 0) & (request.idle_chains == target.chains),
        final=request.final,
        thresholds=rule.traits.extra.thresholds(request.coefficients),
    )
    return ledger, cells, request, verdict


def _request(
    rule: Rule,
    longest: Int[Array, ""],
    chains: Int[Array, ""],
    origin: Count,
    ledger: Ledger,
    left: Count,
) -> Request:
    t, final, suspects = ledger.batch.t, ledger.finishing, ledger.scaling.suspects
    start = rule.traits.batches.end(t)
    first = start + ledger.position
    first_key = select(final, origin + keys.FINAL_STREAM, origin) + first
    if (
        ledger.trail and rule.traits.final is Final.FRESH
    ):  # At most double the draws, to leave a trail.
        left = select(final & (first < left), first, left)
    longest = jnp.where(suspects > 0, (suspects + 1) >> 1, longest).astype(np.uint32)
    size = left.capped(jnp.minimum(~first_key.low, longest - 1) + 1)  # No key carries.
    before = select(final, ledger.position, first)
    return Request(
        first_key=first_key,
        size=size,
        first_chain=first.remainder(chains),
        idle_chains=chains - ledger.position.capped(chains),
        final=final,
        before=before.to_float(),
        batch=jnp.stack([start.to_float(), rule.traits.batches.size(t + 1).to_float()]),
        shift=ledger.scaling.shift,
        unit=ledger.scaling.unit,
        centre=ledger.batch.moments.mean if rule.traits.needs_absolute_moment else None,
        coefficients=rule.traits.extra.coefficients(ledger.memory),
        thinning=ledger.kept and ledger.kept.thinning(before, size),
    )


def _evened(request: Request, side_by_side: int, pace: Pace) -> Int[Array, " seeds"]:
    """Sizes up to where the soonest of a group ends its batch, so that few idle."""
    sizes, before = (x.reshape(-1, side_by_side) for x in (request.size, request.before))
    soonest = jnp.where(sizes > 0, sizes, pace.longest).min(1, keepdims=True)
    shortest = jnp.minimum(_SLACK * before.max(1, keepdims=True), pace.shortest).astype(np.int32)
    chunks = jax.lax.div(jnp.maximum(soonest, shortest) + pace.chunk - 1, pace.chunk)
    return jnp.minimum(sizes, chunks * pace.chunk).ravel()
