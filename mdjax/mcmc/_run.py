"""One run: warm up, then draw and look by turns, until the summary is precise or a budget ends."""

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

_FIRST_LOOK = 100  # steps of each chain, and at least
_FIRST_DRAWS = 400  # of all chains
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 3.0  # of the run, from one look to the next
# Chains are given up after the first number of steps, if they would need the second to agree.
_TRIAL, _PATIENCE = 1000, 50_000
_UNMIXED = 1.1  # the R-hat above which a run that ends early has no estimate worth having
_HOPELESS = 10  # times the budget, for a forecast that ends a run before the budget is spent
_FEWEST_SPACINGS = 8  # of the dtype, in a parameter's standard deviation


class Run(NamedTuple):
    """All that a run needs in order to go on. Each slice of steps makes a new one."""

    chains: Chains
    window: _warm_up.Window
    done: int  # steps of each chain, the warm-up included
    n_gradients: int
    pieces: tuple[Steps, ...]  # the record of the current window, or of all steps after the warm-up

    @property
    def n_chains(self) -> int:
        return len(self.chains.point.position)

    @property
    def kept(self) -> int:
        """The steps of each chain since the warm-up."""
        return self.done - self.window.end if self.window.is_over else 0

    def joined(self) -> Run:
        """Return the same run with its record in one piece."""
        if len(self.pieces) < 2:
            return self
        return self._replace(pieces=(jax.tree.map(lambda *x: np.concatenate(x, 1), *self.pieces),))


class Budget(NamedTuple):
    steps: int  # of each chain
    is_chosen: bool  # by the user, so that chains which disagree get all of it
    best_effort: bool
    is_late: Callable[[], bool]


class Driver:
    """`run` is whole at every moment, so Ctrl-C loses at most the slice that is under way."""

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
        self.summary: Summary | None = None  # of all the run's draws, if it has been made
        self._sampler, self._goal, self._budget = sampler, goal, budget
        (self._target_accept, self._deepest), self._on_slice = tuning, on_slice
        self._slices, self._sliced = Slices(), 0
        self._forecast: float | None = None  # of the steps of each chain, in all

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
        """The looks depend only on the draws, so a continued run repeats them and ends alike."""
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
            # The forecast is infinite while an end has no error bar, or rtol no size to scale.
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
        # R-hat - 1 falls as 1 / steps. It is costly, so only a run that is far from precise asks.
        if steps >= _TRIAL and not self._budget.is_chosen and summary.ess.min() < steps / 2:
            needed = steps * (summary.r_hat.max() - 1) / (LARGEST_R_HAT - 1)
            if needed > max(_PATIENCE, steps):
                return Status.NOT_MIXED
        return None

    def _advance_to(self, end: int) -> Status | None:
        """Return the budget that ran out first, if one did."""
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
    """Aim short of a distant forecast, since one from few draws is too high as often as not."""
    growth = summary.excess**2
    if growth <= 1:  # Only R-hat is still too high.
        growth = min((summary.r_hat.max() - 1) / (LARGEST_R_HAT - 1), 1.25)
    return math.ceil(look * np.clip(growth**0.6, _LEAST_GROWTH, _MOST_GROWTH))


def _is_too_coarse(steps: Steps) -> bool:
    """Whether rounding swamps a parameter's spread, or the differences in log density."""
    resolution = np.finfo(steps.position.dtype).eps
    positions = steps.position.astype(float)
    spacing = resolution * np.abs(positions).max((0, 1))
    is_narrow = positions.std((0, 1)) < _FEWEST_SPACINGS * spacing
    return bool(is_narrow.any() or resolution * np.abs(steps.potential).min() > 1)
