"""Evaluate a list of (design, seed) pairs with JAX, vectorised and on all cores.

The list is cut into *chunks*, whose pairs are evaluated together. Chunks come in a few fixed sizes,
down to 1, so no padding is ever evaluated. The designs are an argument of the compiled code, so the
number of compilations does not depend on the number of designs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Int, PyTree, UInt32
from mdjax._base.count import Count
from mdjax._base.trees import FROM_0, float_dtype, lenient_promotion, size_of, take
from mdjax._calls.doubts import warn_of_fault
from mdjax._compiler import copies
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.program import needed_for
from mdjax._compiler.stages import Stages
from mdjax._compiler.tracing import contracts
from mdjax._compiler.tracing.models import TracedModel, as_written, trace_model
from mdjax._compiler.vectors import interpreter
from mdjax._compiler.vectors.vector import Fence, Vector
from mdjax._loop import keys
from mdjax._loop.draws.chains import Sampler
from mdjax._model import Model
from mdjax._run.machine import Effort, Executable, Machine, Placement, Threads, compiled, types_of

_SHRINKING = 32  # Each size of chunk is this many times the next smaller size.
_MOST_CHUNKS = 64  # The most chunks in one call of the compiled code.
_ON_A_CPU = 1024  # The most evaluations in one chunk on a CPU.
_MOST_COPIED = 2**22  # The most elements of the designs that are copied for one chunk.
# The work that one call of the compiled code should do, in the units of the compiler's `costs`. It
# takes under a tenth of a second.
_WORK_OF_A_CALL = 2**31
_CALLBACK = 2**24  # The assumed cost of one Python callback, in the same units.


def trace_sample(sample: Callable[[Any, jax.Array], Any], designs: PyTree) -> TracedModel:
    """Trace `sample` as a model whose state is one design, which each step leaves unchanged."""

    def step(key: jax.Array, design: PyTree) -> tuple[Any, PyTree]:
        draw = contracts.call(sample, "sample(design, key)", design, key)
        if not jax.tree_util.treedef_is_leaf(jax.tree.structure(draw)) or np.size(draw) != 1:
            raise ValueError(
                "sample(design, key) must return one number, but for design 0 it gave the shapes "
                f"{jax.tree.map(jnp.shape, draw)}. Reduce a draw to the one score that matters."
            )
        return jnp.reshape(draw, ()), design

    return trace_model(Model(step, take(designs, 0)))


class Evaluator:
    """A callable that maps arrays of design indices and seeds to their draws."""

    def __init__(
        self, model: TracedModel, designs: PyTree, key: jax.Array, machine: Machine
    ) -> None:
        self._machine, self._placement = (
            machine,
            Placement(machine.chosen_devices(all_hosts=False)[:1]),
        )
        leaves = [contracts.as_array(leaf, "designs") for leaf in jax.tree.leaves(designs)]
        self._designs = [x.astype(like.dtype) for x, like in zip(leaves, model.init, strict=True)]
        self._origin = keys.origins(np.asarray(jax.random.key_data(key))[None])[0]
        if model.fault:
            warn_of_fault(model.fault)
        self._prepare(model)
        threads = machine.threads_for(self._placement.devices) - self._stages.factorises
        # Python runs one callback at a time, and the user's may rely on that.
        self._workers = 1 if self._stages.calls_back else max(threads, 1)
        self.threads = Threads(self._workers)

    def _prepare(self, model: TracedModel) -> None:
        copies.begin(model.code)
        self._model, self._stages = model, Sampler(model.code, 1, conditional=False).stages
        tiling = self._machine.choose_tiling(
            self._stages,
            seeds=1,
            chains=1,
            state_size=size_of(model.init),
            platform=self._placement.devices[0].platform,
            traced=False,
        )
        largest = min(tiling.chunk, max(_MOST_COPIED // max(size_of(model.init), 1), 1))
        self._sizes = [min(largest, _ON_A_CPU) if tiling.on_cpu else largest]
        while self._sizes[-1] > 1:
            self._sizes.append(max(self._sizes[-1] // _SHRINKING, 1))
        cost, self._fence = self._stages.costs["draw"], tiling.fence
        work = (cost.time + _CALLBACK * cost.callbacks + 1) * self._sizes[0]
        self._chunks = int(np.clip(_WORK_OF_A_CALL // work, 1, _MOST_CHUNKS))
        self._shared: PyTree = None

    @property
    def at_once(self) -> int:
        """The number of evaluations that keeps all workers busy for one call each."""
        return self._workers * self._chunks * self._sizes[0]

    def __call__(self, designs: np.ndarray, seeds: np.ndarray) -> Float[Array, " draws"]:
        try:
            return self._evaluate(designs, seeds)
        except CompilerFault as fault:
            # The model already runs as written, so the error is the user's or JAX's.
            if not self._model.code.rewrite:
                raise fault.__cause__ or fault from None
            warn_of_fault(str(fault))
            self._prepare(as_written(self._model))
        return self(designs, seeds)

    def _evaluate(self, designs: np.ndarray, seeds: np.ndarray) -> Float[Array, " draws"]:
        calls, start, left = [], 0, len(designs)
        for size in self._sizes:
            chunks, left = divmod(left, size)
            share = min(-(-chunks // self._workers), _MOST_CHUNKS)
            for first in range(0, chunks, max(share, 1)):
                end = start + min(share, chunks - first) * size
                calls.append((self._program(size), size, designs[start:end], seeds[start:end]))
                start = end
        copies.require(self._model.code)
        self._shared = self._shared or self._placement.share(self._constants)
        pending = [self.threads.submit(self._run, *call) for call in calls]
        return np.concatenate([each.result() for each in pending])

    @property
    def _constants(self) -> PyTree:
        return self._model.parameters.step, self._designs, self._origin

    def _program(self, size: int) -> Executable:
        # A fence stops XLA from computing a value twice. It saves nothing in a chunk of one
        # evaluation, and XLA cannot always compile it there.
        static = self._stages, size, self._fence if size > 1 else None
        types = types_of((self._constants, _rows(size, np.zeros(0), np.zeros(0))))
        program = compiled(_in_chunks, static, types, self._placement, Effort.FULL, of_model=True)
        self._machine.on_compile({f"chunks of {size}": program})
        return program

    def _run(self, program: Executable, size: int, designs: Array, seeds: Array) -> np.ndarray:
        rows = self._placement.split(_rows(size, designs, seeds), once=True)
        return np.asarray(program.result()(self._shared, rows))[: len(designs)]


def _rows(size: int, designs: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the designs and seeds in a table of fixed size, and how many chunks they fill."""
    table = np.zeros((2, _MOST_CHUNKS * size), np.uint32)
    table[0, : len(designs)], table[1, : len(seeds)] = designs, seeds
    return table, np.array([len(designs) // size], np.int32)


@lenient_promotion()
def _in_chunks(
    stages: Stages,
    size: int,
    fence: Fence,
    parameters: list[Array],
    designs: list[Array],
    origin: Count,
    table: UInt32[Array, "2 draws"],
    chunks: Int[Array, "1"],
) -> Float[Array, " draws"]:
    step, vector = stages.step, Vector(size, fence)
    operations = needed_for(step.operations, step.outputs[:1])

    def evaluate(chunk: jax.Array, draws: jax.Array) -> jax.Array:
        rows, seeds = lax.dynamic_slice_in_dim(table, chunk * size, size, axis=1, **FROM_0)
        key = origin + Count.of_word(seeds)
        inputs = [key.high, key.low, *(leaf[rows] for leaf in designs)]
        varying = {
            i: jnp.moveaxis(x, 0, vector.axis) for i, x in zip(step.inputs, inputs, strict=True)
        }
        given: Any = {
            "shared": step.bind(parameters),
            "varying": varying,
            "outputs": step.outputs[:1],
        }
        (new,) = interpreter.run(step, operations, vector, **given)
        return lax.dynamic_update_slice_in_dim(draws, new.ravel(), chunk * size, 0, **FROM_0)

    return lax.fori_loop(np.int32(0), chunks[0], evaluate, jnp.zeros(table.shape[1], float_dtype()))
