"""Take an eager call's seeds a block at a time, and keep what each slice of work leaves."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent import futures

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.status import Status
from mdjax._base.trees import put, repeat, take
from mdjax._calls.kernel import Kernel
from mdjax._engine.cells import Cells
from mdjax._engine.driver import Path, Seeds


class Runner:
    """Writes the seeds' outcomes into `cells` as it goes."""

    def __init__(
        self,
        kernel: Kernel,
        origins: Count,
        cells: Cells,
        blank: Path,
        *,
        keep_paths: bool,
    ) -> None:
        self._kernel, self._origins, self._cells, self._blank = kernel, origins, cells, blank
        self._n_seeds, self._width = len(cells.status), kernel.width
        self._keep_paths = keep_paths  # of finished seeds too
        self._blocks: dict[int, tuple[np.ndarray, Path]] = {}  # first seed -> seeds, their paths
        self.first_history: np.ndarray | None = None  # the first seed's, once it has advanced

    def go_on_from(self, seeds: np.ndarray, paths: Path) -> None:
        """Those of an earlier run, whose outcomes are already in `cells`."""
        for block in np.unique(seeds // self._width):
            rows = slice(*np.searchsorted(seeds, np.array([block, block + 1]) * self._width))
            self._blocks[int(block) * self._width] = seeds[rows], take(paths, rows)

    def paths(self) -> tuple[np.ndarray, Path]:
        """The seeds whose paths are held, in order, and those paths."""
        held = [self._blocks[first] for first in sorted(self._blocks)]
        nothing = (np.zeros(0, np.int64), repeat(self._blank, 0))
        return jax.tree.map(lambda *parts: np.concatenate(parts), nothing, *held)

    def opening(self, batches: int) -> np.ndarray:
        """The first seed's history, from drawing this many of its batches afresh."""
        block = self._blank_block(0)
        block.cells.status[:] = np.where(np.arange(self._width)[:, None], Status.OK, Status.RUNNING)
        while block.cells.open.any() and block.path.ledger.batch.t[0] < batches:
            block = self._kernel.threads.submit(self._kernel.advance, block, 1).result()
        return block.path.ledger.history[0]

    def slices(self) -> Iterator[tuple[Seeds, Seeds]]:
        """Do the work, yielding a block as it was before and after each slice of it."""
        kernel = self._kernel
        waiting = (
            first
            for first in range(0, self._n_seeds, self._width)
            if take(self._cells, slice(first, first + self._width)).open.any()
        )
        running: dict[futures.Future[Seeds], tuple[int, Seeds]] = {}

        def submit(first: int, block: Seeds) -> None:
            running[kernel.threads.submit(kernel.advance, block)] = first, block

        while True:
            while len(running) < kernel.blocks and (first := next(waiting, None)) is not None:
                submit(first, self._load(first))
            if not running:
                return
            done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done.pop()
            (first, before), block = running.pop(done), done.result()
            if block.cells.open.any():
                submit(first, block)
            self._store(first, block)
            yield before, block

    def _blank_block(self, first: int) -> Seeds:
        seeds = np.arange(first, first + self._width)
        rows = np.minimum(seeds, self._n_seeds - 1)
        cells, origin = take(self._cells, rows), self._origins[rows]
        cells.status[seeds >= self._n_seeds] = Status.OK  # Padding has nothing to do.
        return Seeds(origin, self._kernel.started(origin, repeat(self._blank, self._width)), cells)

    def _load(self, first: int) -> Seeds:
        block = self._blank_block(first)
        if first in self._blocks:
            held, their_paths = self._blocks[first]
            put(block.path, held - first, their_paths)
        return block

    def _store(self, first: int, block: Seeds) -> None:
        seeds = np.arange(first, min(first + self._width, self._n_seeds))
        put(self._cells, seeds, take(block.cells, slice(len(seeds))))
        self._blocks[first] = seeds, take(block.path, slice(len(seeds)))
        if first == 0:
            self.first_history = block.path.ledger.history[0].copy()
        if not (self._keep_paths or block.cells.open.any()):
            del self._blocks[first]
