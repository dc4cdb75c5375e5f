"""The loop over batches: draw a stretch, settle it, carry the chains on, weigh its blocks.

Each seed keeps its own place, so one may be in its final batch while the next is still on its
main path, and the loop can pause and resume between any two stretches. Only the first and third
steps know the model, and only the second knows the rule. An eager call compiles them apart,
so a new model reuses the rule's code, and several cores can share the drawing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import Parameters
from mdjax._engine import chains
from mdjax._engine.blocks import Blocks, Passes, Place, weigh
from mdjax._engine.cells import Cells
from mdjax._engine.chains import Chains, Verdict
from mdjax._engine.drawing import Drawn, draw_stretch
from mdjax._engine.grid import Criteria
from mdjax._engine.ledger import Ledger
from mdjax._engine.power_sums import Scaling
from mdjax._engine.sampler import ChainState, Moved, Request, Sampler
from mdjax._engine.settling import Pace, settle
from mdjax._engine.totals import Totals
from mdjax.rules._protocol import Rule


class Path(NamedTuple):
    """All that a seed needs to go on, apart from its cells."""

    ledger: Ledger
    scaling: Scaling
    chains: Chains
    blocks: Passes | None


class Seeds(NamedTuple):
    """One row a seed."""

    origin: Count
    path: Path
    cells: Cells


class Steps(NamedTuple):
    """The steps of a turn, given all that stays the same from one turn to the next."""

    draw: Callable[[Request, ChainState], Drawn]
    settle: Callable[
        [Count, Ledger, Cells, Request, Totals], tuple[Ledger, Cells, Request, Verdict]
    ]
    weigh: Callable[[Passes, Blocks, Place, Any, Any, Cells], tuple[Passes, Any]]
    carry: Callable[[Chains, Request, Moved, Verdict], Chains]


def turn(steps: Steps, seeds: Seeds, request: Request) -> tuple[Seeds, Request]:
    """Serve a request and make the next, whose sizes are all 0 once every cell has ended."""
    path = seeds.path
    totals, drawn, moved = steps.draw(request, path.chains.current)
    ledger, cells, following, verdict = steps.settle(
        seeds.origin, path.ledger, seeds.cells, request, totals
    )
    carried = steps.carry(path.chains, request, moved, verdict)
    blocks, was = path.blocks, seeds.cells.status
    if blocks is not None and drawn is not None:
        blocks, flags = steps.weigh(blocks, drawn, request.place, verdict.kept, was, cells)
        cells = cells._replace(flags=flags)
    path = Path(ledger, following.scaling, carried, blocks)
    return Seeds(seeds.origin, path, cells), following


def empty_request(rule: Rule, seeds: Seeds) -> Request:
    """A loop starts or resumes with this, and the ledger answers with what it needs."""
    ledger, scaling = seeds.path.ledger, seeds.path.scaling
    nothing = np.zeros(len(scaling.shift), np.int32)
    centre = ledger.batch.moments.mean if rule.needs_absolute_moment else None
    batch = np.ones((len(nothing), 2), scaling.shift.dtype)
    place = Place(final=nothing > 0, before=batch[:, 0])  # Not 0, which would clear the blocks.
    types = jax.eval_shape(jax.vmap(rule.lens), ledger.memory) if rule.view else None
    lens = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), types)
    return Request(
        first_key=seeds.origin,
        size=nothing,
        first_chain=nothing,
        idle_chains=nothing,
        scaling=scaling,
        centre=centre,
        batch=batch,
        place=place,
        lens=lens,
    )


def run_to_the_end(
    sampler: Sampler,
    rule: Rule,
    tiling: Tiling,
    parameters: Parameters,
    criteria: Criteria,
    seeds: Seeds,
) -> Seeds:
    """As one loop, under the caller's trace."""
    steps = Steps(
        draw=functools.partial(draw_stretch, sampler, tiling, parameters, np.int32(0)),
        settle=functools.partial(settle, rule, criteria, Pace.of(sampler, tiling, workers=1)),
        weigh=weigh,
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
