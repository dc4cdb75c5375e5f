"""Run a call from the host, tile by tile, with its checkpoint and its progress bar.

A tile is a group of seeds that advance together.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import NamedTuple

from mdjax._base.arrays import Array
from mdjax._loop.budget import is_spent
from mdjax._loop.so_far import ended
from mdjax._loop.state import Cells
from mdjax._progress import is_shown
from mdjax._run.arrangement import Arrangement, groups_of, team_size
from mdjax._run.clock import Clock, Timer
from mdjax._run.hosts import require_one_call
from mdjax._run.job import Job
from mdjax._run.machine import Machine, Placement, Threads
from mdjax._run.progress import showing_progress
from mdjax._run.runner import Runner, Uploads
from mdjax._run.state import Place, RunState
from mdjax._status import Status
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.identity import at_points
from mdjax._store.record import Record, SavedRun, count_first_batches

# In a sweep of one seed, a point that is unfinished after this many turns as a row of a tile
# continues with a team of workers to itself.
_TURNS_AS_A_ROW = 128


class Options(NamedTuple):
    """The options that only an eager call can honour, because they need the host."""

    machine: Machine
    resume: SavedRun | None
    checkpoint: Checkpoint | None
    progress: bool | None
    all_hosts: bool
    clock: Clock | None
    on_interrupt: Callable[[KeyboardInterrupt | OSError, SavedRun], None]

    @property
    def earlier(self) -> SavedRun | None:
        """The run to continue. An existing checkpoint is preferred to `resume`, as it is newer."""
        return (self.checkpoint and self.checkpoint.earlier) or self.resume


class Driver:
    """Runs an eager call, from its `Job` to the `SavedRun` that holds its results."""

    def __init__(self, job: Job, options: Options, annotate: Callable[[Record], Record]) -> None:
        """Prepare the run. `annotate` is applied to each record before it is saved or returned."""
        self._job, self._options, self._annotate = job, options, annotate
        self._machine, self._clock = options.machine, options.clock
        self._devices = options.machine.chosen_devices(all_hosts=options.all_hosts)
        self._threads = Threads(options.machine.threads_for(self._devices))
        self._state, self._groups = RunState(job), groups_of(job.points)
        self._start = functools.partial(Runner.start, job, options.machine, self._threads)

    def run(self) -> SavedRun:
        job, state, options = self._job, self._state, self._options
        if Placement(self._devices).spans_hosts:
            timed = self._clock is not None
            require_one_call(job, state.identities, options.earlier, self._devices, timed=timed)
        with contextlib.closing(self._threads):
            if earlier := options.earlier:
                self._go_on_from(earlier)
            if checkpoint := options.checkpoint:
                checkpoint.prepare()
                checkpoint.save(self._snapshot)
            try:
                with self._leaving_a_result(KeyboardInterrupt, OSError):
                    self._work()
            except KeyboardInterrupt:
                if checkpoint:
                    with self._leaving_a_result(OSError):
                        checkpoint.save(self._snapshot)
                raise

        outcome = self._snapshot(ended(state.paused(), self._clock.status) if self._clock else None)
        if checkpoint:
            with self._leaving_a_result(OSError, outcome=outcome):
                checkpoint.finish(lambda: outcome)
        return outcome

    def _go_on_from(self, earlier: SavedRun) -> None:
        job, is_a_checkpoint = self._job, earlier is not self._options.resume
        parts = at_points(earlier, job.axes, keep_all=is_a_checkpoint)
        for point, position in enumerate(job.positions):
            if (part := parts[position]) is not None:
                redraw, timed = functools.partial(self._first_batches, point), bool(self._clock)
                self._state.go_on_from(point, part, redraw, same_grid=is_a_checkpoint, timed=timed)
        if job.is_single and is_spent(job.target.budget, self._state.paused):
            self._clock = Clock(self._machine, 0, Status.MAX_SAMPLES)

    def _work(self) -> None:
        checkpoint, progress, batches = self._options.checkpoint, self._options.progress, 0
        with contextlib.ExitStack() as stack:
            watchers = [self._machine.on_slice]
            if is_shown(progress):
                bar = showing_progress(progress, self._job, self._state.cells)
                watchers.insert(0, stack.enter_context(bar))
            for before, after in self._slices():
                if checkpoint:
                    batches += int((after.batches - before.batches).sum())
                    checkpoint.update(batches, self._snapshot)
                for watch in watchers:
                    watch(before, after)

    def _slices(self) -> Iterator[tuple[Runner, Runner]]:
        """Do all the work, and yield a tile's runner before and after each slice of it."""
        job, machine = self._job, self._machine
        # A timed best effort gives each tile one share of the time, so a tile cannot start twice.
        is_shared = self._clock is not None and job.settings.best_effort
        for points in self._groups:
            arrangement = Arrangement.of(job, points, self._devices, machine)
            may_outgrow = job.n_seeds == 1 and arrangement.tiling.points > 1 and not is_shared
            sampler, threads = job.points[points[0]].sampler, machine.threads_for(self._devices)
            if may_outgrow and team_size(sampler, self._devices, threads) > 1:
                yield from self._slices_of(points, arrangement, _TURNS_AS_A_ROW)
                arrangement = Arrangement.of(job, points[:1], self._devices, machine)
            yield from self._slices_of(points, arrangement, math.inf)

    def _slices_of(
        self, points: list[int], arrangement: Arrangement, most_turns: float
    ) -> Iterator[tuple[Runner, Runner]]:
        """Run these points as `_slices` does, giving each tile at most `most_turns` turns."""
        job, state, clock, uploads = self._job, self._state, self._clock, Uploads()
        pending: dict[futures.Future[Runner], tuple[Place, Timer | None, Runner]] = {}

        def is_worth_starting(place: Place) -> bool:
            is_late = clock is not None and clock.is_over
            return not is_late or (job.settings.best_effort and state.has_begun(place))

        def submit(place: Place, timer: Timer | None, runner: Runner) -> None:
            advance = timer.advance if timer else Runner.advance
            pending[self._threads.submit(advance, runner, most_turns)] = place, timer, runner

        places = state.places(points, arrangement.shape, arrangement.tiles)
        waiting, at_once = filter(is_worth_starting, places), arrangement.tiles
        is_open, evenly = state.cells.open.any(-1), job.settings.best_effort
        while True:
            while len(pending) < at_once and (place := next(waiting, None)):
                blank, restore = state.blank_tile(place), functools.partial(state.restore, place)
                runner = self._start(place.points, arrangement, uploads, blank, restore)
                timer = clock.lend(is_open, place.region, at_once, evenly=evenly) if clock else None
                submit(place, timer, runner)
            if not pending:
                return
            done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done.pop()
            (place, timer, before), runner = pending.pop(done), done.result()
            state.under_way[place] = runner
            has_time = runner.turns < most_turns and not (timer and timer.is_over)
            if has_time and runner.cells.open.any():
                submit(place, timer, runner)
            else:
                state.store(place)
            yield before, runner

    def _first_batches(self, point: int) -> Array:
        """Draw the first batches of a point's first seed again, and return their history."""
        job, machine, threads = self._job, self._machine, self._threads
        (points,) = (group for group in self._groups if point in group)
        arrangement = Arrangement.of(job, points, self._devices, machine)
        blank = self._state.blank_tile(Place((point,), range(1), arrangement.shape))
        blank.cells.status[0] = Status.RUNNING
        runner = self._start((point,), arrangement, Uploads(), blank)
        wanted = count_first_batches(job.rule)
        while runner.cells.open.any() and runner.batches[0] < wanted:
            runner = threads.submit(runner.advance, runner.turns + 1).result()
        return runner.tile.state.rule_state.history[0]

    def _snapshot(self, cells: Cells | None = None) -> SavedRun:
        saved = self._state.snapshot(cells)
        return saved._replace(record=self._annotate(saved.record))

    @contextlib.contextmanager
    def _leaving_a_result(
        self, *errors: type[KeyboardInterrupt | OSError], outcome: SavedRun | None = None
    ) -> Iterator[None]:
        """If one of these errors ends the call, pass it to `on_interrupt` with a result.

        The result is `outcome` if that is given, and otherwise the run so far.
        """
        try:
            yield
        except errors as error:
            self._options.on_interrupt(error, outcome or self._snapshot(self._state.paused()))
            raise
