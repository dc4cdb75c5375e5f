"""Mark the values that must be stored, because XLA would compute them again for every reader.

On a CPU, XLA fuses a chain of cheap operations into each of its readers, however long the chain is.
For example, a random number that two formulas read would be hashed twice. A *fence* is an identity
operation that makes XLA store a value in memory instead. This pass decides where the fences go, and
`vectors.vector.store` implements them.
"""

from __future__ import annotations

from collections import defaultdict

from mdjax._compiler.analyses.costs import COSTS
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.passes.elementary import FORMULAS
from mdjax._compiler.program import ELEMENTWISE, Operation, Program, Slot

# A value may get a fence once recomputing it would take this many arithmetic operations.
_WORTH_STORING = 24
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")
_SAME_ELEMENTS = frozenset([*_RESHAPES, *ELEMENTWISE])
_FENCE = Operation("fence", lambda *values: values, {}, (), ())


def add_fences(program: Program, *, is_body: bool = False) -> Program:
    """Put a fence after each costly elementwise result that XLA might compute more than once."""
    program = within_bodies(program, lambda body: add_fences(body, is_body=True))
    readers: dict[Slot, list[Operation]] = defaultdict(list)
    for op in program.operations:
        for slot in set(op.inputs):
            readers[slot].append(op)
    costs: dict[Slot, int] = defaultdict(int)

    def users_of(slot: Slot) -> list[Operation | None]:
        """Return the operations that read a value, looking through free changes of shape.

        An entry of None means that the value is an output of the program.
        """
        users: list[Operation | None] = [None] * (slot in program.outputs)
        for op in readers[slot]:
            users += users_of(op.outputs[0]) if op.name in _RESHAPES and fits(op, slot) else [op]
        return users

    def fits(user: Operation, slot: Slot) -> bool:
        return program.avals[user.outputs[0]].size == program.avals[slot].size

    def read_once(op: Operation) -> bool:
        """Return whether the results go only to one elementwise reader, or only to the caller."""
        first, *others = [user for slot in op.outputs for user in users_of(slot)] or [None]
        if any(user is not first for user in others):
            return False
        if first is None:
            return not is_body  # A loop may read its body's results again.
        # XLA splits each of the `FORMULAS` at its divisions, and each piece would compute the
        # argument again.
        return first.name in _SAME_ELEMENTS - FORMULAS.keys() and fits(first, op.outputs[0])

    def rule(builder: Builder, op: Operation) -> Slots | None:
        if op.name not in _SAME_ELEMENTS:
            return None
        cost = COSTS.get(op.name, 1) + sum(costs[slot] for slot in set(op.inputs))
        if cost < _WORTH_STORING or read_once(op):
            costs.update(dict.fromkeys(op.outputs, cost))
            return None
        builder.append(op)
        return builder.add(_FENCE, op.outputs, [builder.avals[slot] for slot in op.outputs])

    return rewrite(program, rule)
