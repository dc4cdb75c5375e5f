"""Draw a stretch of a batch, chunk by chunk, and add it up. Nothing here knows the rule.

Draw k of a seed is made by chain k mod R, so the chains take turns and a batch may have any size.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.trees import float_dtype, lenient_promotion, take
from mdjax._compiler.batch import store
from mdjax._compiler.hoisting import Stages, stages_of
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import ModelCode, Parameters
from mdjax._engine.chunks import Chunks
from mdjax._engine.tally import Frame, Tally, Totals

_PARTS = 4  # Each slot of the tally takes this many draws of a chunk at once, to save passes.


class Request(NamedTuple):
    """The next stretch of each seed."""

    first_key: Count  # All keys of a stretch share its high word.
    size: Any
    first_chain: Any  # the one that makes the first draw
    idle_chains: Any  # those, counted from it, that have yet to draw in this batch
    frame: Frame
    centre: Any  # for the absolute third moment; None unless the rule needs it
    batch: Any  # m(t) and |M(t + 1)| as floats, for the theoretical variance

    def turns(self, chain: Any, chains: int) -> jax.Array:
        """How many draws of the stretch come before each chain's first: (seeds, chains)."""
        return (chain - self.first_chain[:, None]) % chains


class Cursor(NamedTuple):
    """Where each chain stands inside a batch. Arrays lead with (seeds, chains)."""

    state: list[Any]
    rounding: list[Any]  # what each summed leaf of the state has lost so far
    last_draw: Any


class Moved(NamedTuple):
    """What a stretch did to each chain."""

    carried: list[Any]  # the new values of these leaves
    terms: list[Any]  # what is to be added to the summed ones
    last_draw: Any


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A model's code, ready to draw. Equal samplers share their compiled programs."""

    code: ModelCode
    chains: int
    conditional: bool  # whether to add up the model's conditional variance

    @functools.cached_property
    def stages(self) -> Stages:
        code = self.code
        return stages_of(code.step, conditional=self.conditional, partitionable=code.partitionable)

    @property
    def in_sequence(self) -> bool:
        """Whether it matters which draw of a chain follows which."""
        return self.chains > 1 or not self.stages.independent


