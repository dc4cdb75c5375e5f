"""The loop over batches: draw a stretch, settle it with the ledger, carry the chains on.

Each seed keeps its own place, so one may be in its final batch while the next is still on its
main path, and the loop can pause and resume between any two stretches. Only the first and last
steps know the model, and only the middle one knows the rule. An eager call compiles them apart,
so a new model reuses the rule's code, and several cores can share the drawing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.trees import lenient_promotion, select
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import Parameters
from mdjax._engine import chains, keys
from mdjax._engine.chains import Chains, Verdict
from mdjax._engine.ledger import Cells, Goal, Ledger, plan, record
from mdjax._engine.sampler import Cursor, Moved, Request, Sampler, draw_stretch
from mdjax._engine.tally import Frame, Totals, summarise
from mdjax.rules._protocol import Rule


class Path(NamedTuple):
    """All that a seed needs to go on, apart from its cells."""

    ledger: Ledger
    frame: Frame
    chains: Chains


class Seeds(NamedTuple):
    """One row a seed."""

    origin: Count
    path: Path
    cells: Cells


class Pace(NamedTuple):
    """Lengths of a seed's stretch, in draws."""

    chunk: Any
    shortest: Any  # worth cutting short for another seed's sake: about the cost of a look
    longest: Any

    @staticmethod
    def of(tiling: Tiling, side_by_side: int) -> Pace:
        chunk = tiling.chunk * side_by_side
        shortest = -(-tiling.stretch // 8)
        return Pace(*np.array([chunk, chunk * shortest, chunk * tiling.stretch], np.int32))


Books = tuple[Ledger, Cells]


class Steps(NamedTuple):
    """The three steps of a turn, given all that stays the same from one turn to the next."""

    draw: Callable[[Request, Cursor], tuple[Totals, Moved]]
    settle: Callable[[Count, Books, Request, Totals], tuple[Books, Request, Verdict]]
    carry: Callable[[Chains, Request, Moved, Verdict], Chains]


def turn(steps: Steps, seeds: Seeds, request: Request) -> tuple[Seeds, Request]:
    """Serve a request and make the next, whose sizes are all 0 once every cell has ended."""
    path = seeds.path
    totals, moved = steps.draw(request, path.chains.cursor)
    books = (path.ledger, seeds.cells)
    (ledger, cells), following, verdict = steps.settle(seeds.origin, books, request, totals)
    path = Path(ledger, following.frame, steps.carry(path.chains, request, moved, verdict))
    return Seeds(seeds.origin, path, cells), following


def empty_request(rule: Rule, seeds: Seeds) -> Request:
    """A loop starts or resumes with this, and the ledger answers with what it needs."""
    ledger, frame = seeds.path.ledger, seeds.path.frame
    nothing = np.zeros(len(frame.shift), np.int32)
    centre = ledger.batch.moments.mean if rule.needs_absolute_moment else None
    batch = np.ones((len(nothing), 2), frame.shift.dtype)
    return Request(seeds.origin, nothing, nothing, nothing, frame, centre, batch)


def run_to_the_end(
    sampler: Sampler, rule: Rule, tiling: Tiling, parameters: Parameters, goal: Goal, seeds: Seeds
) -> Seeds:
    """As one loop, under the caller's trace."""
    steps = Steps(
        draw=functools.partial(draw_stretch, sampler, tiling, parameters, np.int32(0)),
        settle=functools.partial(settle, rule, goal, Pace.of(tiling, sampler.chains)),
        carry=functools.partial(chains.carry, sampler, parameters),
    )
    if sampler.code.start is not None:
        started = chains.start(sampler, parameters, seeds.origin, seeds.path.chains)
        seeds = seeds._replace(path=seeds.path._replace(chains=started))
    return lax.while_loop(
        lambda loop: loop[0].cells.open.any(),
        lambda loop: turn(steps, *loop),
        (seeds, empty_request(rule, seeds)),
    )[0]


@lenient_promotion()
def settle(
    rule: Rule,
    goal: Goal,
    pace: Pace,
    origin: Count,
    books: Books,
    request: Request,
    totals: Totals,
) -> tuple[Books, Request, Verdict]:
    """Enter a stretch in the ledger, and ask it for the next."""
    (ledger, cells), n_chains = books, goal.target.chains
    tally, references, theory = totals.unpack()
    unpaired = jnp.minimum(request.idle_chains, request.size) - (request.idle_chains == n_chains)
    n, unpaired = (x.astype(theory.dtype) for x in (request.size, unpaired))
    moments, frame = jax.vmap(summarise)(tally, n, request.frame, references, unpaired)
    kept = (frame.retries == 0) & (request.size > 0)
    frame = select(request.size > 0, frame, request.frame)
    drawn = (moments, Count.of_word(request.size))
    drawn = select(kept, drawn, jax.tree.map(jnp.zeros_like, drawn))

    earlier = ledger.batch.t
    enter = jax.vmap(functools.partial(record, rule, goal.target))
    ledger, cells = enter(ledger, cells, drawn[0], drawn[1], theory)
    ledger, cells, left = jax.vmap(functools.partial(plan, rule, goal))(ledger, cells)

    t = ledger.batch.t
    start, length = rule.batches.end(t), rule.batches.size(t + 1)
    first = start + ledger.position
    first_key = select(ledger.finishing, origin + keys.FINAL_STREAM, origin) + first
    size = _stretch_sizes(left, first_key, pace)
    idle_chains = n_chains - ledger.position.capped(n_chains)
    following = Request(
        first_key=first_key,
        size=size,
        first_chain=first.remainder(n_chains),
        idle_chains=idle_chains,
        frame=frame,
        centre=ledger.batch.moments.mean if rule.needs_absolute_moment else None,
        batch=jnp.stack([start.to_float(), length.to_float()], axis=-1),
    )
    opens = (size > 0) & (idle_chains == n_chains)
    return (ledger, cells), following, Verdict(kept, t > earlier, opens, ledger.finishing)


def _stretch_sizes(left: Count, first_key: Count, pace: Pace) -> jax.Array:
    """Draws for each seed: up to the first seed's goal, so that few idle."""
    before_carry = jnp.minimum(~first_key.low, pace.longest.astype(np.uint32) - 1) + 1
    wanted = left.capped(before_carry)
    soonest = jnp.where(wanted > 0, wanted, pace.longest).min()
    return jnp.minimum(wanted, jnp.maximum(-(-soonest // pace.chunk) * pace.chunk, pace.shortest))
