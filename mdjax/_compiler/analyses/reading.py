"""Collect what a model's programs show about its draws, before any draw is made."""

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
    meaning: Meaning  # The model's `draws` argument, or "law" if it gave none.
    adapts: bool  # Whether a draw depends on something that `adapt` changes.
    remembers: bool  # Whether a draw depends, through the state, on the keys of earlier draws.
    # The leaves of the state that never change. The set is left empty if the step ignores its key
    # and changes no leaf that affects the draws.
    fixed: frozenset[int]
    # The leaves that affect the draws and that only the step changes, without using any key.
    deterministic: tuple[int, ...]
    ignores_key: bool  # Whether the step draws random numbers but never reads its key.
    # Whether the step changes a key that is in the state and affects the draws.
    advances_a_key: bool
    coarse: tuple[Coarseness, ...] = ()  # Uses of random numbers that have too few bits.

    @staticmethod
    def of(
        step: Program,
        parameters: list[Array],
        adapt: Program | None,
        key_types: tuple[str | None, ...],
        declared: Meaning | None,
    ) -> Reading:
        reading = _of_code(step, adapt, key_types, declared)
        with contextlib.suppress(Exception):  # This analysis only feeds warnings, so it may fail.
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
    # If the step ignores its key and its state never moves, the model is a chain that does not mix.
    # Its draws must not be taken for constants.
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
