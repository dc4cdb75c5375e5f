"""`select.AskTell`: select among designs whose simulator is not written in JAX."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mdjax._ask_tell.columns import RefusedDraws, read_numbers
from mdjax._base.checks import require_integer
from mdjax._diagnostics.flags import warn
from mdjax._status import Status
from mdjax.select._race import MOST_DRAWS, Goal
from mdjax.select._selection import Selection, race_from, read_budget

_IDENTITY = {"kind of call": "AskTell"}
_LONGEST_LIST = 2**16  # The most pairs that one `ask` returns.


class AskTell:
    """Runs `best`, or `above` if it is given a `threshold`, on draws that you make yourself.

    `ask` returns (design, seed) pairs, where a design is an index from 0 to `n_designs - 1`. Take
    all the randomness of each draw from its seed, so that the designs share their noise. The
    arguments that are not listed here are those of `best` and `above`.

    Args:
        n_designs: how many designs there are.

    Examples:
        >>> def simulate(design, seed):
        ...     return np.random.default_rng(seed).normal([1.0, 3.0, 2.0][design], 1 + design)
        >>> race = mdjax.select.AskTell(3, eps=0.1)
        >>> while pairs := race.ask():
        ...     race.tell([simulate(design, seed) for design, seed in pairs])
        >>> race.result().index
        1
    """

    def __init__(
        self,
        n_designs: int,
        *,
        eps: float,
        delta: float = 0.05,
        threshold: float | None = None,
        minimize: bool = False,
        min_samples: int = 10,
        max_samples: int = MOST_DRAWS,
        resume: Selection | None = None,
    ) -> None:
        goal = Goal.read(eps, delta, threshold, minimize, min_samples)
        if minimize and threshold is not None:
            raise ValueError(
                "minimize cannot be used with a threshold. For the designs below the threshold, "
                "read ~result.above."
            )
        count = require_integer(n_designs, "n_designs", at_least=1, below=MOST_DRAWS)
        self._race = race_from(resume, goal, count, _IDENTITY)
        self._budget = read_budget(max_samples, self._race)

    def __repr__(self) -> str:
        return repr(self._selection()).replace("Selection", "AskTell", 1)

    def ask(self) -> list[tuple[int, int]]:
        """Return the (design, seed) pairs to evaluate next, or an empty list once the run ends.

        You may evaluate them in any order, but must `tell` their draws in the order of this list.
        """
        designs, seeds = self._race.ask(self._wanted)
        return [*zip(designs.tolist(), seeds.tolist(), strict=True)]

    def tell(self, draws: Iterable[Any]) -> None:
        """Hand over one number for each pair that `ask()` lists, in the same order.

        You may tell the draws of only the first few pairs. A call that is refused changes nothing.
        """
        cells: Any = [*draws] if isinstance(draws, Iterator) else draws
        pairs = self.ask()
        if not (hasattr(cells, "__len__") and 0 < len(cells) <= len(pairs)):
            raise RefusedDraws(
                f"tell needs a list of 1 to {len(pairs):,} draws, for the pairs that ask() lists."
            )
        try:
            values = read_numbers(cells, "").reshape(len(cells))
        except ValueError:
            for (design, seed), cell in zip(pairs, cells, strict=False):
                _require_one_number(cell, design, seed)
            values = np.array([np.ravel(read_numbers([cell], ""))[0] for cell in cells])
        self._race.tell(values)

    def result(self, *, throw: bool = True) -> Selection:
        """Return the `Selection`, once `ask()` is empty.

        Before then, this raises an error. With `throw=False` it returns the unfinished selection,
        whose `survivors` marks the designs that are still in the race.
        """
        result = self._selection()
        if throw and result.status is Status.RUNNING:
            raise RuntimeError(
                "The race is unfinished: tell() the draws that ask() lists. For the result so "
                "far, pass throw=False."
            )
        if result.status is Status.MAX_SAMPLES:
            warn(result._verdict())
        return result

    @property
    def _wanted(self) -> int:
        return int(np.clip(self._budget - self._race.n.sum(), 0, _LONGEST_LIST))

    def _selection(self) -> Selection:
        unfinished = Status.RUNNING if self._wanted else Status.MAX_SAMPLES
        status = Status.OK if self._race.has_ended else unfinished
        return Selection(status, copy.deepcopy(self._race), np.arange(len(self._race.n)), _IDENTITY)


def _require_one_number(cell: Any, design: int, seed: int) -> None:
    try:
        read_numbers([cell], "").reshape(1)
    except ValueError:
        raise RefusedDraws(
            f"The draw of design {design} with seed {seed} must be one finite number; got "
            f"{cell!r}. Mend it, or make it again."
        ) from None
