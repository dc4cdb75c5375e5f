"""Enter a stretch in each seed's ledger, and ask it for the next. Nothing here knows the model."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Int
from mdjax._base.count import Count
from mdjax._base.diagnostics import Flag
from mdjax._base.trees import lenient_promotion, select
from mdjax._compiler.tiling import Tiling
from mdjax._engine import keys
from mdjax._engine.blocks import Place
from mdjax._engine.cells import Cells
from mdjax._engine.chains import Verdict
from mdjax._engine.grid import Criteria
from mdjax._engine.ledger import Details, Ledger, Stretch, plan, record
from mdjax._engine.power_sums import Scaling, summarise
from mdjax._engine.sampler import Request, Sampler
from mdjax._engine.totals import Totals
from mdjax.rules._protocol import Final, Rule


class Pace(NamedTuple):
    """Lengths of a seed's stretch, in draws."""

    chunk: Int[Array, ""]
    shortest: Int[Array, ""]  # worth cutting short for another seed: about the cost of a look
    longest: Int[Array, ""]
    repeatable: Bool[Array, ""]  # whether a stretch that is drawn again is sure to be the same

    @staticmethod
    def of(sampler: Sampler, tiling: Tiling, *, workers: int) -> Pace:
        chunk = tiling.chunk * (sampler.chains if sampler.chains > 1 else workers)
        lengths = np.array([1, -(-tiling.stretch // 8), tiling.stretch], np.int32) * chunk
        return Pace(lengths[0], lengths[1], lengths[2], np.bool(not sampler.stages.calls_back))


@lenient_promotion()
def settle(
    rule: Rule,
    criteria: Criteria,
    pace: Pace,
    origin: Count,
    ledger: Ledger,
    cells: Cells,
    request: Request,
    totals: Totals,
) -> tuple[Ledger, Cells, Request, Verdict]:
    batches_before = ledger.batch.t
    stretch, scaling, kept = jax.vmap(functools.partial(_accept, criteria, pace))(request, totals)
    *_, constant, rounding = totals.unpack()
    criteria = criteria._replace(target=criteria.target._replace(constant=constant[0]))
    ledger, cells = jax.vmap(functools.partial(record, rule, criteria))(ledger, cells, stretch)
    ledger, cells, left = jax.vmap(functools.partial(plan, rule, criteria))(ledger, cells, rounding)

    t, chains = ledger.batch.t, criteria.target.chains
    start, length = rule.batches.end(t), rule.batches.size(t + 1)
    first = start + ledger.position
    first_key = select(ledger.finishing, origin + keys.FINAL_STREAM, origin) + first
    if ledger.trail and rule.final is Final.FRESH:  # At most double the draws, to leave a trail.
        left = select(ledger.finishing & (first < left), first, left)
    size = _stretch_sizes(left, first_key, scaling.suspects, pace)
    following = Request(
        first_key=first_key,
        size=size,
        first_chain=first.remainder(chains),
        idle_chains=chains - ledger.position.capped(chains),
        scaling=scaling,
        centre=ledger.batch.moments.mean if rule.needs_absolute_moment else None,
        batch=jnp.stack([start.to_float(), length.to_float()], axis=-1),
        place=Place(ledger.finishing, select(ledger.finishing, ledger.position, first).to_float()),
        lens=jax.vmap(rule.lens)(ledger.memory) if rule.view else None,
    )
    opens = (size > 0) & (following.idle_chains == chains)
    verdict = Verdict(kept=kept, completed=t > batches_before, opens=opens, final=ledger.finishing)
    return ledger, cells, following, verdict


def _accept(
    criteria: Criteria, pace: Pace, request: Request, totals: Totals
) -> tuple[Stretch, Scaling, Any]:
    """What one seed's ledger is to hear, its next scaling, and whether its chains move on.

    A stretch with a draw that is not finite is drawn again in halves until that draw stands alone,
    so the run ends with the key and the state that made it.
    """
    powers, outer, theory, *_ = totals.unpack()
    size, suspects = request.size, request.scaling.suspects
    unpaired = jnp.minimum(request.idle_chains, size) - (
        request.idle_chains == criteria.target.chains
    )
    n, unpaired = (x.astype(theory.dtype) for x in (size, unpaired))
    moments, scaling = summarise(powers, n, request.scaling, outer, unpaired)

    bad = (size > 0) & (
        jnp.isnan(powers.sums.second) | jnp.isinf(powers.low) | jnp.isinf(powers.high)
    )
    scaling = select((size > 0) & ~bad.any(), scaling, request.scaling)
    kept = (size > 0) & ~bad.any() & (scaling.retries == 0)
    search = bad.any() & (size > 1) & pace.repeatable
    vanished = kept & (suspects == size)
    failed, located = (bad.any() & ~search) | vanished, bad.any() & pace.repeatable
    failure = jnp.where(failed, Flag.AT_FAULT.bits(bad | vanished) | Flag.LOCATED.bits(located), 0)
    suspects = jnp.where(search, size, jnp.maximum(suspects - size * (kept | failed), 0))

    moments = select(kept, moments, jax.tree.map(jnp.zeros_like, moments))
    chain_sums = jax.tree.map(lambda x: x - x.mean(0), totals.chain_sums)
    details = jax.tree.map(lambda x: jnp.where(kept, x, 0), Details(chain_sums, totals.counts))
    stretch = Stretch(Count.of_word(size * (kept | failed)), moments, theory, failure, details)
    return stretch, scaling._replace(suspects=jnp.where(failed, 0, suspects)), kept


def _stretch_sizes(left: Count, first_key: Count, suspects: jax.Array, pace: Pace) -> jax.Array:
    """Draws for each seed: up to where the soonest ends its batch, so that few idle."""
    longest = jnp.where(suspects > 0, (suspects + 1) // 2, pace.longest).astype(np.uint32)
    wanted = left.capped(jnp.minimum(~first_key.low, longest - 1) + 1)  # No key carries.
    soonest = jnp.where(wanted > 0, wanted, pace.longest).min()
    return jnp.minimum(wanted, jnp.maximum(-(-soonest // pace.chunk) * pace.chunk, pace.shortest))
