"""Turn a choice between the results of loops into a branch, so that an unwanted loop is skipped.

For example, `where(small, one_way(key), another(key))` runs both samplers and discards one result.
`jax.random.poisson` does the same with its two methods.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import Operation, Program, Slot, needed_for, run_switch


def branch_round_loops(program: Program) -> Program:
    program = within_bodies(program, branch_round_loops)
    if not _loops(program.operations):
        return program
    for choice in program.operations:
        if _is_a_scalar_choice(program, choice) and (cases := _worth_skipping(program, choice)):
            return branch_round_loops(_with_a_branch(program, choice, cases))
    return program


def _is_a_scalar_choice(program: Program, op: Operation) -> bool:
    return op.name == "select_n" and program.avals[op.inputs[0]].size == 1


def _worth_skipping(program: Program, choice: Operation) -> list[Sequence[Operation]]:
    """Return, for each case of the choice, the operations that only that case needs.

    The list is empty if a branch would skip no loop, or would make a loop depend on more inputs.
    """
    index, *slots = choice.inputs
    others = [op for op in program.operations if op is not choice]
    if _loops(needed_for(others, program.outputs)) == _loops(others):
        return []

    def own_operations(position: int) -> list[Operation]:
        rest = [*program.outputs, index, *slots[:position], *slots[position + 1 :]]
        shared = set(map(id, needed_for(others, rest)))
        return [op for op in needed_for(others, [slots[position]]) if id(op) not in shared]

    def inputs_behind(slots: Sequence[Slot]) -> set[Slot]:
        return {*slots, *_read_by(needed_for(others, slots))} & set(program.inputs)

    cases: list[Sequence[Operation]] = [*map(own_operations, range(len(slots)))]
    loops = _loops([op for case in cases for op in case])
    # A loop that reads only the key runs for many draws at once. Inside a branch that reads the
    # model's state, it would have to run for one draw after another.
    ties_none = all(inputs_behind([index, *slots]) <= inputs_behind(op.inputs) for op in loops)
    return cases if loops and ties_none else []


def _with_a_branch(
    program: Program, choice: Operation, cases: list[Sequence[Operation]]
) -> Program:
    """Replace the choice with a `switch` that runs only the operations of the chosen case."""
    index, *results = choice.inputs
    inside = [op for case in cases for op in case]
    made = {slot for op in inside for slot in op.outputs}
    given = tuple(sorted({*results, *_read_by(inside)} - made - program.literals.keys()))
    bodies = tuple(
        Program(tuple(case), program.avals, program.literals, (), given, (result,))
        for case, result in zip(cases, results, strict=True)
    )

    def rule(builder: Builder, op: Operation) -> Slots | None:
        if op.outputs != choice.outputs:
            return None
        number = builder.emit(lambda x: [x.reshape(()).astype(np.int32)], index)
        params = {"bodies": bodies}
        builder.append(Operation("switch", run_switch, params, (*number, *given), op.outputs))
        return op.outputs

    return rewrite(program, rule)


def _loops(operations: Sequence[Operation]) -> list[Operation]:
    return [op for op in operations if op.name == "while" and op.bodies]


def _read_by(operations: Sequence[Operation]) -> list[Slot]:
    return [slot for op in operations for slot in op.inputs]
