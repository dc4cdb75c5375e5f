"""Split a step into stages, so that only its true recurrence runs one draw at a time.

A stage is a group of the step's operations. In `x = rho * x + sqrt(v) * normal(key)`, for example,
`sqrt(v)` is in the fixed stage, which is the same for every draw. Drawing and scaling the normal
number is the noise stage, which can run for many keys at once. The rest needs the previous `x`, and
is the serial stage, or recurrence.

A leaf is one array of the state, and a slot is the number that names one value of a program. A
chunk is the set of draws that are computed together.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from typing import Any

import jax.numpy as jnp
import numpy as np

from mdjax._base.trees import lenient_promotion
from mdjax._compiler.analyses.costs import FACTORISATIONS, OPAQUE_SAMPLERS, Cost, cost_of
from mdjax._compiler.faults import blamed
from mdjax._compiler.passes import optimise
from mdjax._compiler.passes.generator import over_words
from mdjax._compiler.program import (
    Operation,
    Program,
    Slot,
    calls_back,
    downstream,
    needed_for,
    walk,
)

_COPIES = 3  # A term of a sum is stored three times: as it is drawn, masked and summed.


@dataclasses.dataclass(frozen=True, eq=False)
class Stages:
    """A step's operations in three stages, and the role of each leaf of its state.

    Leaves are named by position. A leaf that is in neither `carried` nor `summed` is only read.
    """

    step: Program  # (key high, key low, *state) -> (draw, conditional variance, *state)
    carried: tuple[int, ...]  # Leaves whose next value depends on the previous one.
    # Leaves that are only added to, so their terms can be summed in any order.
    summed: tuple[int, ...]
    fixed: tuple[Operation, ...]  # Operations whose results are the same for every draw of a batch.
    noise: tuple[Operation, ...]  # Operations that depend on the key but on no carried leaf.
    # Operations that depend on a carried leaf or have side effects.
    serial: tuple[Operation, ...]
    # The results of the noise stage that the serial stage or the caller reads.
    noise_outputs: tuple[Slot, ...]
    # The draw, its conditional variance if that was asked for, and each summed leaf's term.
    wanted: tuple[Slot, ...]
    # If every carried leaf is a counter, these are the constants that a draw adds to each. The
    # counters' values are then known in advance, so the noise stage may read them.
    strides: tuple[Any, ...] = ()
    # The scatter-adds that update the last summed leaves at random indices. For each of them,
    # `wanted` ends with the indices and the amounts, and a whole chunk's amounts are added at once.
    scatters: tuple[Operation, ...] = ()

    @property
    def independent(self) -> bool:
        """Whether the draws of a batch can be made all at once."""
        return not (self.carried or self.serial)

    @functools.cached_property
    def costs(self) -> dict[str, Cost]:
        parts = {"draw": self.noise + self.serial, "serial": self.serial, "fixed": self.fixed}
        costs = {name: cost_of(self.step, operations) for name, operations in parts.items()}
        # Each draw gets its own copy of every term that is summed, even if the term is a constant.
        sizes = [self.step.avals[slot].size for slot in self.wanted]
        time, memory, widest, callbacks = costs["draw"]
        copies = _COPIES * sum(sizes[1:])
        return costs | {
            "draw": Cost(time + copies, memory + copies, max(widest, *sizes), callbacks)
        }

    @functools.cached_property
    def calls_back(self) -> bool:
        return calls_back(self.step.operations)

    @functools.cached_property
    def factorises(self) -> bool:
        return any(name in FACTORISATIONS for name, _ in walk(self.noise + self.serial))

    @functools.cached_property
    def skips_unwanted_draws(self) -> bool:
        """Whether the noise stage spends little time on the draws of a chunk that are not needed.

        A while loop can leave those draws out. A loop that equinox controls cannot, and nor can the
        samplers in `OPAQUE_SAMPLERS`.
        """
        names = {name for name, _ in walk(self.noise)}
        is_steered = any(name.startswith("unvmap") for name in names)
        return "while" in names and names.isdisjoint(OPAQUE_SAMPLERS) and not is_steered


@functools.lru_cache(maxsize=128)
@blamed()
@lenient_promotion()
def stages_of(
    step: Program, *, conditional: bool, partitionable: bool, rewrite: bool = True
) -> Stages:
    step = optimise(step, partitionable=partitionable) if rewrite else over_words(step)
    return split(step, conditional=conditional)


def split(step: Program, *, conditional: bool) -> Stages:
    """Split a step's program into stages.

    The caller must pass zeros for the summed leaves, so that their outputs are one draw's terms.
    """
    key, state = step.inputs[:2], step.inputs[2:]
    draw, variance, *after = step.outputs
    observed = [draw, variance] if conditional else [draw]
    operations = needed_for(step.operations, [*observed, *after])

    readers = defaultdict(list)
    for op in operations:
        for slot in op.inputs:
            readers[slot].append(op)
    outputs = [*observed, *after]

    def only_added_to(slot: Slot, final: Slot) -> bool:
        dtype = step.avals[slot].dtype
        if dtype.itemsize < 4 or not jnp.issubdtype(dtype, jnp.number):
            return False
        while slot != final:
            if slot in outputs or len(readers[slot]) != 1:
                return False
            if not _adds_to(readers[slot][0], slot, dtype):
                return False
            slot = readers[slot][0].outputs[0]
        return not readers[final] and outputs.count(final) == 1

    def scattered_to(slot: Slot, final: Slot) -> bool:
        is_unread = slot not in outputs and not readers[final] and outputs.count(final) == 1
        return is_unread and _is_scattered_to(step, readers[slot], slot, final)

    changed = [i for i, slot in enumerate(state) if after[i] != slot]
    dense = [i for i in changed if only_added_to(state[i], after[i])]
    sparse = [i for i in changed if scattered_to(state[i], after[i])]
    summed, carried = (*dense, *sparse), tuple(i for i in changed if i not in dense + sparse)
    scatters = tuple(readers[state[i]][0] for i in sparse)
    operations = tuple(op for op in operations if not any(op is other for other in scatters))

    strides = tuple(_stride(step, readers[state[i]], state[i], after[i]) for i in carried)
    moving = [state[i] for i in carried]
    if any(x is None for x in strides) or any(op.has_effects for op in operations):
        strides = ()
    serial, rest, _ = downstream(operations, [] if strides else moving)
    noise, fixed, random = downstream(rest, [*key, *(moving if strides else [])])
    places = [slot for op in scatters for slot in op.inputs[1:]]
    wanted = (*observed, *(after[i] for i in dense), *places)
    read = {*wanted, *(after[i] for i in carried), *(slot for op in serial for slot in op.inputs)}
    noise_outputs = tuple(sorted(read & random))
    return Stages(
        step,
        carried=carried,
        summed=summed,
        fixed=fixed,
        noise=noise,
        serial=serial,
        noise_outputs=noise_outputs,
        wanted=wanted,
        strides=strides,
        scatters=scatters,
    )


def _is_scattered_to(step: Program, readers: list[Operation], slot: Slot, final: Slot) -> bool:
    uses = [(op.name, op.inputs.count(slot), op.inputs[0], op.outputs) for op in readers]
    return step.avals[slot].dtype.itemsize >= 4 and uses == [("scatter-add", 1, slot, (final,))]


def _stride(step: Program, readers: list[Operation], slot: Slot, final: Slot) -> Any:
    """Return the constant that each step adds to an integer leaf, or None if there is none."""
    aval = step.avals[slot]
    adds = [op for op in readers if op.name == "add" and op.outputs == (final,)]
    counts = adds and aval.shape == () and jnp.issubdtype(aval.dtype, jnp.integer)
    return step.literals.get(sum(adds[0].inputs) - slot) if counts else None


def _adds_to(op: Operation, slot: Slot, dtype: np.dtype) -> bool:
    if op.name == "convert_element_type":  # A Python scalar in `init` gives such a conversion.
        return op.params["new_dtype"] == dtype
    return op.name == "add" or (op.name == "sub" and op.inputs[0] == slot)
