"""What a model's programs show of its draws, before any is made."""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

from mdjax._base.arrays import Array
from mdjax._compiler.analyses import influence
from mdjax._compiler.analyses.resolution import Coarseness, coarseness
from mdjax._compiler.program import Program, walk
from mdjax._model import Meaning


class Reading(NamedTuple):
    meaning: Meaning
    adapts: bool  # A draw depends on what `adapt` changes.
    remembers: bool  # A draw depends, through the state, on the keys of earlier ones.
    fixed: frozenset[int]  # leaves of the state that nothing changes, if some other leaf moves
    deterministic: tuple[int, ...]  # leaves behind the draws that only the step moves, with no key
    ignores_key: bool  # though it draws random numbers
    advances_a_key: bool  # that is kept in the state
    coarse: tuple[Coarseness, ...] = ()

    @staticmethod
    def of(
        step: Program,
        parameters: list[Array],
        adapt: Program | None,
        key_types: tuple[str | None, ...],
        declared: Meaning | None,
    ) -> Reading:
        reading = _of_code(step, adapt, key_types, declared)
        with contextlib.suppress(Exception):  # It only warns.
            reading = reading._replace(coarse=coarseness(step, parameters))
        return reading


@functools.lru_cache(maxsize=128)
def _of_code(
    step: Program,
    adapt: Program | None,
    key_types: tuple[str | None, ...],
    declared: Meaning | None,
) -> Reading:
    leaves, read = len(key_types), influence.behind_draws(step)
    stepped, adapted = (influence.changed_by(program, leaves) for program in (step, adapt))
    random = influence.reached_by_keys(step)
    is_keyless = not any(step.inputs[0] in op.inputs for op in step.operations)
    # A state that only stands still is a chain that does not mix, and no constant.
    fixed = set(range(leaves)) - stepped - adapted if read & stepped or not is_keyless else set()
    return Reading(
        meaning=declared or "law",
        adapts=bool(read & adapted),
        remembers=bool(read & random),
        deterministic=tuple(sorted(read & stepped - random - adapted)),
        fixed=frozenset(fixed),
        ignores_key=is_keyless and any(n.startswith("random_") for n, _ in walk(step.operations)),
        advances_a_key=any(key_types[i] for i in read & stepped),
    )
