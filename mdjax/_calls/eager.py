"""Run a call from the host, a slice at a time, so that it can report, save and be stopped."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator

import numpy as np

from mdjax._base.axes import Axis
from mdjax._base.progress import progress_bar
from mdjax._base.trees import byte_size, repeat, take
from mdjax._calls import watching
from mdjax._calls.devices import Devices, Placement, chosen_devices
from mdjax._calls.hosts import require_agreement
from mdjax._calls.kernel import Kernel
from mdjax._calls.run import Run
from mdjax._calls.runner import Runner
from mdjax._calls.team import team_size
from mdjax._engine.driver import Seeds
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier, carry_over, check_compatible
from mdjax._store.identity import Identity, opening_batches
from mdjax._store.names import name_paths
from mdjax._store.record import Record, Resumable, Stored

_KEPT_BYTES = 2**26  # Finished seeds' paths are kept for `resume` while all of them fit in this.


def run_eagerly(
    runs: list[Run],
    axes: tuple[Axis, ...],
    *,
    resume: Earlier | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
    all_hosts: bool,
) -> Stored:
    """One for each point of these axes. They take turns, so none waits for a harder one."""
    first, devices = runs[0], chosen_devices(all_hosts=all_hosts)
    saved = checkpoint.read() if checkpoint else None
    keep = first.is_single or sum(run.n_seeds * byte_size(run.path) for run in runs) <= _KEPT_BYTES
    points = [_Point(run, devices, keep_paths=keep) for run in runs]
    earlier = saved or resume
    if Placement(devices).spans_hosts:
        _check_hosts(points, axes, earlier, devices)
    if earlier is not None:
        for point, part in zip(
            points, earlier.at_points(axes, keep_all=saved is not None), strict=True
        ):
            if part is not None:
                point.go_on_from(part, same_grid=saved is not None)

    def snapshot() -> Stored:
        records, resumables = zip(*(point.snapshot() for point in points), strict=True)
        return Stored(Record.join(records, axes), resumables)

    if checkpoint:
        checkpoint.begin(snapshot)
    cells = sum(point.cells.status.size for point in points)
    done, batches = cells - sum(int(point.cells.open.sum()) for point in points), 0
    unit, total = (" draws", None) if first.is_single else (" cells", cells)
    with progress_bar(progress, unit=unit, total=total) as bar:
        bar.miniters = 0  # Keep the clock moving while no cell finishes.
        for point in points:
            with contextlib.closing(point.slices()) as slices:
                for before, block in slices:
                    done += int(before.cells.open.sum() - block.cells.open.sum())
                    batches += int((block.path.ledger.batch.t - before.path.ledger.batch.t).sum())
                    if not bar.disable:
                        watching.show(bar, point.run, block, cells_done=done)
                    if checkpoint:
                        checkpoint.update(batches, snapshot)
    outcome = snapshot()
    if checkpoint:
        checkpoint.finish(lambda: outcome)
    return outcome


class _Point:
    """How far one model's seeds have got. It holds nothing on a device unless it is drawing."""

    def __init__(self, run: Run, devices: Devices, *, keep_paths: bool) -> None:
        self.run, self._devices, self._keep_paths = run, devices, keep_paths
        self.cells, self.identity = repeat(run.cells, run.n_seeds), Identity.of(run.model, run.rule)
        self._paths = np.zeros(0, np.int64), repeat(run.path, 0)  # with their seeds
        self._runner: Runner | None = None

    def go_on_from(self, earlier: Earlier, *, same_grid: bool) -> None:
        run, new = self.run, self.run.record(self.cells, None)

        def opening() -> Identity:
            with self._new_runner() as runner:
                history = runner.opening(opening_batches(run.rule))
            return self.identity.opened_with(run.rule, history)

        check_compatible(
            earlier, new, run.model, self.identity, same_grid=same_grid, draw_opening=opening
        )
        self._paths = carry_over(earlier, new, run.rule, run.path)
        self.identity = self.identity.continuing(earlier.resumable.identity)

    def slices(self) -> Generator[tuple[Seeds, Seeds], None, None]:
        if self.cells.open.any():
            with self._new_runner() as self._runner:
                self._runner.go_on_from(*self._paths)
                yield from self._runner.slices()
            self._catch_up()
            self._runner = None

    def snapshot(self) -> tuple[Record, Resumable]:
        self._catch_up()
        run, (seeds, paths) = self.run, self._paths
        path = (take(paths, 0) if len(seeds) else run.path) if run.is_single else None
        return run.record(self.cells, path), Resumable(self.identity, seeds, name_paths(paths))

    def _catch_up(self) -> None:
        if self._runner is not None:
            self._paths = self._runner.paths()
            self.identity = self.identity.opened_with(self.run.rule, self._runner.first_history)

    @contextlib.contextmanager
    def _new_runner(self) -> Iterator[Runner]:
        run, kernel = self.run, Kernel(self.run, self._devices)
        with contextlib.closing(kernel.threads):
            yield Runner(kernel, run.origins(), self.cells, run.path, keep_paths=self._keep_paths)


def _check_hosts(
    points: list[_Point], axes: tuple[Axis, ...], earlier: Earlier | None, devices: Devices
) -> None:
    run = points[0].run
    require_agreement(
        {
            "the key": run.record(run.cells, None).key,
            "the model or its data": [point.identity.model for point in points],
            "the rule": points[0].identity.rule,
            "the tolerances or the budget": run.criteria,
            "n_seeds, params or the versions": repr((run.n_seeds, axes, run.settings.versions)),
            "the run to be continued": earlier and earlier.record.cells,
        }
    )
    if run.is_single and team_size(run.sampler, devices) == 1:
        raise ValueError(
            "all_hosts=True has nothing to share: this model's draws follow one another, or "
            "call back to Python. For a recurrence, pass chains=."
        )
