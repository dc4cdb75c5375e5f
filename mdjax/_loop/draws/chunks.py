"""Run the stages of a step over one chunk of keys.

A lane is one chain of one seed. A chunk has one row of draws for all lanes, then the next, and
its arrays keep them flat on the last axis.
"""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.count import Count
from mdjax._compiler.analyses.varying import varying_slots
from mdjax._compiler.limits import defies_vmap, is_hazardous
from mdjax._compiler.program import Slot, execute
from mdjax._compiler.stages import Stages
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.vectors import interpreter
from mdjax._compiler.vectors.vector import Vector, store


class Chunks:
    def __init__(
        self,
        stages: Stages,
        tiling: Tiling,
        lanes: int,
        parameters: list[Array],
        state: list[Array],
    ) -> None:
        """Each leaf of `state` has one row a lane."""
        self._stages, self._tiling, self._step = stages, tiling, stages.step
        self._lanes = Vector(lanes, tiling.fence)
        slots, shared = stages.step.inputs[2:], stages.step.bind(parameters)
        for i in stages.summed:
            shared[slots[i]] = jnp.zeros(state[i].shape[1:], state[i].dtype)
        moving = stages.carried + stages.summed
        own = {slot: self.enter(state[i]) for i, slot in enumerate(slots) if i not in moving}
        if lanes == 1:
            shared, own = shared | own, {}

        # What no lane's state touches stays one copy, however large it is.
        varying = varying_slots(stages.step, stages.fixed, own)
        operations = [op for op in stages.fixed if varying.intersection(op.inputs)]
        self._shared = execute([op for op in stages.fixed if op not in operations], shared)
        outputs = sorted({*own, *(slot for op in operations for slot in op.outputs)})
        self._own = dict(zip(outputs, self._over_lanes(operations, own, outputs), strict=True))

    def enter(self, rows: jax.Array) -> jax.Array:
        """From one row a lane to the layout of the recurrence. A lone lane needs no axis."""
        return rows[0] if self._lanes.size == 1 else jnp.moveaxis(rows, 0, self._lanes.axis)

    def leave(self, value: jax.Array) -> jax.Array:
        return value[None] if self._lanes.size == 1 else jnp.moveaxis(value, self._lanes.axis, 0)

    def draw(
        self, carried: list[Array], keys: Count, left: jax.Array
    ) -> tuple[list[Any], list[Any]]:
        """The carried leaves after each lane's `left` draws, and the chunk's wanted outputs."""
        stages, step, lanes, rows = self._stages, self._step, self._lanes, self._tiling.chunk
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

        after = [step.outputs[2 + i] for i in stages.carried]
        noise = [self._by_row(x) for x in self._noise(inputs, stages.noise_outputs, length)]

        def one_row(row: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            carried, columns = carry
            given = self._own | dict(zip(before, carried, strict=True))
            for slot, column in zip(stages.noise_outputs, noise, strict=True):
                given[slot] = lax.dynamic_index_in_dim(
                    column, row, keepdims=False, allow_negative_indices=False
                )
            values = self._over_lanes(stages.serial, given, [*after, *stages.wanted])
            advanced, wanted = values[: len(after)], values[len(after) :]
            if lanes.size > 1:
                advanced = list(map(functools.partial(lanes.where, row < left), advanced, carried))
            elif self._tiling.traced:
                advanced = list(map(functools.partial(lax.select, row < length), advanced, carried))
            return advanced, [
                lax.dynamic_update_index_in_dim(column, x, row, 0, allow_negative_indices=False)
                for column, x in zip(columns, wanted, strict=True)
            ]

        avals = [step.avals[slot] for slot in stages.wanted]
        blank = [self._by_row(jnp.zeros((*a.shape, rows * lanes.size), a.dtype)) for a in avals]
        turns = rows if self._tiling.traced else length
        carried, columns = lax.fori_loop(np.int32(0), turns, one_row, (carried, blank))
        return carried, [self._flat(column) for column in columns]

    def _over_lanes(
        self, operations: Any, own: dict[Slot, Any], outputs: list[Slot]
    ) -> list[Array]:
        if self._lanes.size == 1:
            values = execute(operations, self._shared | own)
            return [values[slot] for slot in outputs]
        return interpreter.run(
            self._step, operations, self._lanes, shared=self._shared, varying=own, outputs=outputs
        )

    def _noise(
        self, inputs: dict[Slot, Any], outputs: tuple[Slot, ...], rows: jax.Array
    ) -> list[Array]:
        """From a chunk's keys and counts; the high word may be a scalar. Only `rows` are needed."""
        step, operations, lanes = self._step, self._stages.noise, self._lanes
        read = {*outputs, *(slot for op in operations for slot in op.inputs)}
        own = {
            slot: jnp.moveaxis(x, lanes.axis, 0) for slot, x in self._own.items() if slot in read
        }
        hazardous = is_hazardous(operations)

        def run(words: dict[Slot, Any], own: dict[Slot, Any], live: Any) -> list[Array]:
            vector = Vector(len(words[step.inputs[1]]), lanes.fence, live if hazardous else None)
            varying = {slot: x for slot, x in words.items() if x.ndim}
            if hazardous:
                wanted = jnp.arange(vector.size) < live
                varying = {slot: jnp.where(wanted, x, x[0]) for slot, x in varying.items()}
            shared = self._shared | own | words
            values = interpreter.run(
                step, operations, vector, shared=shared, varying=varying, outputs=outputs
            )
            return [jnp.moveaxis(x, vector.axis, -1) for x in values]

        if not own:
            return run(inputs, {}, rows * lanes.size)
        # Lane by lane, so that no draw gets a copy of its lane's state.
        size = self._tiling.chunk * lanes.size
        inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, size), inputs)
        by_lane = (
            store(jax.tree.map(lambda x: x.reshape(-1, lanes.size).T, inputs), lanes.fence),
            own,
        )
        values = None
        # vmap would turn the guards round a branch into selects.
        if not (hazardous or any(defies_vmap(op, step.types_read_by(op)) for op in operations)):
            with contextlib.suppress(Exception):  # Some operation has no batching rule.
                values = jax.vmap(lambda lane: run(lane[0], lane[1], rows))(by_lane)
        if values is None:
            values = lax.map(lambda lane: run(lane[0], lane[1], rows), by_lane)
        return [jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], size) for x in values]

    def _by_row(self, flat: jax.Array) -> jax.Array:
        """From a chunk's layout to one row for each turn of the recurrence."""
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
