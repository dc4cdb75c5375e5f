"""Turn the loop from the host, a slice at a time, so that a call can report and be stopped."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from mdjax._base.arrays import Array, Int
from mdjax._base.count import Count
from mdjax._loop.budget import Budget
from mdjax._loop.cells import Cells
from mdjax._loop.loop import Steps, Tile, turn
from mdjax._progress import SLICE_SECONDS
from mdjax._run.arrangement import Arrangement
from mdjax._run.job import Job
from mdjax._run.packing import Packed, pack, unpack
from mdjax._run.steps import Timed, steps_by_name
from mdjax._run.team import Team
from mdjax._run.threads import Threads
from mdjax._run.uploads import Uploads

_SLICE_TURNS = 8  # on several hosts, which must all take the same turns whatever their clocks say


class Running(NamedTuple):
    """A tile on its devices."""

    steps: Steps
    brief_steps: Steps  # for a stretch that is not worth sharing
    timed: Timed
    packed: Tile
    gathered: Tile | None = None  # the same, on this host, if it lies on several
    turns: int = 0

    def on_host(self) -> Tile:
        return unpack(jax.tree.map(np.asarray, self.gathered or self.packed))

    def told(self, budget: Budget, longest: float) -> Running:
        """What the clock says, and how many draws a stretch may have."""
        decide = self.timed(budget, longest)
        steps, brief_steps = (x._replace(decide=decide) for x in (self.steps, self.brief_steps))
        return self._replace(steps=steps, brief_steps=brief_steps)


class Glance(NamedTuple):
    """All that the host reads of a tile between two slices. The rest stays on its devices."""

    cells: Cells
    batches: Int[Array, " seeds"]
    phase: Int[Array, " seeds"]
    position: Count

    @staticmethod
    def of(tile: Tile) -> Glance:
        """Of a packed tile that this host can read."""
        cells, ledger = cast(Packed, tile.cells), cast(Packed, tile.path.ledger)
        return Glance(cells.on_host(), *ledger.read(lambda x: (x.batch.t, x.phase, x.position)))


def launch(
    job: Job,
    points: tuple[int, ...],
    arrangement: Arrangement,
    threads: Threads,
    uploads: Uploads,
    blank: Tile,
    restore: Callable[[Tile], None],
) -> tuple[Running, Glance]:
    """A blank tile of these points, after their `start` and then `restore`."""
    _, placement, everywhere, workers, _ = arrangement
    named, timed = steps_by_name(job, points, arrangement, uploads, blank)
    steps = brief_steps = Steps(*(named.get(name, _unchanged) for name in Steps._fields))
    if workers > 1:
        team: Any = Team(named["draw"], job.task.settings.chains, everywhere, threads, workers)
        steps, brief_steps = steps._replace(draw=team.draw), steps._replace(draw=team.draw_briefly)

    tile, origin = blank, placement.split(pack(blank.origin))
    if start := named.get("start"):
        chains = placement.split(tile.path.chains, once=True)
        chains = threads.submit(lambda: placement.fetch(start(origin, chains))).result()
        tile = tile._replace(path=tile.path._replace(chains=jax.tree.map(np.array, chains)))
    restore(tile)
    packed = Tile(origin, *pack(tile[1:]))
    placed = Tile(origin, *placement.split(packed[1:], once=True))
    return Running(steps, brief_steps, timed, placed), Glance.of(packed)


def advance(
    arrangement: Arrangement, running: Running, most_turns: float = np.inf, seconds: float = np.inf
) -> tuple[Running, Glance]:
    """One slice of turns."""
    tile, placement, brief = running.packed, arrangement.placement, arrangement.tiling.brief
    in_lockstep = arrangement.everywhere.spans_hosts
    deadline = time.monotonic() + min(seconds, SLICE_SECONDS)

    def size_of_next(tile: Tile) -> int:
        request: Any = placement.fetch(tile.request) if placement.spans_hosts else tile.request
        return max(request.field("size").tolist())

    size = size_of_next(tile)
    for turns in itertools.count(running.turns + 1):
        earlier, tile = tile, turn(running.brief_steps if size <= brief else running.steps, tile)
        # While stretches are brief, the host prepares each turn without waiting for the last.
        size = size_of_next(earlier)
        if not 0 < size <= brief:
            size = size_of_next(tile)
        late = turns % _SLICE_TURNS == 0 if in_lockstep else time.monotonic() > deadline
        if late or size == 0 or turns >= most_turns:
            break
    # Hosts gather together, but each chooses by its own clock when to write a checkpoint.
    gathered = placement.fetch(tile) if placement.spans_hosts else None
    return running._replace(packed=tile, gathered=gathered, turns=turns), Glance.of(
        gathered or tile
    )


def without_request(arrangement: Arrangement, running: Running) -> Running:
    """Its next turn draws nothing."""
    request = cast(Packed, running.packed.request).on_host()
    request = arrangement.placement.split(pack(request._replace(size=0 * request.size)), once=True)
    return running._replace(packed=running.packed._replace(request=request))


def _unchanged(first: Any, *_: Any) -> Any:
    return first
