"""Run a call from the host: tile after tile, with its checkpoint and its progress bar."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import NamedTuple

import numpy as np

from mdjax._base.arrays import Array
from mdjax._loop.budget import is_spent
from mdjax._loop.cells import Cells
from mdjax._loop.so_far import ended
from mdjax._run.arrangement import Arrangement
from mdjax._run.clock import Clock, Timer
from mdjax._run.devices import Devices, Placement, chosen_devices, thread_count
from mdjax._run.hosts import require_one_call
from mdjax._run.job import Job
from mdjax._run.points import groups_of
from mdjax._run.progress import showing_progress
from mdjax._run.slices import Glance, Running, advance, launch
from mdjax._run.state import Place, RunState
from mdjax._run.team import team_size
from mdjax._run.threads import Threads
from mdjax._run.uploads import Uploads
from mdjax._status import Status
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier
from mdjax._store.identity import opening_batches
from mdjax._store.record import Record, Stored

_TURNS_AS_A_ROW = 128  # after which a point of one seed is worth a team of its own


class Options(NamedTuple):
    resume: Earlier | None
    checkpoint: Checkpoint | None
    progress: bool | None
    all_hosts: bool
    clock: Clock | None
    on_interrupt: Callable[[KeyboardInterrupt | OSError, Stored], None]


def run_eagerly(job: Job, options: Options, annotate: Callable[[Record], Record]) -> Stored:
    """`annotate` adds what the caller knows to each record, before it is saved or returned."""
    resume, checkpoint, progress, all_hosts, clock, on_interrupt = options
    devices, state = chosen_devices(all_hosts=all_hosts), RunState(job)
    groups = groups_of(job.points)
    saved = checkpoint.earlier if checkpoint else None
    earlier = saved or resume
    if Placement(devices).spans_hosts:
        require_one_call(job, state.identities, earlier, devices, timed=clock is not None)

    def snapshot(cells: Cells | None = None) -> Stored:
        record, resumables = state.snapshot(cells)
        return Stored(annotate(record), resumables)

    @contextlib.contextmanager
    def leaving_a_result(*errors: type[KeyboardInterrupt | OSError]) -> Iterator[None]:
        try:
            yield
        except errors as error:
            on_interrupt(error, outcome or snapshot(state.paused()))
            raise

    outcome: Stored | None = None
    with contextlib.closing(Threads(thread_count(devices))) as threads:
        parts = earlier.at_points(job.axes, keep_all=saved is not None) if earlier else []
        for point, position in enumerate(job.positions if parts else ()):
            if (part := parts[position]) is not None:
                opening = functools.partial(_opening, job, state, groups, point, devices, threads)
                state.go_on_from(
                    point, part, same_grid=saved is not None, opening=opening, timed=bool(clock)
                )
        if earlier and job.is_single and is_spent(job.task.budget, state.paused):
            clock = Clock(0, 0, Status.MAX_SAMPLES)
        if checkpoint:
            checkpoint.prepare()
            checkpoint.save(snapshot)

        try:
            batches = 0
            with (
                leaving_a_result(KeyboardInterrupt, OSError),
                showing_progress(progress, job, state.cells) as show,
            ):
                for before, after in slices(job, state, groups, devices, threads, clock):
                    show(before, after)
                    if checkpoint:
                        batches += int((after.batches - before.batches).sum())
                        checkpoint.update(batches, snapshot)
        except KeyboardInterrupt:
            if checkpoint:
                with leaving_a_result(OSError):
                    checkpoint.save(snapshot)
            raise

    outcome = finished = snapshot(ended(state.paused(), clock.status) if clock else None)
    if checkpoint:
        with leaving_a_result(OSError):
            checkpoint.finish(lambda: finished)
    return finished


def slices(
    job: Job,
    state: RunState,
    groups: list[list[int]],
    devices: Devices,
    threads: Threads,
    clock: Clock | None,
) -> Iterator[tuple[Glance, Glance]]:
    """Do all the work, yielding a glance at a tile before and after each slice of it."""
    is_shared = clock is not None and job.task.settings.best_effort  # Each tile gets one share.
    for points in groups:
        arrangement = Arrangement.of(job, points, devices)
        may_outgrow = job.n_seeds == 1 and arrangement.tiling.points > 1 and not is_shared
        if may_outgrow and team_size(job.points[points[0]].sampler, devices) > 1:
            yield from _slices(job, state, points, arrangement, threads, clock, _TURNS_AS_A_ROW)
            arrangement = Arrangement.of(job, points[:1], devices)
        yield from _slices(job, state, points, arrangement, threads, clock, np.inf)


def _slices(
    job: Job,
    state: RunState,
    points: list[int],
    arrangement: Arrangement,
    threads: Threads,
    clock: Clock | None,
    most_turns: float,
) -> Iterator[tuple[Glance, Glance]]:
    def is_worth_starting(place: Place) -> bool:
        is_late = clock is not None and clock.is_over
        return not is_late or (job.task.settings.best_effort and state.has_begun(place))

    waiting = filter(is_worth_starting, state.places(points, arrangement.shape, arrangement.tiles))
    pending: dict[futures.Future[tuple[Running, Glance]], tuple[Place, Timer | None, Glance]] = {}
    uploads = Uploads()

    def submit(place: Place, timer: Timer | None, running: Running, glance: Glance) -> None:
        one_slice = timer.advance if timer else advance
        pending[threads.submit(one_slice, arrangement, running, most_turns)] = place, timer, glance

    while True:
        while len(pending) < arrangement.tiles and (place := next(waiting, None)):
            blank, restore = state.blank_tile(place), functools.partial(state.restore, place)
            launched = launch(job, place.points, arrangement, threads, uploads, blank, restore)
            timer = clock.lend(job.task, arrangement, place, state.cells) if clock else None
            submit(place, timer, *launched)
        if not pending:
            return
        done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done.pop()
        (place, timer, before), (running, after) = pending.pop(done), done.result()
        state.under_way[place] = running.on_host
        if after.cells.open.any() and running.turns < most_turns and not (timer and timer.is_over):
            submit(place, timer, running, after)
        else:
            state.store(place)
        yield before, after


def _opening(
    job: Job,
    state: RunState,
    groups: list[list[int]],
    point: int,
    devices: Devices,
    threads: Threads,
) -> Array:
    """The history of a point's first seed, from drawing its first batches afresh."""
    (points,) = (group for group in groups if point in group)
    arrangement = Arrangement.of(job, points, devices)
    place = Place((point,), range(1), arrangement.shape)
    blank = state.blank_tile(place)
    blank.cells.status[0] = Status.RUNNING
    running, seen = launch(
        job, place.points, arrangement, threads, Uploads(), blank, lambda _: None
    )
    while seen.cells.open.any() and seen.batches[0] < opening_batches(job.task.rule):
        running, seen = threads.submit(advance, arrangement, running, running.turns + 1).result()
    return running.on_host().path.ledger.history[0]
