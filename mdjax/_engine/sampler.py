"""Draw a stretch of a batch, chunk by chunk, and return its moments.

Arrays here lead with (draws, lanes): a lane is one seed, and the CPU vectorises across them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.moments import Moments, two_sum
from mdjax._base.trees import select
from mdjax._compiler.hoisting import Stages
from mdjax._compiler.program import Program, Slot, execute
from mdjax._compiler.tiling import Tiling
from mdjax._engine.tally import Frame, Tally, summarise

_FOLD = 8  # A chunk is tallied in this many parts, so that the sums stay in cache.


class Cursor(NamedTuple):
    """Where a lane stands inside a batch."""

    state: list[Any]
    rounding: list[Any]  # what each summed leaf of the state has lost so far
    last_draw: Any


class Request(NamedTuple):
    """What each lane is to draw."""

    first_key: Count
    size: jax.Array
    opens_batch: jax.Array
    centre: jax.Array | None  # for the absolute third moment, if the rule needs it


def draw_stretch(
    step: Program,
    stages: Stages,
    tiling: Tiling,
    parameters: list[Any],
    cursor: Cursor,
    frame: Frame,
    request: Request,
) -> tuple[Moments, Cursor, Frame]:
    """The draws' moments and the new cursor, both void where the new frame asks for a retry."""
    chunks = _Chunks(step, stages, tiling, parameters, cursor.state)
    rows = jnp.arange(tiling.chunk, dtype=np.int32)[:, None]
    part = max(1, tiling.chunk // _FOLD)
    n_observed = len(stages.wanted) - len(stages.summed)

    def tally_part(columns: list[Any], previous: Any, start: Any, left: Any) -> tuple[Tally, Any]:
        columns, previous = jax.tree.map(
            lambda column: lax.dynamic_slice_in_dim(column, start, part), (columns, previous)
        )
        live = rows[:part] + start < left
        variances = columns[1] if n_observed == 2 else None
        tally = Tally.of(
            columns[0],
            live[..., None],
            frame,
            previous=previous,
            centre=request.centre,
            variances=variances,
        )
        return tally, [select(live, term, jnp.zeros_like(term)) for term in columns[n_observed:]]

    def draw_chunk(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        carried, last, totals = carry
        done = index * tiling.chunk
        left = request.size - done
        carried, columns = chunks.draw(
            carried, request.first_key + Count.of_word(done + rows), left
        )
        previous = None
        if not stages.independent:
            draws = columns[0]
            last = select(request.opens_batch & (index == 0), draws[0], last)
            previous = jnp.concatenate([last[None], draws[:-1]])
            row = jnp.clip(left - 1, 0, tiling.chunk - 1)
            last = select(left > 0, draws[row, jnp.arange(tiling.lanes)], last)

        def add_part(i: jax.Array, totals: tuple[Tally, Any]) -> tuple[Tally, Any]:
            tally, terms = tally_part(columns, previous, i * part, left)
            return totals[0].plus(tally), jax.tree.map(jnp.add, totals[1], terms)

        # As a loop, because XLA would otherwise compute the draws anew for every sum.
        return carried, last, lax.fori_loop(0, tiling.chunk // part, add_part, totals)

    blank = chunks.blank_columns()
    tally, terms = tally_part(blank, None if stages.independent else blank[0], 0, request.size)
    carried, last, (tally, terms) = lax.fori_loop(
        0,
        -(-request.size.max() // tiling.chunk),
        draw_chunk,
        (
            [cursor.state[i] for i in stages.carried],
            cursor.last_draw,
            (tally.cleared(), jax.tree.map(jnp.zeros_like, terms)),
        ),
    )

    state, rounding = list(cursor.state), []
    for i, leaf in zip(stages.carried, carried, strict=True):
        state[i] = leaf
    for i, term, lost in zip(stages.summed, terms, cursor.rounding, strict=True):
        state[i], lost = two_sum(state[i], term.sum(0, dtype=term.dtype) + lost)
        rounding.append(jnp.where(jnp.isfinite(lost), lost, 0))

    tally = tally.total()
    references = [] if request.centre is None else [request.centre]
    if not stages.independent:
        references.append(select(request.opens_batch, tally.low, cursor.last_draw))
    n = request.size.astype(tally.low.dtype)
    moments, frame = jax.vmap(summarise)(tally, n, frame, references)
    return moments, Cursor(state, rounding, last), frame


class _Chunks:
    """Runs the stages of a step over one chunk of keys."""

    def __init__(
        self, step: Program, stages: Stages, tiling: Tiling, parameters: list[Any], state: list[Any]
    ) -> None:
        self.step, self.stages, self.tiling = step, stages, tiling
        slots = step.inputs[2:]
        constants = step.bind(parameters)
        for i in stages.summed:
            constants[slots[i]] = jnp.zeros(state[i].shape[1:], state[i].dtype)
        moving = stages.carried + stages.summed
        read_only = {slot: state[i] for i, slot in enumerate(slots) if i not in moving}

        # What no lane's state touches stays one copy, however large it is.
        own, shared_operations, lane_operations = set(read_only), [], []
        for op in stages.fixed:
            if own.intersection(op.inputs):
                own.update(op.outputs)
                lane_operations.append(op)
            else:
                shared_operations.append(op)
        self.shared = execute(shared_operations, constants)
        self.by_lane = self._over_lanes(lane_operations, read_only, sorted(own))

    def _over_lanes(self, operations: Any, given: dict[Slot, Any], outputs: Any) -> dict[Slot, Any]:
        def one_lane(given: dict[Slot, Any]) -> dict[Slot, Any]:
            values = execute(operations, self.shared | given)
            return {slot: values[slot] for slot in outputs}

        return jax.vmap(one_lane, axis_size=self.tiling.lanes)(given)

    def blank_columns(self) -> list[jax.Array]:
        leading = (self.tiling.chunk, self.tiling.lanes)
        avals = [self.step.avals[slot] for slot in self.stages.wanted]
        return [jnp.zeros(leading + aval.shape, aval.dtype) for aval in avals]

    def draw(self, carried: list[Any], keys: Count, left: jax.Array) -> tuple[list[Any], list[Any]]:
        """The carried leaves after `left` draws, and the wanted outputs of every draw."""
        step, stages, tiling = self.step, self.stages, self.tiling

        def noise_of(key: Count) -> dict[Slot, Any]:
            given = self.by_lane | {step.inputs[0]: key.high, step.inputs[1]: key.low}
            outputs = stages.wanted if stages.independent else stages.noise_outputs
            return self._over_lanes(stages.noise, given, outputs)

        noise = jax.vmap(noise_of)(keys)
        if stages.independent:
            return carried, [noise[slot] for slot in stages.wanted]

        before = [step.inputs[2 + i] for i in stages.carried]
        after = [step.outputs[2 + i] for i in stages.carried]

        def one_draw(row: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            carried, columns = carry
            given = self.by_lane | dict(zip(before, carried, strict=True))
            for slot, column in noise.items():
                given[slot] = lax.dynamic_index_in_dim(
                    column, row, keepdims=False, allow_negative_indices=False
                )
            values = self._over_lanes(stages.serial, given, [*after, *stages.wanted])
            advanced = [values[slot] for slot in after]
            if tiling.traced or tiling.lanes > 1:
                advanced = select(row < left, advanced, carried)
            return advanced, [
                lax.dynamic_update_index_in_dim(
                    column, values[slot], row, 0, allow_negative_indices=False
                )
                for slot, column in zip(stages.wanted, columns, strict=True)
            ]

        length = tiling.chunk if tiling.traced else jnp.minimum(left.max(), tiling.chunk)
        return lax.fori_loop(0, length, one_draw, (carried, self.blank_columns()))
