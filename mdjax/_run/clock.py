"""Keep `max_time`: share it among the tiles, and tell each one's rule how much is left."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mdjax._loop.budget import LEAST_PILOT, Time
from mdjax._run.machine import Machine
from mdjax._run.runner import Runner
from mdjax._status import Status

_DOUBT = 2  # A forecast of the draws may be so many times too high, which the first half allows.


class Clock:
    def __init__(self, machine: Machine, seconds: float, status: Status = Status.MAX_TIME) -> None:
        """It starts now. The cells that it ends get this `status`."""
        self.machine, self.status, self._seconds = machine, status, seconds
        self._end = machine.now() + seconds
        # The first tiles get at least this long, however long they take to compile.
        self._grace = min(seconds, machine.slice_seconds)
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

    def lend(self, is_open: np.ndarray, region: Any, at_once: int, *, evenly: bool) -> Timer:
        """Return the timer of the tile at this `region` of the seeds, of which some are open.

        If the time is shared `evenly`, it leaves their shares to the tiles that wait.
        """
        if self._waiting is None:
            self._waiting = is_open.copy()
        self._largest = max(is_open[region].size, self._largest)
        rounds = math.ceil(self._waiting.sum() / self._largest / at_once) if evenly else 1
        self._waiting[region] = False
        self._lent += 1
        grace = self._grace if self._lent <= at_once else 0.0
        return Timer(self, max(rounds, 1), grace, is_late=not grace and self.is_over)

    def share(self, rounds: int, grace: float) -> float:
        now = self.machine.now()
        self._end = max(self._end, now + grace)
        return (self._end - now) / rounds


class Timer:
    """Advances one tile until its share of the time is up."""

    def __init__(self, clock: Clock, rounds: int, grace: float, *, is_late: bool) -> None:
        self._clock, self.rounds, self._grace = clock, rounds, grace
        self._has_share, self._began, self._seconds = is_late, 0.0, 0.0
        self._rate = 0.0  # the draws that the fastest seed makes in a second
        self.is_over = False

    def advance(self, runner: Runner, most_turns: float) -> Runner:
        machine, one_turn = self._clock.machine, runner.turns + 1
        if not self._has_share:  # A first turn draws nothing, and waits for the compiler.
            runner = runner.under(Time.UNMEASURED).advance(one_turn)
            self._has_share, self._began = True, machine.now()
            self._seconds = self._clock.share(self.rounds, self._grace)
            return runner
        now = machine.now()
        if (left := self._began + self._seconds - now) <= 0:
            self.is_over = True
            return runner.under(Time.UP, longest=0).advance(one_turn)

        spent, time, affordable = 1 - left / self._seconds, Time.UNMEASURED, 0.0
        if spent >= LEAST_PILOT and self._rate:
            time, affordable = Time.MEASURED, self._rate * left * (_DOUBT if spent < 1 / 2 else 1)
        paced = runner.under(time, affordable, self._rate * machine.slice_seconds / 2 or math.inf)
        later = paced.advance(most_turns, min(left, self._seconds * LEAST_PILOT))
        drawn = (np.add(*later.drawn) - np.add(*runner.drawn)).max()
        self._rate = max(self._rate, drawn / (machine.now() - now))
        return later
