"""Keep `max_time`: share it among the tiles, and tell each one's rule how much is left."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

import numpy as np

from mdjax._loop.budget import LEAST_PILOT, Time
from mdjax._loop.cells import Cells
from mdjax._loop.so_far import draws_made
from mdjax._progress import SLICE_SECONDS
from mdjax._run.arrangement import Arrangement
from mdjax._run.job import Task
from mdjax._run.slices import Glance, Running, advance, without_request
from mdjax._run.state import Place
from mdjax._status import Status

_DOUBT = 2  # A forecast of the draws may be so many times too high, which the first half allows.


class Clock:
    def __init__(self, seconds: float, began: float, status: Status = Status.MAX_TIME) -> None:
        """The cells that it ends get this `status`."""
        self.status, self._end, self._seconds = status, began + seconds, seconds
        self._grace = min(seconds, SLICE_SECONDS)  # after compiling, however long that takes
        self._lent = self._largest = 0  # tiles; seeds in one
        self._waiting: np.ndarray | None = None  # for each point and seed

    @property
    def is_over(self) -> bool:
        return self._lent > 0 and time.monotonic() >= self._end

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._end += time.monotonic() - began

    def affords_the_rest(self, done: float) -> bool:
        """Whether to go on with preparations of which this share is done.

        They get half of the time, and more only if at this pace they will all be done within it.
        """
        spent = self._seconds - (self._end - time.monotonic())
        return spent < self._seconds * max(done, 1 / 2)

    def restarted(self) -> Clock:
        """With the same end, for a run that begins again."""
        return Clock(self._seconds, self._end - self._seconds, self.status)

    def lend(self, task: Task, arrangement: Arrangement, place: Place, cells: Cells) -> Timer:
        """For the next tile. A best effort leaves their shares to the seeds that wait."""
        if self._waiting is None:
            self._waiting = cells.open.any(-1)
        own, now = place.rows.size, time.monotonic()
        tiles = self._waiting.sum() / max(own, self._largest)
        rounds = math.ceil(tiles / arrangement.tiles) if task.settings.best_effort else 1
        self._waiting[place.region], self._largest = False, max(own, self._largest)
        self._lent += 1
        grace = self._grace if self._lent <= arrangement.tiles else 0.0
        return Timer(task, self, max(rounds, 1), grace, is_late=not grace and now >= self._end)

    def share(self, rounds: int, grace: float) -> float:
        now = time.monotonic()
        self._end = max(self._end, now + grace)
        return (self._end - now) / rounds


class Timer:
    """Advances one tile, as `advance` does, until its time is up."""

    def __init__(self, task: Task, clock: Clock, rounds: int, grace: float, *, is_late: bool):
        self._task, self._clock, self._rounds, self._grace = task, clock, rounds, grace
        self._has_share, self._began, self._seconds = is_late, 0.0, 0.0
        self._drawn, self._rate = np.zeros(0), 0.0  # of each seed; of the fastest, in a second
        self.is_over = False

    def advance(
        self, arrangement: Arrangement, running: Running, most_turns: float
    ) -> tuple[Running, Glance]:
        now, one_turn, at = time.monotonic(), running.turns + 1, self._task.budget.at
        if not self._has_share:  # A first turn draws nothing, and waits for the compiler.
            running, glance = advance(
                arrangement, running.told(at(Time.UNMEASURED), math.inf), one_turn
            )
            self._has_share, self._began = True, time.monotonic()
            self._seconds = self._clock.share(self._rounds, self._grace)
            self._drawn = self._count(glance)
            return running, glance
        if (left := self._began + self._seconds - now) <= 0:
            self.is_over = True
            return advance(
                arrangement, without_request(arrangement, running).told(at(Time.UP), 0), one_turn
            )

        spent, budget = 1 - left / self._seconds, at(Time.UNMEASURED)
        if spent >= LEAST_PILOT and self._rate:
            budget = at(Time.MEASURED, self._rate * left * (_DOUBT if spent < 1 / 2 else 1))
        running = running.told(budget, self._rate * SLICE_SECONDS / 2 or math.inf)
        seconds = min(left, self._seconds * LEAST_PILOT)
        running, glance = advance(arrangement, running, most_turns, seconds)
        before, self._drawn = self._drawn, self._count(glance)
        self._rate = max(self._rate, (self._drawn - before).max() / (time.monotonic() - now))
        return running, glance

    def _count(self, glance: Glance) -> np.ndarray:
        return np.add(*draws_made(self._task.rule, glance.batches, glance.phase, glance.position))
