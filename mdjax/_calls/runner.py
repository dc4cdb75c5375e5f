"""Run the driver from the host in short slices, so that it can report, save and be stopped."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.status import Status
from mdjax._base.trees import byte_size, put, repeat, take
from mdjax._calls.devices import kernel_for
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import Parameters
from mdjax._engine.driver import Driver, Lanes, Path
from mdjax._engine.ledger import Cells, Goal

_SLICE_SECONDS = 0.2
_MOST_FUEL = 2**14
_KEPT_BYTES = 2**26  # Finished seeds' paths are kept for `resume` while all of them fit in this.


def thread_count(devices: list[Any]) -> int:
    """One CPU device runs fastest on one block of seeds a core; XLA threads a block poorly."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """Takes the seeds a block at a time, and writes their outcomes into `cells` as it goes."""

    def __init__(
        self,
        driver: Driver,
        tiling: Tiling,
        devices: list[Any],
        origins: Count,
        cells: Cells,
        template: Path,
        earlier: tuple[np.ndarray, Path] | None,
    ) -> None:
        self._kernel = kernel_for(driver, tiling, tuple(devices))
        self._origins, self._cells, self._template = origins, cells, template
        self._n_seeds, self._width = len(cells.status), tiling.lanes * len(devices)
        self._threads = thread_count(devices)
        self._keep_all = self._n_seeds == 1 or self._n_seeds * byte_size(template) <= _KEPT_BYTES
        self._blocks: dict[int, tuple[np.ndarray, Path]] = {}  # first seed -> seeds, their paths
        self.batches_done = 0
        self.cells_done = int((~cells.open).sum())
        if earlier is not None:
            seeds, paths = earlier
            for block in np.unique(seeds // self._width):
                rows = slice(*np.searchsorted(seeds, np.array([block, block + 1]) * self._width))
                self._blocks[int(block) * self._width] = seeds[rows], take(paths, rows)

    def paths(self) -> tuple[np.ndarray, Path]:
        """The seeds whose paths are held, in order, and those paths."""
        held = [self._blocks[first] for first in sorted(self._blocks)]
        nothing = (np.zeros(0, np.int64), repeat(self._template, 0))
        return jax.tree.map(lambda *parts: np.concatenate(parts), nothing, *held)

    def slices(self, parameters: Parameters, goal: Goal) -> Iterator[Lanes]:
        """Do the work, yielding a block's lanes after each slice of it."""
        kernel, shared = self._kernel, self._kernel.share((parameters, goal))
        waiting = (
            first
            for first in range(0, self._n_seeds, self._width)
            if take(self._cells, slice(first, first + self._width)).open.any()
        )
        running: dict[futures.Future[Lanes], tuple[int, Lanes, int, float]] = {}
        pool = futures.ThreadPoolExecutor(self._threads)

        def submit(first: int, lanes: Lanes) -> None:
            work = kernel.prepare(shared, lanes)
            started = time.monotonic()
            running[pool.submit(work)] = first, lanes, kernel.fuel, started

        try:
            while True:
                while len(running) < self._threads and (first := next(waiting, None)) is not None:
                    submit(first, self._load(first))
                if not running:
                    return
                done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done.pop()
                first, before, fuel, started = running.pop(done)
                lanes, seconds = done.result(), time.monotonic() - started
                unfinished = bool(lanes.cells.open.any())
                if unfinished or seconds > _SLICE_SECONDS:
                    kernel.fuel = int(
                        np.clip(fuel * min(_SLICE_SECONDS / seconds, 8), 1, _MOST_FUEL)
                    )
                if unfinished:
                    submit(first, lanes)
                self._store(first, before, lanes)
                yield lanes
        finally:
            pool.shutdown(wait=False)

    def _load(self, first: int) -> Lanes:
        seeds = np.arange(first, first + self._width)
        rows = np.minimum(seeds, self._n_seeds - 1)
        cells, paths = take(self._cells, rows), repeat(self._template, self._width)
        cells.status[seeds >= self._n_seeds] = Status.OK  # Padding has nothing to do.
        if first in self._blocks:
            held, their_paths = self._blocks[first]
            put(paths, held - first, their_paths)
        return Lanes(self._origins[rows], paths, cells)

    def _store(self, first: int, before: Lanes, lanes: Lanes) -> None:
        seeds = np.arange(first, min(first + self._width, self._n_seeds))
        put(self._cells, seeds, take(lanes.cells, slice(len(seeds))))
        self.cells_done += int(before.cells.open.sum() - lanes.cells.open.sum())
        self.batches_done += int((lanes.path.ledger.batch.t - before.path.ledger.batch.t).sum())
        self._blocks[first] = seeds, take(lanes.path, slice(len(seeds)))
        if not (self._keep_all or lanes.cells.open.any()):
            del self._blocks[first]
