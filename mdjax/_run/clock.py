"""Keep `max_time`: share it among the tiles, and tell each one's rule how much is left."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from mdjax._loop.budget import LEAST_PILOT, Time
from mdjax._loop.cells import Cells
from mdjax._loop.so_far import draws_made
from mdjax._run.arrangement import Arrangement
from mdjax._run.job import Job
from mdjax._run.machine import Machine
from mdjax._run.runner import Runner
from mdjax._run.state import Place
from mdjax._status import Status

_DOUBT = 2  # A forecast of the draws may be so many times too high, which the first half allows.


class Clock:
    def __init__(self, machine: Machine, seconds: float, status: Status = Status.MAX_TIME) -> None:
        """It starts now. The cells that it ends get this `status`."""
        self.machine, self.status, self._seconds = machine, status, seconds
        self._end = machine.now() + seconds
        self._grace = min(
            seconds, machine.slice_seconds
        )  # after compiling, however long that takes
        self._lent = self._largest = 0  # tiles; seeds in one
        self._waiting: np.ndarray | None = None  # for each point and seed

    @property
    def is_over(self) -> bool:
        return self._lent > 0 and self.machine.now() >= self._end

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        began = self.machine.now()
        yield
        self._end += self.machine.now() - began

    def affords_the_rest(self, done: float) -> bool:
        """Whether to go on with preparations of which this share is done.

        They get half of the time, and more only if at this pace they will all be done within it.
        """
        spent = self._seconds - (self._end - self.machine.now())
        return spent < self._seconds * max(done, 1 / 2)

    def restarted(self) -> Clock:
        """With the same end, for a run that begins again."""
        again = Clock(self.machine, self._seconds, self.status)
        again._end = self._end
        return again

    def lend(self, job: Job, arrangement: Arrangement, place: Place, cells: Cells) -> Timer:
        """For the next tile. A best effort leaves their shares to the seeds that wait."""
        if self._waiting is None:
            self._waiting = cells.open.any(-1)
        own, now = place.rows.size, self.machine.now()
        tiles = self._waiting.sum() / max(own, self._largest)
        rounds = math.ceil(tiles / arrangement.tiles) if job.budget.best_effort else 1
        self._waiting[place.region], self._largest = False, max(own, self._largest)
        self._lent += 1
        grace = self._grace if self._lent <= arrangement.tiles else 0.0
        return Timer(job, self, max(rounds, 1), grace, is_late=not grace and now >= self._end)

    def share(self, rounds: int, grace: float) -> float:
        now = self.machine.now()
        self._end = max(self._end, now + grace)
        return (self._end - now) / rounds


class Timer:
    """Advances one tile until its share of the time is up."""

    def __init__(self, job: Job, clock: Clock, rounds: int, grace: float, *, is_late: bool) -> None:
        self._job, self._clock, self._rounds, self._grace = job, clock, rounds, grace
        self._has_share, self._began, self._seconds = is_late, 0.0, 0.0
        self._rate = 0.0  # the draws that the fastest seed makes in a second
        self.is_over = False

    def advance(self, runner: Runner, most_turns: float) -> Runner:
        machine, at, one_turn = self._clock.machine, self._job.budget.at, runner.turns + 1
        if not self._has_share:  # A first turn draws nothing, and waits for the compiler.
            runner = runner.under(at(Time.UNMEASURED)).advance(one_turn)
            self._has_share, self._began = True, machine.now()
            self._seconds = self._clock.share(self._rounds, self._grace)
            return runner
        now = machine.now()
        if (left := self._began + self._seconds - now) <= 0:
            self.is_over = True
            return runner.under(at(Time.UP), longest=0).advance(one_turn)

        spent, budget = 1 - left / self._seconds, at(Time.UNMEASURED)
        if spent >= LEAST_PILOT and self._rate:
            budget = at(Time.MEASURED, self._rate * left * (_DOUBT if spent < 1 / 2 else 1))
        longest = self._rate * machine.slice_seconds / 2 or math.inf
        later = runner.under(budget, longest).advance(
            most_turns, min(left, self._seconds * LEAST_PILOT)
        )
        drawn = (self._count(later) - self._count(runner)).max()
        self._rate = max(self._rate, drawn / (machine.now() - now))
        return later

    def _count(self, runner: Runner) -> np.ndarray:
        _, batches, phase, position = runner.progress
        return np.add(*draws_made(self._job.rule, batches, phase, position))