@lenient_promotion()
def draw_stretch(
    sampler: Sampler,
    tiling: Tiling,
    parameters: Parameters,
    first_own: Any,
    request: Request,
    cursor: Cursor,
) -> tuple[Totals, Moved]:
    """The share of the chains in `cursor`, whose numbers start at `first_own`."""
    stages, (seeds, own, components) = sampler.stages, cursor.last_draw.shape
    lanes, n_observed = seeds * own, len(stages.wanted) - len(stages.summed)

    chain = first_own + np.arange(own, dtype=np.int32)
    turns = request.turns(chain, sampler.chains)
    sizes = jnp.where(
        chain < sampler.chains, -((turns - request.size[:, None]) // sampler.chains), 0
    )
    opens = (turns < request.idle_chains[:, None]).ravel()
    sizes, rows = sizes.ravel(), jnp.arange(tiling.chunk, dtype=np.int32)[:, None, None]
    # Laid out once, since XLA cannot vectorise the hash together with this indexing.
    low_words = request.first_key.low[:, None] + (turns + rows * sampler.chains).astype(np.uint32)
    high_words = jnp.broadcast_to(request.first_key.high[:, None], low_words.shape)
    high_words, low_words = store((high_words.ravel(), low_words.ravel()), tiling.fence)
    if seeds == 1:
        high_words = request.first_key.high[0]
    state, last_draw = jax.tree.map(
        lambda x: x.reshape(lanes, *x.shape[2:]), (cursor.state, cursor.last_draw)
    )
    chunks = Chunks(stages, tiling, lanes, parameters.step, state)

    parts = min(_PARTS, tiling.chunk)
    part_rows = tiling.chunk // parts
    width = part_rows * lanes

    def by_slot(by_seed: jax.Array) -> jax.Array:
        """From (seeds, components) to the columns of a part."""
        if seeds == 1:
            return by_seed.T
        return jnp.tile(jnp.repeat(by_seed.T, own, axis=1), part_rows)

    frame = Frame(by_slot(request.frame.shift), by_slot(request.frame.unit), None)
    centre = None if request.centre is None else by_slot(request.centre)
    # How many parts, times their rows, the lane of each slot still has a draw for.
    reach = (sizes - jnp.arange(part_rows, dtype=np.int32)[:, None]).ravel()
    if lanes > 1:
        frame, centre, reach = store((frame, centre, reach), tiling.fence)

    def tally_part(outputs: list[Any], previous: Any, i: int, done: Any) -> tuple[Tally, Any]:
        outputs, previous = take((outputs, previous), np.s_[..., i * width : (i + 1) * width])
        live = done + i * part_rows < reach
        variances = outputs[1] if n_observed == 2 else None
        tally = Tally.of(
            outputs[0], live, frame, previous=previous, centre=centre, variances=variances
        )
        return tally, [jnp.where(live, term, jnp.zeros_like(term)) for term in outputs[n_observed:]]

    def draw_chunk(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        carried, last, totals = carry
        done = index * tiling.chunk
        keys = Count(high_words, low_words + (done * sampler.chains).astype(np.uint32))
        carried, outputs = chunks.draw(carried, keys, sizes - done)
        outputs = store(outputs, tiling.fence)
        previous = None
        if sampler.in_sequence:
            draws = outputs[0]
            last = jnp.where(opens & (index == 0), draws[:, :lanes], last)
            previous = store(jnp.concatenate([last, draws[:, :-lanes]], axis=1), tiling.fence)
            row = jnp.clip(sizes - done - 1, 0, tiling.chunk - 1)
            last = jnp.where(sizes > done, draws[:, row * lanes + np.arange(lanes)], last)

        for i in range(parts):
            tally, terms = tally_part(outputs, previous, i, done)
            totals = totals[0].plus(tally), jax.tree.map(jnp.add, totals[1], terms)
        return carried, last, totals

    avals = [stages.step.avals[slot] for slot in stages.wanted]
    blank = [jnp.zeros((*aval.shape, width), aval.dtype) for aval in avals]
    tally, terms = tally_part(blank, blank[0] if sampler.in_sequence else None, 0, 0)
    carried, last, (tally, terms) = lax.fori_loop(
        np.int32(0),
        -(-sizes.max() // tiling.chunk),
        draw_chunk,
        (
            [chunks.enter(state[i]) for i in stages.carried],
            last_draw.T,
            (tally.cleared(), jax.tree.map(jnp.zeros_like, terms)),
        ),
    )

    tally = jax.tree.map(lambda x: x.reshape(components, part_rows, seeds, own), tally)
    tally = jax.tree.map(jnp.transpose, tally.total((1, 3)))
    low, high = tally[:2] if request.centre is None else (request.centre, request.centre)
    if sampler.in_sequence:
        paired = (~opens & (sizes > 0)).reshape(seeds, own, 1)
        low = jnp.minimum(low, cursor.last_draw.min(1, where=paired, initial=np.inf))
        high = jnp.maximum(high, cursor.last_draw.max(1, where=paired, initial=-np.inf))
    theory = _theoretical_variance(sampler.code, parameters, request)

    terms = [x.reshape(*x.shape[:-1], part_rows, lanes).sum(-2, dtype=x.dtype) for x in terms]
    moved = Moved([*map(chunks.leave, carried)], [jnp.moveaxis(x, -1, 0) for x in terms], last.T)
    moved = jax.tree.map(lambda x: x.reshape(seeds, own, *x.shape[1:]), moved)
    return Totals.of(tally, low, high, theory), moved


def _theoretical_variance(code: ModelCode, parameters: Parameters, request: Request) -> jax.Array:
    formula = code.theory
    if formula is None:
        return jnp.full((len(request.size), code.draw.size), jnp.nan, float_dtype())
    return jax.vmap(lambda batch: formula(parameters.theory, *batch)[0])(request.batch)
