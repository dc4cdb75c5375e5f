"""Run a call from the host: tile after tile, with its checkpoint and its progress bar."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from concurrent import futures

import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.status import Status
from mdjax._run.arrangement import Arrangement
from mdjax._run.devices import Devices, Placement, chosen_devices, thread_count
from mdjax._run.hosts import require_one_call
from mdjax._run.job import Job
from mdjax._run.points import groups_of
from mdjax._run.progress import showing_progress
from mdjax._run.slices import Glance, Running, advance, launch
from mdjax._run.state import Place, RunState
from mdjax._run.team import team_size
from mdjax._run.threads import Threads
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier
from mdjax._store.identity import opening_batches
from mdjax._store.record import Stored

_TURNS_AS_A_ROW = 128  # after which a point of one seed is worth a team of its own


def run_eagerly(
    job: Job,
    *,
    resume: Earlier | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
    all_hosts: bool,
) -> Stored:
    devices, state = chosen_devices(all_hosts=all_hosts), RunState(job)
    saved = checkpoint.read() if checkpoint else None
    earlier = saved or resume
    if Placement(devices).spans_hosts:
        require_one_call(job, state.identities, earlier, devices)

    with contextlib.closing(Threads(thread_count(devices))) as threads:
        parts = earlier.at_points(job.axes, keep_all=saved is not None) if earlier else []
        for point, part in enumerate(parts):
            if part is not None:
                opening = functools.partial(_opening, job, state, point, devices, threads)
                state.go_on_from(point, part, same_grid=saved is not None, opening=opening)
        if checkpoint:
            checkpoint.begin(state.snapshot)

        batches = 0
        with showing_progress(progress, job, state.cells) as show:
            for before, after in slices(job, state, devices, threads):
                show(before, after)
                if checkpoint:
                    batches += int((after.batches - before.batches).sum())
                    checkpoint.update(batches, state.snapshot)

    outcome = state.snapshot()
    if checkpoint:
        checkpoint.finish(lambda: outcome)
    return outcome


def slices(
    job: Job, state: RunState, devices: Devices, threads: Threads
) -> Iterator[tuple[Glance, Glance]]:
    """Do all the work, yielding a glance at a tile before and after each slice of it."""
    for points in groups_of(job.points):
        arrangement = Arrangement.of(job, points, devices)
        may_outgrow = job.n_seeds == 1 and arrangement.tiling.points > 1
        if may_outgrow and team_size(job.points[points[0]].sampler, devices) > 1:
            yield from _slices(job, state, points, arrangement, threads, _TURNS_AS_A_ROW)
            arrangement = Arrangement.of(job, points[:1], devices)
        yield from _slices(job, state, points, arrangement, threads, np.inf)


def _slices(
    job: Job,
    state: RunState,
    points: list[int],
    arrangement: Arrangement,
    threads: Threads,
    most_turns: float,
) -> Iterator[tuple[Glance, Glance]]:
    waiting = state.places(points, arrangement.shape, arrangement.tiles)
    pending: dict[futures.Future[tuple[Running, Glance]], tuple[Place, Glance]] = {}

    def submit(place: Place, running: Running, glance: Glance) -> None:
        pending[threads.submit(advance, arrangement, running, most_turns)] = place, glance

    while True:
        while len(pending) < arrangement.tiles and (place := next(waiting, None)):
            blank, restore = state.blank_tile(place), functools.partial(state.restore, place)
            submit(place, *launch(job, place.points, arrangement, threads, blank, restore))
        if not pending:
            return
        done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done.pop()
        (place, before), (running, after) = pending.pop(done), done.result()
        state.under_way[place] = running.on_host
        if after.cells.open.any() and running.turns < most_turns:
            submit(place, running, after)
        else:
            state.store(place)
        yield before, after


def _opening(job: Job, state: RunState, point: int, devices: Devices, threads: Threads) -> Array:
    """The history of a point's first seed, from drawing its first batches afresh."""
    (points,) = (group for group in groups_of(job.points) if point in group)
    arrangement = Arrangement.of(job, points, devices)
    place = Place((point,), range(1), arrangement.shape)
    blank = state.blank_tile(place)
    blank.cells.status[0] = Status.RUNNING
    running, seen = launch(job, place.points, arrangement, threads, blank, lambda _: None)
    while seen.cells.open.any() and seen.batches[0] < opening_batches(job.task.rule):
        running, seen = threads.submit(advance, arrangement, running, running.turns + 1).result()
    return running.on_host().path.ledger.history[0]
