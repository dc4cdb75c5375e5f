"""Update the progress bar of an eager call."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mdjax._loop.so_far import half_widths
from mdjax._loop.state import Cells
from mdjax._progress import progress_bar
from mdjax._run.job import Job
from mdjax._run.runner import Runner
from mdjax._status import Status

_FEWEST_BATCHES = 8  # The bar shows a forecast of the total only after this many batches.


@contextlib.contextmanager
def showing_progress(
    progress: bool | None, job: Job, cells: Cells
) -> Iterator[Callable[[Runner, Runner], None]]:
    """Open a bar, and yield a function that updates it after each slice of work.

    The function takes a tile's runner from before the slice and from after it.
    """
    total, done = cells.status.size, int((~cells.open).sum())

    def show(before: Runner, after: Runner) -> None:
        nonlocal done
        done += int(before.cells.open.sum() - after.cells.open.sum())
        _show(bar, job, after, cells_done=done)

    unit = " draws" if job.is_single else " cells"
    with progress_bar(progress, unit=unit, total=None if job.is_single else total) as bar:
        bar.miniters = 0  # Keep the clock moving while no cell finishes.
        yield show


def _show(bar: Any, job: Job, tile: Runner, *, cells_done: int) -> None:
    """Show the widest half-width of the tile's open cells and, for an estimate, the total draws."""
    cells, settings, (main, position) = tile.cells, job.settings, tile.drawn
    finishing, n_final = cells.has(Status.FINISHING), cells.n_final.to_numpy()
    widths = half_widths(cells, main, position)[..., -settings.subject.size :].max(-1)
    widths = widths[cells.open if cells.open.any() else cells.answered]
    if np.isfinite(widths).any():
        bar.set_postfix_str(f"± {widths[np.isfinite(widths)].max():.2g}", refresh=False)
    if not job.is_single:
        bar.update(cells_done - bar.n)
        return

    drawn = (main + position)[0, 0] if cells.open[0, 0] else cells.n_samples.to_numpy()[0, 0]
    foreseen = np.where(finishing, main + n_final, np.where(cells.open, cells.n_needed, drawn))
    is_early = cells.has(Status.RUNNING)[0, 0] and tile.batches[0] < _FEWEST_BATCHES
    known = np.isfinite(foreseen[0, 0]) and not is_early
    bar.total = int(np.clip(float(foreseen[0, 0]), drawn, settings.max_samples)) if known else None
    bar.update(int(drawn) - bar.n)
