"""The state of an eager call on the host: all its cells, and the seeds that may be continued."""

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

# The states of finished seeds are kept for `resume` if the states of all seeds fit in this many
# bytes.
_MOST_HELD = 2**26


class Place(NamedTuple):
    """The seeds that a tile holds: the same range of seeds at each of some points of a sweep.

    The tile's other rows are padding.
    """

    points: tuple[int, ...]
    seeds: range
    shape: tuple[int, int]  # the numbers of points and of seeds that the tile has room for

    @property
    def rows(self) -> Int[Array, "points seeds"]:
        """The tile's row for each of its points and seeds."""
        return np.arange(len(self.points))[:, None] * self.shape[1] + np.arange(len(self.seeds))

    @property
    def region(self) -> tuple[list[int], slice]:
        """The index of these seeds in an array whose first axes are all points and all seeds."""
        return [*self.points], slice(self.seeds.start, self.seeds.stop)


class Held(NamedTuple):
    """The indices of some seeds of one point, in increasing order, and their states."""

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
        # For each point, the states on the host, keyed by the first seed of their tile.
        self._held: list[dict[int, Held]] = [{} for _ in job.points]
        self.under_way: dict[Place, Runner] = {}  # tiles whose latest state is still on a device

    def go_on_from(
        self,
        point: int,
        earlier: SavedRun,
        redraw: Callable[[], Array],
        *,
        same_grid: bool,
        timed: bool,
    ) -> None:
        """Check that an earlier run matches this point, and take over its cells and states.

        `redraw` draws the point's first batches again and returns their history, in case the check
        needs to compare draws.
        """
        job, identity, rule = self._job, self.identities[point], self._job.rule
        new = job.record_at_a_point(take(self.cells, point))

        def redrawn() -> Identity:
            return identity.with_first_batches(rule, redraw())

        model = job.points[point].model
        check_compatible(earlier, new, identity, model, redrawn, same_grid=same_grid)
        held = Held(*carry_over(earlier, new, rule, self._blank[point], keeps_draws=timed))
        self._held[point] = {0: held}
        # A continued run does not draw its first batches again, so it keeps the stored record of
        # them.
        stored = earlier.resumable.identity
        self.identities[point] = dataclasses.replace(
            identity, first_batches=stored.first_batches, probe=stored.probe
        )

    def places(self, points: list[int], shape: tuple[int, int], at_once: int) -> Iterator[Place]:
        """Yield the tiles of this shape that cover these points, skipping those that have ended."""
        (count, width), is_open = shape, self.cells.open.any(-1)
        points = [point for point in points if is_open[point].any()]
        for point in points:
            self._regroup(point, width)
        # Put fewer points in each tile, if that is needed to give every thread a tile.
        by_point = -(-at_once // -(-self._job.n_seeds // width))
        count = min(count, -(-len(points) // by_point) or 1)
        for i in range(0, len(points), count):
            for first in range(0, self._job.n_seeds, width):
                seeds = range(first, min(first + width, self._job.n_seeds))
                place = Place(tuple(points[i : i + count]), seeds, shape)
                if is_open[place.region].any():
                    yield place

    def blank_tile(self, place: Place) -> Tile:
        """Return a tile with this place's current cells, and states that have drawn nothing."""
        (count, width), points = place.shape, np.resize(place.points, place.shape[0])
        seeds = np.minimum(place.seeds.start + np.arange(width), place.seeds[-1])
        cells = take(self.cells, (points.repeat(width), np.tile(seeds, count)))
        is_padding = np.ones(count * width, bool)
        is_padding[place.rows] = False
        cells.status[is_padding] = Status.OK  # Padding counts as finished, so it draws nothing.
        chains = [self._blank[point].chains for point in points]
        rule_state, _, blocks = self._blank[points[0]]
        state = SeedState(
            repeat(rule_state, count * width),
            jax.tree.map(lambda *each: np.array(each).repeat(width, axis=0), *chains),
            repeat(blocks, count * width),
        )
        return Tile.of(self._job.rule, self._origins[np.tile(seeds, count)], cells, state)

    def restore(self, place: Place, tile: Tile) -> None:
        """Overwrite the tile's blank states with any that the host holds for its seeds."""
        for point, rows in zip(place.points, place.rows, strict=True):
            if held := self._held[point].get(place.seeds.start):
                put(tile.state, rows[held.seeds - place.seeds.start], held.states)

    def store(self, place: Place) -> None:
        """Copy a running tile to the host. It is safe to call this again after Ctrl-C."""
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
        """Return a copy of the cells, in which the open ones have their provisional estimates."""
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
        """Regroup a point's stored states to match tiles of `width` seeds."""
        if self._held[point]:
            held = self._all_held(point)
            firsts = np.unique(held.seeds // width) * width
            edges = np.searchsorted(held.seeds, [firsts, firsts + width]).T
            parts = (take(held, slice(*edge)) for edge in edges)
            self._held[point] = dict(zip(firsts.tolist(), parts, strict=True))
