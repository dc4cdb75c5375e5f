"""Draw a stretch of a batch, chunk by chunk. Nothing here knows the rule.

Draw k of a seed is made by chain k mod R, so the chains take turns and a batch may have any size.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.count import Count
from mdjax._base.trees import float_dtype, lenient_promotion
from mdjax._compiler import vectorising
from mdjax._compiler.batch import store
from mdjax._compiler.constants import constant_components
from mdjax._compiler.faults import blamed
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import ModelCode, Parameters
from mdjax._engine.adding import Adder, Running
from mdjax._engine.blocks import Blocks
from mdjax._engine.chunks import Chunks
from mdjax._engine.filing import Filed, Filer
from mdjax._engine.power_sums import Scaling
from mdjax._engine.sampler import ChainState, Moved, Request, Sampler
from mdjax._engine.totals import Totals, Unpacked


class Drawn(NamedTuple):
    totals: Totals
    blocks: Blocks | None  # Draws that cannot depend on one another have none.
    moved: Moved


@blamed()
@lenient_promotion()
def draw_stretch(
    sampler: Sampler,
    tiling: Tiling,
    parameters: Parameters,
    first_own: Array,
    request: Request,
    current: ChainState,
) -> Drawn:
    """The share of the chains in `current`, whose numbers start at `first_own`."""
    stages, chains, (seeds, own, _) = sampler.stages, sampler.chains, current.last_draw.shape
    chain = first_own + np.arange(own, dtype=np.int32)
    turns = request.turns(chain, chains)
    sizes = jnp.where(chain < chains, -((turns - request.size[:, None]) // chains), 0)
    opens = turns < request.idle_chains[:, None]

    state = [leaf.reshape(seeds * own, *leaf.shape[2:]) for leaf in current.state]
    chunks = Chunks(stages, tiling, seeds * own, parameters.step, state)
    adder = Adder(sampler, tiling, request, sizes, opens)
    first_keys = _first_chunk_of_keys(request.first_key, turns, chains, tiling)

    def draw_chunk(index: jax.Array, carry: tuple[list[Any], Running]) -> tuple[list[Any], Running]:
        done = index * tiling.chunk
        keys = Count(first_keys.high, first_keys.low + (done * chains).astype(np.uint32))
        carried, outputs = chunks.draw(carry[0], keys, sizes.ravel() - done)
        return carried, adder.add(carry[1], outputs, done)

    raw = sampler.code.draw.size
    n_chunks = -(-sizes.max() // tiling.chunk)
    carry = ([chunks.enter(state[i]) for i in stages.carried], adder.empty(current.last_draw))
    if sampler.watched:
        # A statistic's components change their meaning between batches, so they have no blocks.
        scaling = Scaling(
            request.scaling.shift[:, :raw], request.scaling.unit[:, :raw], retries=None
        )
        filer = Filer(sampler, tiling, request._replace(scaling=scaling), sizes)

        def draw_period(index: jax.Array, both: tuple[Any, Filed]) -> tuple[Any, Filed]:
            stop = jnp.minimum((index + 1) * filer.period, n_chunks)
            carry = lax.fori_loop(index * filer.period, stop, draw_chunk, both[0])
            slots, draws = carry[1].powers.sums.first[:raw], carry[1].draws
            return carry, filer.file(both[1], slots, draws, stop * tiling.chunk)

        periods = -(-n_chunks // filer.period)
        carry, filed = lax.fori_loop(np.int32(0), periods, draw_period, (carry, filer.empty()))
    else:
        carry = lax.fori_loop(np.int32(0), n_chunks, draw_chunk, carry)

    (carried, running), blocks = carry, None
    powers = adder.powers(running)
    low, high = powers[:2] if request.centre is None else (request.centre, request.centre)
    if sampler.watched:
        blocks = filer.blocks(filed, chain, powers.sums.second[:, :raw])
        paired = (~opens & (sizes > 0))[..., None]
        low = jnp.minimum(low, current.last_draw.min(1, where=paired, initial=np.inf))
        high = jnp.maximum(high, current.last_draw.max(1, where=paired, initial=-np.inf))
    appended = (0, sampler.components - raw)
    theory = jnp.pad(_theoretical_variance(sampler.code, parameters, request), [(0, 0), appended])
    (constant,) = parameters.constant or [
        constant_components(sampler.code.step, parameters.step, sampler.fixed)
    ]
    rounding = current.state[-1].max(1, keepdims=True) if sampler.code.is_mapped else 0.0
    parts = Unpacked(powers, [low, high], theory, jnp.pad(constant, appended), rounding)
    chain_sums = adder.chain_sums(running) if sampler.sums_chains else None

    moved = Moved([*map(chunks.leave, carried)], adder.terms(running), running.last_draw.T)
    moved = jax.tree.map(lambda x: x.reshape(seeds, own, *x.shape[1:]), moved)
    return Drawn(Totals.of(parts, chain_sums, adder.counts(running)), blocks, moved)


def _first_chunk_of_keys(first: Count, turns: jax.Array, chains: int, tiling: Tiling) -> Count:
    """Laid out once, since XLA cannot vectorise the hash together with this indexing."""
    rows = jnp.arange(tiling.chunk, dtype=np.int32)[:, None, None]
    low = first.low[:, None] + (turns + rows * chains).astype(np.uint32)
    high = jnp.broadcast_to(first.high[:, None], low.shape)
    high, low = store((high.ravel(), low.ravel()), tiling.fence)
    return Count(first.high[0] if len(turns) == 1 else high, low)


def _theoretical_variance(code: ModelCode, parameters: Parameters, request: Request) -> jax.Array:
    if code.theory is None:
        return jnp.full((len(request.size), code.draw.size), jnp.nan, float_dtype())
    return vectorising.over_rows(code.theory, parameters.theory, list(request.batch.T))[0]
