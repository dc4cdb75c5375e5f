"""All that `AskTell` has been told so far, and how a checkpoint holds it."""

from __future__ import annotations

import copy
from typing import NamedTuple

import jax
import numpy as np

from mdjax._base.diagnostics import Flag
from mdjax._base.status import Status
from mdjax._base.trees import take
from mdjax._calls import tables, told
from mdjax._calls.repeats import Repeats
from mdjax._calls.told import Draws
from mdjax._loop.cells import Cells
from mdjax._loop.loop import Tile
from mdjax._loop.so_far import ended, with_estimates
from mdjax._run.job import Task
from mdjax._store.continuation import Earlier, carry_over, check_compatible, has_spent_its_budget
from mdjax._store.identity import Identity
from mdjax._store.names import name_paths
from mdjax._store.record import Record, Resumable, Stored

_REPEATS = "told.repeats."  # Stored with the seed's path, under these names.
_COUNT = "told.count"


class ToldRun(NamedTuple):
    task: Task
    identity: Identity
    tile: Tile
    repeats: Repeats
    told: int

    @staticmethod
    def start(task: Task, identity: Identity) -> ToldRun:
        return ToldRun(task, identity, told.first_tile(task), Repeats(task.settings.draw.size), 0)

    @property
    def left(self) -> int:
        """Draws to the end of the batch that is under way."""
        ledger, cells, batches = (
            take(self.tile.path.ledger, 0),
            self.tile.cells,
            self.task.rule.batches,
        )
        if not cells.open.any():
            return 0
        length = cells.n_final if ledger.finishing else batches.size(int(ledger.batch.t) + 1)
        return (length.to_numpy() - ledger.position.to_numpy()).item()

    def after(self, draws: Draws) -> ToldRun:
        task, repeats = self.task, copy.deepcopy(self.repeats)
        tile = told.read(task, self.tile, draws)
        repeats.add(tables.moves(draws, task.settings.chains) if task.rule.by_chain else draws)
        return self._replace(tile=tile, repeats=repeats, told=self.told + len(draws))

    def record(self) -> Record:
        """With the estimate so far, if it is unfinished."""
        cells = self._paused()
        if cells.shown.all():
            flags = self.repeats.found() * np.int32(1 << Flag.REPEATED | 1 << Flag.AUTOCORRELATED)
            flags = np.pad(flags, (0, self.task.settings.components - len(flags)))
            cells = cells._replace(flags=cells.flags | flags.astype(np.int32))
        return self._record(cells)

    def stored(self) -> Stored:
        own = {_REPEATS + name: x[None] for name, x in self.repeats.to_arrays().items()}
        paths = name_paths(self.tile.path) | own | {_COUNT: np.array([self.told])}
        record = self._record(self.tile.cells) if self.left else self.record()
        return Stored(record, (Resumable(self.identity, np.zeros(1, np.int64), paths),))

    def continuing(self, earlier: Earlier) -> ToldRun:
        """From its start, to where an earlier run had got."""
        task, blank = self.task, self.tile
        earlier.at_points((), keep_all=True)  # It refuses a file that cannot be continued.
        new = self._record(jax.tree.map(np.array, blank.cells))
        check_compatible(
            earlier, new, None, self.identity, same_grid=True, draw_opening=lambda: self.identity
        )
        # Its draws cannot be made again, so it goes on as a run does that is short of time.
        seeds, path = carry_over(earlier, new, task.rule, take(blank.path, 0), timed=True)
        assert len(seeds), "With one cell, a path can always go on."
        paths = earlier.resumable.paths
        own = {n.removeprefix(_REPEATS): x[0] for n, x in paths.items() if n.startswith(_REPEATS)}
        run = self._replace(
            tile=Tile.of(task.rule, blank.origin, new.cells, path),
            repeats=Repeats.of(task.settings.draw.size, own),
            told=int(paths[_COUNT][0]),
        )
        is_spent = has_spent_its_budget(task.settings, run._paused)
        nothing = np.zeros((0, task.settings.draw.size))
        tile = told.read(task, run.tile, nothing, spare=0 if is_spent else np.inf)
        cells = ended(tile.cells, Status.MAX_SAMPLES) if is_spent else tile.cells
        return run._replace(tile=tile._replace(cells=cells))

    def _paused(self) -> Cells:
        task, tile = self.task, self.tile
        return with_estimates(task.rule, task.criteria.target.delta, tile.path.ledger, tile.cells)

    def _record(self, cells: Cells) -> Record:
        task, ledger = self.task, take(self.tile.path.ledger, 0)
        return Record(task.settings, None, task.grid, cells, ledger.history, ledger.trail, state=[])
