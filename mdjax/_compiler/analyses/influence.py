"""Find which leaves of a model's state affect its draws, and what affects those leaves.

A leaf is one array of the flattened state, and is named by its position.
"""

from __future__ import annotations

from collections.abc import Iterable

from mdjax._compiler.program import Program, downstream, needed_for


def changed_by(program: Program | None, leaves: int) -> set[int]:
    """Return the leaves that a program changes.

    The state must be the program's last `leaves` inputs and its last `leaves` outputs.
    """
    if program is None or not leaves:
        return set()
    pairs = zip(program.inputs[-leaves:], program.outputs[-leaves:], strict=True)
    return {i for i, (before, after) in enumerate(pairs) if before != after}


def read_for(step: Program, outputs: Iterable[int]) -> set[int]:
    """Return the leaves that one step reads to compute its outputs at these positions."""
    slots = {step.outputs[i] for i in outputs}
    slots |= {slot for op in needed_for(step.operations, slots) for slot in op.inputs}
    return {i for i, slot in enumerate(step.inputs[1:]) if slot in slots}


def behind_draws(step: Program) -> set[int]:
    """Return the leaves that this step's draw, or any later draw, depends on."""
    leaves = read_for(step, [0])
    while (more := read_for(step, [2 + i for i in leaves])) - leaves:
        leaves |= more
    return leaves


def reached_by_keys(step: Program) -> set[int]:
    """Return the leaves that depend on the keys of earlier steps."""
    leaves: set[int] = set()
    while True:
        sources = [step.inputs[0], *(step.inputs[1 + i] for i in leaves)]
        reached = downstream(step.operations, sources)[2]
        if not (more := {i for i, slot in enumerate(step.outputs[2:]) if slot in reached} - leaves):
            return leaves
        leaves |= more
