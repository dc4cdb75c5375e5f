"""Draw a stretch of a batch, chunk by chunk, and add it up.

With R chains, chain k mod R makes draw k of a seed. The chains thus take turns, and a batch may
have any size. A *row* is one draw of every chain.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base import stacks
from mdjax._base.arrays import Array, Int
from mdjax._base.count import Count
from mdjax._base.power_sums import PowerSums
from mdjax._base.stacks import Stacks
from mdjax._base.trees import float_dtype, lenient_promotion
from mdjax._compiler.analyses.constants import constant_components
from mdjax._compiler.chunks import Chunks
from mdjax._compiler.faults import blamed
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing.models import Parameters
from mdjax._compiler.vectors import interpreter
from mdjax._compiler.vectors.vector import store
from mdjax._loop.draws.block_sums import BlockSums, Spans
from mdjax._loop.draws.chains import Sampler
from mdjax._loop.draws.sums import Accumulator, Totals
from mdjax._loop.loop import Facts, Moved, Request, Stretch
from mdjax._loop.state import Blocks, ChainState, Details

Carry = tuple[list[Array], Totals]  # the carried leaves of the state, and the sums
Drawn = tuple[PowerSums, tuple[Array, Array], Details, Array | None, Blocks | None, Moved]


@blamed()
@lenient_promotion()
def draw(
    sampler: Sampler,
    tiling: Tiling,
    parameters: Parameters,
    request: Request,
    current: ChainState,
    first_own: Int[Array, ""] | int = 0,
) -> tuple[Stretch, Blocks | None, Moved]:
    """Draw the requested stretch for each seed of a tile.

    Return its sums, its blocks if the draws are tested for dependence, and the changes to the
    chains. `current` may have only one worker's share of the chains, and `first_own` is then the
    index of the first of them.
    """

    def in_chunks(tiling: Tiling, request: Request) -> Drawn:
        return _draw(sampler, tiling, parameters, request, current, first_own)

    drawn = _in_a_fitting_chunk(in_chunks, tiling, request, sampler.chains)
    sums, outer, details, kept, blocks, moved = drawn
    facts = _facts(sampler, parameters, request, current)
    return Stretch(sums, jnp.stack(outer, 1), details, facts, kept), blocks, moved


def _in_a_fitting_chunk(
    draw: Callable[[Tiling, Request], Drawn], tiling: Tiling, request: Request, chains: int
) -> Drawn:
    """Call `draw` with a chunk size that suits the length of the stretch.

    It is the largest size that the stretch fills at least halfway, or else the smallest. If draws
    are costly, it is the largest size that divides the stretch, so that no draw is wasted.
    """
    if not tiling.smaller:
        return draw(tiling, request)
    chunks, size = (tiling.chunk, *tiling.smaller), request.size.max()
    are_too_large = [
        size % (chunk * chains) > 0 if tiling.is_costly else size < chunk * chains // 2
        for chunk in chunks[:-1]
    ]
    choice = sum(x.astype(np.int32) for x in are_too_large)

    def branch(number: int) -> Stacks:
        # Under a caller's `vmap` every branch runs, so those not chosen are asked for no draws.
        size = request.size * (choice == number) if tiling.traced else request.size
        return Stacks.of(draw(tiling._replace(chunk=chunks[number]), request._replace(size=size)))

    return lax.switch(choice, [functools.partial(branch, i) for i in range(len(chunks))]).tree()


def _draw(
    sampler: Sampler,
    tiling: Tiling,
    parameters: Parameters,
    request: Request,
    current: ChainState,
    first_own: Int[Array, ""] | int,
) -> Drawn:
    stages, chains, (seeds, own, _) = sampler.stages, sampler.chains, current.last_draw.shape
    chain = first_own + np.arange(own, dtype=np.int32)
    waits, sizes = np.zeros((seeds, 1), np.int32), request.size[:, None]
    if chains > 1:
        waits = request.waits(chain, chains)
        turns = lax.div(sizes - waits + (chains - 1), np.int32(chains))
        sizes = jnp.where(chain < chains, turns, 0)
    opens = waits < request.idle_chains[:, None]

    state = [leaf.reshape(seeds * own, *leaf.shape[2:]) for leaf in current.state]
    chunks = Chunks(stages, tiling, seeds * own, parameters.step, state)
    accumulator = Accumulator(sampler, tiling, request, sizes, waits, opens)
    first_keys = functools.partial(_first_chunk_of_keys, request.first_key, waits, chains, tiling)
    stored_keys = first_keys() if tiling.on_cpu else None
    fori_loop: Any = lax.fori_loop if tiling.on_cpu else stacks.fori_loop

    def draw_chunk(index: jax.Array, carry: Carry) -> Carry:
        done, first = index * tiling.chunk, stored_keys or first_keys()
        keys = Count(first.high, first.low + (done * chains).astype(np.uint32))
        carried, outputs = chunks.draw(carry[0], keys, sizes.ravel() - done)
        return carried, accumulator.add(carry[1], outputs, done)

    n_chunks = lax.div(sizes.max() + (tiling.chunk - 1), np.int32(tiling.chunk))
    carry = [chunks.enter(state[i]) for i in stages.carried], accumulator.empty(current.last_draw)
    if sampler.watched:
        by_block = BlockSums(sampler, tiling, request, sizes)

        def draw_period(index: jax.Array, both: tuple[Carry, Spans]) -> tuple[Carry, Spans]:
            stop = jnp.minimum((index + 1) * by_block.period, n_chunks)
            carry = fori_loop(index * by_block.period, stop, draw_chunk, both[0])
            return carry, by_block.add(both[1], carry[1], stop * tiling.chunk)

        periods = lax.div(n_chunks + by_block.period - 1, by_block.period)
        carry, spans = fori_loop(np.int32(0), periods, draw_period, (carry, by_block.empty()))
    else:
        carry = fori_loop(np.int32(0), n_chunks, draw_chunk, carry)

    carried, totals = carry
    sums, blocks = accumulator.total(totals), None
    low, high = sums.low, sums.high
    if request.centre is not None:
        low, high = jnp.minimum(low, request.centre), jnp.maximum(high, request.centre)
    if sampler.watched:
        blocks = by_block.total(spans, chain, sums.second)
        paired = (~opens & (sizes > 0))[..., None]
        low = jnp.minimum(low, current.last_draw.min(1, where=paired, initial=np.inf))
        high = jnp.maximum(high, current.last_draw.max(1, where=paired, initial=-np.inf))
    chain_sums = accumulator.chain_sums(totals) if sampler.by_chain and chains > 1 else None
    details = Details(chain_sums, accumulator.counts(totals))

    moved = Moved([*map(chunks.leave, carried)], accumulator.terms(totals), totals.last_draw.T)
    moved, kept = jax.tree.map(lambda x: x.reshape(seeds, own, *x.shape[1:]), (moved, totals.kept))
    return sums, (low, high), details, kept, blocks, moved


def _first_chunk_of_keys(
    first: Count, waits: Int[Array, "seeds chains"], chains: int, tiling: Tiling
) -> Count:
    """Return the keys of the stretch's first chunk. Later chunks add an offset to them.

    On a CPU they are computed once and stored, because XLA cannot vectorise the hash together with
    this indexing.
    """
    rows = jnp.arange(tiling.chunk, dtype=np.int32)[:, None, None]
    low = first.low[:, None] + (waits + rows * chains).astype(np.uint32)
    high = jnp.broadcast_to(first.high[:, None], low.shape)
    high, low = store((high.ravel(), low.ravel()), tiling.fence)
    return Count(first.high[0] if len(waits) == 1 else high, low)


def _facts(
    sampler: Sampler, parameters: Parameters, request: Request, current: ChainState
) -> Facts:
    code, seeds = sampler.code, len(request.size)
    appended = (0, sampler.components - code.draw.size)
    integers = np.repeat(code.integers, [math.prod(shape) for shape in code.draw.shapes])
    (constant,) = parameters.constant or [
        constant_components(code.step, parameters.step, sampler.fixed)
    ]
    theory = np.full((seeds, code.draw.size), np.nan, float_dtype())
    if code.theory is not None:
        (theory,) = interpreter.over_rows(code.theory, parameters.theory, list(request.batch.T))
    rounding = current.state[-1].max(1, keepdims=True) if code.is_mapped else 0.0
    shape = seeds, sampler.components
    return Facts(
        theoretical_variance=jnp.pad(theory, [(0, 0), appended]),
        constant=jnp.broadcast_to(jnp.pad(constant[: code.draw.size], appended), shape),
        integers=np.broadcast_to(np.pad(integers, appended), shape),
        rounding=jnp.full(shape, rounding, float_dtype()),
        watched=np.full(seeds, sampler.watched),
        repeatable=np.full(seeds, not sampler.stages.calls_back),
    )
