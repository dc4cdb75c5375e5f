"""Turn the loop for one tile from the host, a slice at a time, so that a call can be stopped."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Int, PyTree
from mdjax._base.count import Count
from mdjax._loop.budget import Budget, Time
from mdjax._loop.cells import Cells
from mdjax._loop.loop import Steps, Tile, turn
from mdjax._run.arrangement import Arrangement
from mdjax._run.job import Job
from mdjax._run.machine import Machine, Threads
from mdjax._run.packing import pack, unpack
from mdjax._run.steps import Timed, Uploads, steps_by_name
from mdjax._run.team import Team

_SLICE_TURNS = 8  # on several hosts, which must all take the same turns whatever their clocks say


class Progress(NamedTuple):
    """All that the host reads of a tile between two slices. The rest stays on its devices."""

    cells: Cells
    batches: Int[Array, " seeds"]
    phase: Int[Array, " seeds"]
    position: Count


@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    """A tile on its devices, with its compiled steps. Only plain tiles go in and come out.

    `advance` gives a new runner, so an old one can be fetched while the next slice is under way.
    """

    progress: Progress
    turns: int
    _machine: Machine
    _arrangement: Arrangement
    _steps: Steps
    _steps_alone: Steps  # for a stretch that is too short to be worth sharing among workers
    _timed: Timed
    _packed: PyTree
    _readable: PyTree  # the same, gathered on this host if it lies on several

    @staticmethod
    def start(
        job: Job,
        points: tuple[int, ...],
        arrangement: Arrangement,
        machine: Machine,
        threads: Threads,
        uploads: Uploads,
        blank: Tile,
        restore: Callable[[Tile], None] = lambda tile: None,
    ) -> Runner:
        """For a blank tile of these points, after their models' `start` and then `restore`."""
        _, placement, everywhere, workers, _ = arrangement
        named, timed = steps_by_name(job, points, arrangement, uploads, blank)
        steps = alone = Steps(*(named.get(name, _unchanged) for name in Steps._fields))
        if workers > 1:
            team: Any = Team(named["draw"], job.settings.chains, everywhere, threads, workers)
            steps, alone = steps._replace(draw=team.draw), steps._replace(draw=team.draw_alone)

        tile, origin = blank, placement.split(pack(blank.origin))
        if start := named.get("start"):
            chains = placement.split(tile.state.chains, once=True)
            chains = threads.submit(lambda: placement.fetch(start(origin, chains))).result()
            tile = tile._replace(state=tile.state._replace(chains=jax.tree.map(np.array, chains)))
        restore(tile)
        on_host = Tile(origin, *pack(tile[1:]))
        placed = Tile(origin, *placement.split(on_host[1:], once=True))
        progress = _progress(on_host)
        return Runner(progress, 0, machine, arrangement, steps, alone, timed, placed, on_host)

    def advance(self, most_turns: float = math.inf, seconds: float = math.inf) -> Runner:
        """Take one slice of turns, which ends early after `seconds` or at `most_turns` in all."""
        machine, (tiling, placement, everywhere, *_) = self._machine, self._arrangement
        deadline = machine.now() + min(seconds, machine.slice_seconds)

        def size_of_next(tile: PyTree) -> int:
            request = placement.fetch(tile.request) if placement.spans_hosts else tile.request
            return max(request.field("size").tolist())

        tile, size = self._packed, size_of_next(self._packed)
        for turns in itertools.count(self.turns + 1):
            if machine.on_turn:
                machine.on_turn(size_of_next(tile))
            earlier, tile = (
                tile,
                turn(self._steps_alone if size <= tiling.cheap else self._steps, tile),
            )
            # While stretches are cheap, the host prepares each turn without waiting for the last.
            size = size_of_next(earlier)
            if not 0 < size <= tiling.cheap:
                size = size_of_next(tile)
            is_late = (
                turns % _SLICE_TURNS == 0 if everywhere.spans_hosts else machine.now() > deadline
            )
            if is_late or size == 0 or turns >= most_turns:
                break
        # Hosts gather together, but each chooses by its own clock when to write a checkpoint.
        readable = placement.fetch(tile) if placement.spans_hosts else tile
        return dataclasses.replace(
            self, progress=_progress(readable), turns=turns, _packed=tile, _readable=readable
        )

    def fetch(self) -> Tile:
        """The whole tile, as NumPy arrays."""
        return unpack(jax.tree.map(np.asarray, self._readable))

    def under(self, budget: Budget, longest: float = math.inf) -> Runner:
        """With what the clock now says, and with stretches of at most `longest` draws."""
        decide, packed = self._timed(budget, longest), self._packed
        if budget.time_is(Time.UP):  # The next turn is only to close the cells, and draws nothing.
            request = packed.request.on_host()
            request = pack(request._replace(size=0 * request.size))
            packed = packed._replace(request=self._arrangement.placement.split(request, once=True))
        steps, alone = (x._replace(decide=decide) for x in (self._steps, self._steps_alone))
        return dataclasses.replace(self, _steps=steps, _steps_alone=alone, _packed=packed)


def _progress(packed: PyTree) -> Progress:
    place = packed.state.ledger.read(lambda ledger: (ledger.batch.t, ledger.phase, ledger.position))
    return Progress(packed.cells.on_host(), *place)


def _unchanged(first: Any, *_: Any) -> Any:
    return first
