"""All that an eager call has on the host: every cell, and the state of each seed that may go on."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Int
from mdjax._base.axes import shape_of
from mdjax._base.trees import byte_size, put, repeat, take
from mdjax._loop.loop import Tile
from mdjax._loop.so_far import with_estimates
from mdjax._loop.state import Cells, SeedState
from mdjax._run.job import Job
from mdjax._run.runner import Runner
from mdjax._status import Status
from mdjax._store.continuation import carry_over
from mdjax._store.identity import check_compatible
from mdjax._store.record import Identity, Resumable, SavedRun
from mdjax._store.schema import named_arrays

_MOST_HELD = 2**26  # bytes. Finished seeds' states are held for `resume` if they all fit in this.


class Place(NamedTuple):
    """Which seeds a tile holds: a range of each of some points. Its other rows are padding."""

    points: tuple[int, ...]
    seeds: range
    shape: tuple[int, int]  # of the tile, in points and seeds

    @property
    def rows(self) -> Int[Array, "points seeds"]:
        return np.arange(len(self.points))[:, None] * self.shape[1] + np.arange(len(self.seeds))

    @property
    def region(self) -> tuple[list[int], slice]:
        """Into arrays that lead with all points and all seeds."""
        return [*self.points], slice(self.seeds.start, self.seeds.stop)


class Held(NamedTuple):
    """Some seeds of a point, in order, and their states."""

    seeds: Int[Array, " held"]
    states: SeedState


class RunState:
    def __init__(self, job: Job) -> None:
        self._job, self._origins = job, job.origins()
        self.cells = repeat(repeat(job.cells, job.n_seeds), len(job.points))
        self.identities = [job.identity(point.model) for point in job.points]
        self._blank = [job.blank_state(point) for point in job.points]
        size = job.n_seeds * byte_size([state[1:] for state in self._blank])
        size += job.n_seeds * len(job.points) * byte_size(job.rule_state)
        self._holds_finished = job.is_single or size <= _MOST_HELD
        self._held: list[dict[int, Held]] = [{} for _ in job.points]  # by their tile's first seed
        self.under_way: dict[Place, Runner] = {}  # tiles that are newer on a device

    def go_on_from(
        self,
        point: int,
        earlier: SavedRun,
        redraw: Callable[[], Array],
        *,
        same_grid: bool,
        timed: bool,
    ) -> None:
        """`redraw` draws the point's first batches again, and gives their history."""
        job, identity, rule = self._job, self.identities[point], self._job.rule
        new = job.record_at_a_point(take(self.cells, point))

        def redrawn() -> Identity:
            return identity.with_first_batches(rule, redraw())

        model = job.points[point].model
        check_compatible(earlier, new, identity, model, redrawn, same_grid=same_grid)
        held = Held(*carry_over(earlier, new, rule, self._blank[point], keeps_draws=timed))
        self._held[point] = {0: held}
        stored = earlier.resumable.identity  # A run that goes on never draws these again.
        self.identities[point] = dataclasses.replace(
            identity, first_batches=stored.first_batches, probe=stored.probe
        )

    def places(self, points: list[int], shape: tuple[int, int], at_once: int) -> Iterator[Place]:
        """Tiles of this shape over these points, without those that have ended."""
        (count, width), is_open = shape, self.cells.open.any(-1)
        points = [point for point in points if is_open[point].any()]
        for point in points:
            self._regroup(point, width)
        # So that every thread has a tile.
        by_point = -(-at_once // -(-self._job.n_seeds // width))
        count = min(count, -(-len(points) // by_point) or 1)
        for i in range(0, len(points), count):
            for first in range(0, self._job.n_seeds, width):
                seeds = range(first, min(first + width, self._job.n_seeds))
                place = Place(tuple(points[i : i + count]), seeds, shape)
                if is_open[place.region].any():
                    yield place

    def blank_tile(self, place: Place) -> Tile:
        """With the cells as they stand."""
        (count, width), points = place.shape, np.resize(place.points, place.shape[0])
        seeds = np.minimum(place.seeds.start + np.arange(width), place.seeds[-1])
        cells = take(self.cells, (points.repeat(width), np.tile(seeds, count)))
        is_padding = np.ones(count * width, bool)
        is_padding[place.rows] = False
        cells.status[is_padding] = Status.OK  # It has nothing to do.
        chains = [self._blank[point].chains for point in points]
        rule_state, _, blocks = self._blank[points[0]]
        state = SeedState(
            repeat(rule_state, count * width),
            jax.tree.map(lambda *each: np.array(each).repeat(width, axis=0), *chains),
            repeat(blocks, count * width),
        )
        return Tile.of(self._job.rule, self._origins[np.tile(seeds, count)], cells, state)

    def restore(self, place: Place, tile: Tile) -> None:
        """Write the states that are held over the tile's blank ones."""
        for point, rows in zip(place.points, place.rows, strict=True):
            if held := self._held[point].get(place.seeds.start):
                put(tile.state, rows[held.seeds - place.seeds.start], held.states)

    def store(self, place: Place) -> None:
        """Fetch a tile that was under way. If Ctrl-C breaks in, it can be done again."""
        tile = self.under_way[place].tile
        put(self.cells, place.region, take(tile.cells, place.rows))
        seeds, first = np.array(place.seeds, np.int64), place.seeds.start
        for point, row in zip(place.points, place.rows[:, 0].tolist(), strict=True):
            if first == 0:
                history, identity = tile.state.rule_state.history[row], self.identities[point]
                self.identities[point] = identity.with_first_batches(self._job.rule, history)
            self._held[point][first] = Held(seeds, take(tile.state, np.s_[row : row + len(seeds)]))
            if not (self._holds_finished or tile.cells.open.any()):
                del self._held[point][first]
        del self.under_way[place]

    def has_begun(self, place: Place) -> bool:
        return any(place.seeds.start in self._held[point] for point in place.points)

    def paused(self) -> Cells:
        """With the estimates so far of those that are open."""
        self._store_all()
        job, cells = self._job, jax.tree.map(np.array, self.cells)
        for point in np.flatnonzero(cells.open.any((1, 2))).tolist():
            seeds, states = self._all_held(point)
            own, delta = take(cells, (point, seeds)), job.target.delta
            put(cells, (point, seeds), with_estimates(job.rule, delta, states.rule_state, own))
        return cells

    def snapshot(self, cells: Cells | None = None) -> SavedRun:
        self._store_all()
        held, state = [*map(self._all_held, range(len(self._held)))], None
        if self._job.is_single:
            state = take(held[0].states, 0) if len(held[0].seeds) else self._blank[0]
        resumables = [Resumable.untraced()] * math.prod(shape_of(self._job.axes))
        for i, identity, own in zip(self._job.positions, self.identities, held, strict=True):
            resumables[i] = Resumable(identity, own.seeds, named_arrays(own.states))
        return SavedRun(self._job.record(cells or self.cells, state), tuple(resumables))

    def _store_all(self) -> None:
        for place in [*self.under_way]:
            self.store(place)

    def _all_held(self, point: int) -> Held:
        parts = [part for _, part in sorted(self._held[point].items())]
        if len(parts) == 1:
            return parts[0]
        nothing = Held(np.zeros(0, np.int64), repeat(self._blank[point], 0))
        return jax.tree.map(lambda *each: np.concatenate(each), nothing, *parts)

    def _regroup(self, point: int, width: int) -> None:
        if self._held[point]:
            held = self._all_held(point)
            firsts = np.unique(held.seeds // width) * width
            edges = np.searchsorted(held.seeds, [firsts, firsts + width]).T
            parts = (take(held, slice(*edge)) for edge in edges)
            self._held[point] = dict(zip(firsts.tolist(), parts, strict=True))
