"""Enforce `max_time`: share the time among the tiles of seeds, and tell the loop what is left."""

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

# A forecast of the draws needed may be this many times too high. In the first half of a tile's
# time, the draws that it can afford are multiplied by this, so that it does not give up too soon.
_DOUBT = 2


class Clock:
    """The time limit of a whole call."""

    def __init__(self, machine: Machine, seconds: float, status: Status = Status.MAX_TIME) -> None:
        """Start the clock. The cells that are unfinished when it runs out get `status`."""
        self.machine, self.status, self._seconds = machine, status, seconds
        self._end = machine.now() + seconds
        # The first tiles get at least this long, however long they take to compile.
        self._grace = min(seconds, machine.slice_seconds)
        self._lent = self._largest = 0  # the tiles started so far; the most seeds in one of them
        self._waiting: np.ndarray | None = None  # whether each point's seeds have yet to start

    @property
    def is_over(self) -> bool:
        return self._lent > 0 and self.machine.now() >= self._end

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        began = self.machine.now()
        yield
        self._end += self.machine.now() - began

    def affords_the_rest(self, done: float) -> bool:
        """Return whether to go on tracing a sweep's models, when the share `done` is traced.

        Tracing gets half of the time. It gets more only if, at its pace so far, it will finish
        within the limit.
        """
        spent = self._seconds - (self._end - self.machine.now())
        return spent < self._seconds * max(done, 1 / 2)

    def restarted(self) -> Clock:
        """Return a new clock with the same deadline, for a run that starts again."""
        again = Clock(self.machine, self._seconds, self.status)
        again._end = self._end
        return again

    def lend(self, is_open: np.ndarray, region: Any, at_once: int, *, evenly: bool) -> Timer:
        """Return the timer for the tile that holds this `region` of the points and seeds.

        `is_open` marks the unfinished seeds, and `at_once` tiles run at a time. If the time is
        shared `evenly`, the timer leaves an equal share for each tile that is still waiting.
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
        """Return the seconds for one of `rounds` rounds of tiles.

        The deadline is first put back, if that is needed to leave `grace` seconds.
        """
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
        # The first turn draws nothing and waits for compilation, so timing starts after it.
        if not self._has_share:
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
