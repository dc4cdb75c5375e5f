"""Make one chunk of draws by running the stages of a model's step.

A chunk is the set of draws that are computed together, and a lane is one chain of one seed. For
example, a chunk of 4 rows over 2 lanes has 8 draws. Its arrays keep them flat on the last axis: the
first draw of both lanes, then the second draw of both, and so on.

The stages are the parts into which `stages` splits a step. The fixed stage is the same for every
draw. The noise stage runs for all rows at once. The serial stage, or recurrence, runs row by row,
because it reads the carried leaves: the arrays of the state that each draw hands to the next. A
slot is the number that names one value of the step's program.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.count import Count
from mdjax._base.trees import FROM_0, size_of
from mdjax._compiler.analyses.varying import varying_slots
from mdjax._compiler.limits import defies_vmap, is_hazardous
from mdjax._compiler.program import Operation, Slot, execute
from mdjax._compiler.stages import Stages
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.vectors import interpreter
from mdjax._compiler.vectors.vector import Vector, store

Columns = tuple[list[Array], list[Array]]  # The carried leaves, and the values of `Stages.wanted`.

# On an accelerator, each draw may get its own copy of a lane's values if they have at most this
# many elements.
_COPIED = 2**4


class Chunks:
    def __init__(
        self,
        stages: Stages,
        tiling: Tiling,
        lanes: int,
        parameters: list[Array],
        state: list[Array],
    ) -> None:
        """Run the fixed stage. Each leaf of `state` has one row for each lane."""
        self._stages, self._tiling, self._step = stages, tiling, stages.step
        self._lanes = Vector(lanes, tiling.fence)
        slots, shared = stages.step.inputs[2:], stages.step.bind(parameters)
        for i in stages.summed:
            shared[slots[i]] = jnp.zeros(state[i].shape[1:], state[i].dtype)
        moving = stages.carried + stages.summed
        own = {slot: self.enter(state[i]) for i, slot in enumerate(slots) if i not in moving}
        if lanes == 1:
            shared, own = shared | own, {}

        # A value that depends on no lane's state is stored once, and shared by all the lanes.
        varying = varying_slots(stages.step, stages.fixed, own)
        operations = [op for op in stages.fixed if varying.intersection(op.inputs)]
        self._shared = execute([op for op in stages.fixed if op not in operations], shared)
        outputs = sorted({*own, *(slot for op in operations for slot in op.outputs)})
        self._own = dict(zip(outputs, self._over_lanes(operations, own, outputs), strict=True))

    def enter(self, rows: jax.Array) -> jax.Array:
        """Move the leading axis of lanes to where the recurrence keeps it.

        If there is only one lane, the axis is dropped.
        """
        return rows[0] if self._lanes.size == 1 else jnp.moveaxis(rows, 0, self._lanes.axis)

    def leave(self, value: jax.Array) -> jax.Array:
        return value[None] if self._lanes.size == 1 else jnp.moveaxis(value, self._lanes.axis, 0)

    def draw(self, carried: list[Array], keys: Count, left: jax.Array) -> Columns:
        """Make one chunk, and return the new carried leaves and the values of `Stages.wanted`.

        `left` is the number of draws that each lane still has to make. A lane's carried leaves
        advance by no more than that many draws.
        """
        stages, step, rows = self._stages, self._step, self._tiling.chunk
        length = jnp.minimum(left.max(), rows)
        before = [step.inputs[2 + i] for i in stages.carried]
        inputs = dict(zip(step.inputs[:2], (keys.high, keys.low), strict=True))
        if stages.independent or stages.strides:
            made, advanced = jnp.clip(left, 0, rows), []
            for slot, count, stride in zip(before, carried, stages.strides, strict=True):
                inputs[slot] = (
                    count + jnp.arange(rows).astype(count.dtype)[:, None] * stride
                ).ravel()
                advanced.append(count + made.astype(count.dtype).reshape(count.shape) * stride)
            return advanced, self._noise(inputs, stages.wanted, length)
        return self._recur(carried, self._noise(inputs, stages.noise_outputs, length), left, length)

    def _recur(
        self, carried: list[Array], noise: list[Array], left: jax.Array, length: jax.Array
    ) -> Columns:
        """Run the recurrence over the first `length` rows of the noise stage's results."""
        stages, step, lanes, tiling = self._stages, self._step, self._lanes, self._tiling
        before = [step.inputs[2 + i] for i in stages.carried]
        after = [step.outputs[2 + i] for i in stages.carried]
        noise, unroll = [*map(self._by_row, noise)], min(tiling.unroll, tiling.chunk)

        def one_row(is_due: jax.Array, carried: list[Array], noise: list[Array]) -> Columns:
            given = dict(zip([*before, *stages.noise_outputs], [*carried, *noise], strict=True))
            values = self._over_lanes(stages.serial, self._own | given, [*after, *stages.wanted])
            advanced, wanted = values[: len(after)], values[len(after) :]
            if lanes.size > 1 or tiling.traced or unroll > 1:
                where = lanes.where if lanes.size > 1 else lax.select
                advanced = list(map(functools.partial(where, is_due), advanced, carried))
            return advanced, wanted

        def some_rows(turn: jax.Array, carry: Columns) -> Columns:
            (carried, columns), first, made = carry, turn * unroll, []
            given = [lax.dynamic_slice_in_dim(x, first, unroll, **FROM_0) for x in noise]
            remaining = (left if lanes.size > 1 else length) - first
            for i in range(unroll):
                row = [lax.index_in_dim(x, i, keepdims=False) for x in given]
                carried, wanted = one_row(remaining > i, carried, row)
                made.append(wanted)
            return carried, [
                lax.dynamic_update_slice_in_dim(column, jnp.stack(rows), first, 0, **FROM_0)
                for column, *rows in zip(columns, *made, strict=True)
            ]

        avals, size = [step.avals[slot] for slot in stages.wanted], tiling.chunk * lanes.size
        blank = [self._by_row(jnp.zeros((*a.shape, size), a.dtype)) for a in avals]
        turns = tiling.chunk // unroll if tiling.traced else (length + unroll - 1) // unroll
        carried, columns = lax.fori_loop(np.int32(0), turns, some_rows, (carried, blank))
        return carried, [self._flat(column) for column in columns]

    def _over_lanes(
        self, operations: Sequence[Operation], own: dict[Slot, Array], outputs: list[Slot]
    ) -> list[Array]:
        if self._lanes.size == 1:
            values = execute(operations, self._shared | own)
            return [values[slot] for slot in outputs]
        return interpreter.run(
            self._step, operations, self._lanes, shared=self._shared, varying=own, outputs=outputs
        )

    def _noise(
        self, inputs: dict[Slot, Array], outputs: tuple[Slot, ...], rows: jax.Array
    ) -> list[Array]:
        """Run the noise stage for a chunk, and return the values of the slots `outputs`.

        `inputs` has the two words of each draw's key, and any leaves of the state that only count
        steps. The key's high word may be a scalar. Only the first `rows` rows of the results are
        needed.
        """
        step, operations, lanes = self._step, self._stages.noise, self._lanes
        read = {*outputs, *(slot for op in operations for slot in op.inputs)}
        own = {
            slot: jnp.moveaxis(x, lanes.axis, 0) for slot, x in self._own.items() if slot in read
        }
        # A hazard is an operation, such as a while loop or a callback, that might not end or might
        # raise on inputs that were never meant for it. If there is one, the draws that are not
        # needed repeat the inputs of the first draw.
        hazardous, size = is_hazardous(operations), self._tiling.chunk * lanes.size

        def run(shared: dict[Slot, Array], by_draw: dict[Slot, Array], live: Array) -> list[Array]:
            vector = Vector(len(by_draw[step.inputs[1]]), lanes.fence, live if hazardous else None)
            varying = {
                slot: jnp.moveaxis(x, 0, vector.axis) for slot, x in by_draw.items() if x.ndim
            }
            if hazardous:
                wanted = jnp.arange(vector.size) < live
                for slot, x in varying.items():
                    first = lax.index_in_dim(x, 0, vector.axis, keepdims=False)
                    varying[slot] = vector.where(wanted, x, vector.spread(first))
            shared = self._shared | shared | by_draw
            values = interpreter.run(
                step, operations, vector, shared=shared, varying=varying, outputs=outputs
            )
            return [jnp.moveaxis(x, vector.axis, -1) for x in values]

        # vmap would turn a conditional that protects an operation into a select, which runs both of
        # its branches.
        is_guarded = hazardous or any(defies_vmap(op, step.types_read_by(op)) for op in operations)
        if not own:
            return run({}, inputs, rows * lanes.size)
        if is_guarded and not self._tiling.on_cpu and size_of(own) <= _COPIED * lanes.size:
            copies = jax.tree.map(lambda x: lax.broadcast(x, (self._tiling.chunk,)), own)
            copies = jax.tree.map(lambda x: lax.collapse(x, 0, 2), copies)
            return run({}, inputs | copies, rows * lanes.size)

        # Map over the lanes, so that no draw needs its own copy of its lane's state.
        by_lane = jax.tree.map(
            lambda x: jnp.broadcast_to(x, size).reshape(-1, lanes.size).T, inputs
        )
        each, values = (own, store(by_lane, lanes.fence)), None
        if not is_guarded:
            with contextlib.suppress(Exception):  # Some operation has no batching rule.
                values = jax.vmap(lambda lane: run(lane[0], lane[1], rows))(each)
        if values is None:
            values = lax.map(lambda lane: run(lane[0], lane[1], rows), each)
        return [jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], size) for x in values]

    def _by_row(self, flat: jax.Array) -> jax.Array:
        """Reshape a chunk's flat array to have one leading row for each step of the recurrence."""
        lanes = self._lanes
        if lanes.size == 1:
            return jnp.moveaxis(flat, -1, 0)
        rows = jnp.moveaxis(flat.reshape(*flat.shape[:-1], self._tiling.chunk, lanes.size), -2, 0)
        return rows if lanes.draws_last else jnp.moveaxis(rows, -1, 1)

    def _flat(self, rows: jax.Array) -> jax.Array:
        lanes = self._lanes
        if lanes.size == 1:
            return jnp.moveaxis(rows, 0, -1)
        flat = jnp.moveaxis(rows if lanes.draws_last else jnp.moveaxis(rows, 1, -1), 0, -2)
        return flat.reshape(*flat.shape[:-2], self._tiling.chunk * lanes.size)
