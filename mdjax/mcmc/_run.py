"""Drive one run: warm up, then draw until the estimates are precise enough or a budget ends.

The chains advance in *slices*, which are short runs of steps. After each slice the caller can
report progress or save a checkpoint. A *look* summarises the draws so far and decides whether to
stop. Looks are further apart than slices, and are identified by the draws of each chain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._progress import Slices
from mdjax._status import Status
from mdjax.mcmc import _warm_up
from mdjax.mcmc._nuts import Chains, Order, Sampler, Steps
from mdjax.mcmc._summary import FEWEST_STEPS, LARGEST_R_HAT, Goal, Summary

_FIRST_LOOK = 100  # The first look waits until each chain has this many draws.
_FIRST_DRAWS = 400  # It also waits for about this many draws over all chains.
# Limits on the factor by which the draws grow from one look to the next.
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 3.0
# Once each chain has `_TRIAL` draws, a run under the default budget fails if R-hat is forecast to
# need more than `_PATIENCE` draws of each chain to reach its limit.
_TRIAL, _PATIENCE = 1000, 50_000
_UNMIXED = 1.1  # A run that spends its budget with an R-hat above this ends as `NOT_MIXED`.
_HOPELESS = 10  # A run fails early if it is forecast to need this many times its budget.
# A parameter's standard deviation must span at least this many gaps between adjacent floats.
_FEWEST_SPACINGS = 8


class Run(NamedTuple):
    """Everything that is needed to continue a run. Each slice makes a new `Run`."""

    chains: Chains
    window: _warm_up.Window
    done: int  # The steps that each chain has taken, the warm-up included.
    n_gradients: int
    # The record of the current warm-up window, or else of all steps since the warm-up. Each slice
    # appends one piece.
    pieces: tuple[Steps, ...]

    @property
    def n_chains(self) -> int:
        return len(self.chains.point.position)

    @property
    def kept(self) -> int:
        """The number of steps that each chain has taken since the warm-up."""
        return self.done - self.window.end if self.window.is_over else 0

    def joined(self) -> Run:
        """Return the same run with its record in one piece."""
        if len(self.pieces) < 2:
            return self
        return self._replace(pieces=(jax.tree.map(lambda *x: np.concatenate(x, 1), *self.pieces),))


class Budget(NamedTuple):
    steps: int  # The most steps that each chain may take.
    # Whether the user set the budget. If so, slow mixing does not end the run early.
    is_chosen: bool
    best_effort: bool
    is_late: Callable[[], bool]


class Driver:
    """Advances a run until it ends.

    `self.run` is only ever replaced as a whole, so Ctrl-C loses at most the slice that is under
    way.
    """

    def __init__(
        self,
        sampler: Sampler,
        run: Run,
        goal: Goal,
        budget: Budget,
        tuning: tuple[float, int],
        on_slice: Callable[[Run, float | None], Any],
    ) -> None:
        self.run = run
        # The summary of all draws so far, or None if it has not been computed.
        self.summary: Summary | None = None
        self._sampler, self._goal, self._budget = sampler, goal, budget
        (self._target_accept, self._deepest), self._on_slice = tuning, on_slice
        self._slices, self._sliced = Slices(), 0
        self._forecast: float | None = None  # The total steps that each chain is expected to need.

    def finish(self) -> Status:
        status = self._warm_up() or self._sample()
        self.run = self.run.joined()
        is_spent = status in (Status.MAX_SAMPLES, Status.MAX_TIME)
        if is_spent and self.run.kept >= FEWEST_STEPS:
            if not np.isfinite(self.run.pieces[0].draw).all():
                return Status.NON_FINITE
            self.summary = self.summary or Summary(self.run.pieces[0].draw, self._goal)
            if self.run.kept >= _FIRST_LOOK and self.summary.r_hat.max() > _UNMIXED:
                return Status.NOT_MIXED
        return status

    def _warm_up(self) -> Status | None:
        while not self.run.window.is_over:
            if spent := self._advance_to(self.run.window.end):
                return spent
            run = self.run.joined()
            window, chains = _warm_up.close(run.window, run.chains, *run.pieces)
            if window.is_over and _is_too_coarse(*run.pieces):
                return Status.UNRESOLVABLE
            self.run = run._replace(chains=chains, window=window, pieces=())
        return None

    def _sample(self) -> Status:
        """Draw and look alternately until the run ends, and return its status.

        The schedule of looks depends only on the draws and the goal. A continued run repeats the
        looks on its stored draws, and so ends where an unbroken run would.
        """
        warm_up, budget = self.run.window.end, self._budget
        look = max(_FIRST_LOOK, _FIRST_DRAWS // self.run.n_chains)
        while True:
            if spent := self._advance_to(warm_up + look):
                return spent
            self.run = self.run.joined()
            draws = self.run.pieces[0].draw[:, :look]
            if not np.isfinite(draws).all():
                return Status.NON_FINITE
            summary, is_latest = Summary(draws, self._goal), look == self.run.kept
            if not is_latest:
                look = self.run.kept if summary.is_enough else _next_look(look, summary)
                continue
            self.summary, self._forecast = summary, warm_up + look * max(summary.excess**2, 1)
            if status := self._verdict(summary, look):
                return status
            if summary.is_enough:
                return Status.OK
            # The forecast is infinite while an interval's end has no error bar yet, or while an
            # estimate that has only `rtol` may be 0. More draws may mend either, so wait longer.
            trial = _TRIAL if math.isfinite(self._forecast) else _PATIENCE
            is_hopeless = look >= trial and self._forecast > _HOPELESS * budget.steps
            if is_hopeless and not budget.best_effort:
                return Status.MAX_SAMPLES
            look = _next_look(look, summary)

    def _verdict(self, summary: Summary, steps: int) -> Status | None:
        """Return the failure that more draws would not mend, if there is one."""
        (record,) = self.run.pieces
        if (np.ptp(record.draw, axis=1) == 0).all(1).any():
            return Status.NOT_MIXED  # A chain has not moved since the warm-up.
        is_too_fine = (summary.tolerance > 0) & (summary.tolerance < summary.spacing)
        if (is_too_fine & ~summary.is_constant).any():
            return Status.UNRESOLVABLE
        # R-hat - 1 falls in proportion to 1 / steps. R-hat is costly to compute, so this test is
        # made only if some effective sample size is low.
        if steps >= _TRIAL and not self._budget.is_chosen and summary.ess.min() < steps / 2:
            needed = steps * (summary.r_hat.max() - 1) / (LARGEST_R_HAT - 1)
            if needed > max(_PATIENCE, steps):
                return Status.NOT_MIXED
        return None

    def _advance_to(self, end: int) -> Status | None:
        """Advance each chain to step `end`. If a budget runs out first, return its status."""
        while (run := self.run).done < end:
            if run.done >= self._budget.steps:
                return Status.MAX_SAMPLES
            if self._budget.is_late():
                return Status.MAX_TIME
            count = min(self._slices.next_end() - self._sliced, self._sampler.most_steps)
            count = min(count, end - run.done, self._budget.steps - run.done)
            is_warming = not run.window.is_over
            depth = run.window.depth(self._deepest)
            order = Order.of(run.done, count, depth, is_warming, self._target_accept)
            chains, steps, gradients = self._sampler.advance(run.chains, order)
            self._sliced += count
            self._slices.reached(self._sliced)
            unused = ("draw",) if is_warming else ("position", "gradient")
            steps = steps._replace(**{name: getattr(steps, name)[..., :0] for name in unused})
            pieces = (*run.pieces, jax.tree.map(np.copy, steps))
            self.summary = None
            self.run = Run(
                chains, run.window, run.done + count, run.n_gradients + gradients, pieces
            )
            self._on_slice(self.run, self._forecast)
        return None


def _next_look(look: int, summary: Summary) -> int:
    """Return how many draws each chain should have at the next look.

    The look falls short of a distant forecast, because a forecast from few draws is too high about
    half of the time.
    """
    growth = summary.excess**2
    if growth <= 1:  # Only R-hat is still too high.
        growth = min((summary.r_hat.max() - 1) / (LARGEST_R_HAT - 1), 1.25)
    return math.ceil(look * np.clip(growth**0.6, _LEAST_GROWTH, _MOST_GROWTH))


def _is_too_coarse(steps: Steps) -> bool:
    """Return whether rounding swamps a parameter's spread, or the changes in log density."""
    resolution = np.finfo(steps.position.dtype).eps
    positions = steps.position.astype(float)
    spacing = resolution * np.abs(positions).max((0, 1))
    is_narrow = positions.std((0, 1)) < _FEWEST_SPACINGS * spacing
    return bool(is_narrow.any() or resolution * np.abs(steps.potential).min() > 1)
