"""Run `fit` to its end: from the host in short slices, or as one loop under `jit` or `vmap`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdjax._base.arrays import PyTree
from mdjax._base.trees import lenient_promotion, once_if
from mdjax._progress import Slices
from mdjax.optim import _best, _feeds
from mdjax.optim._best import Best
from mdjax.optim._bounds import later_by
from mdjax.optim._fit_result import FitResult, Progress
from mdjax.optim._loss_test import LossTest
from mdjax.optim._report import TESTS, Report, averaged, report
from mdjax.optim._state import MAX_STEPS, LossState, Status, is_running
from mdjax.optim._step import Carry, Traced

_LAST_WORD = 16  # A run that is out of steps takes 1/16 as many more, to measure its result.


@dataclasses.dataclass
class Host:
    """A run outside `jit`, which Python drives in slices of a fraction of a second.

    Between slices it updates the best average, reports progress, saves, and responds to Ctrl-C.
    """

    feed: _feeds.Feed
    best: Best
    history: list[Report]
    max_steps: int
    is_late: Callable[[], bool]
    callback: Callable[[Progress], Any] | None
    callback_every: int

    def train(self, on_slice: Callable[[Report], None]) -> Status:
        """Train until the run ends or must be stopped, and return the reason for stopping it.

        If the run has ended by itself or blown up, `result` ignores the returned status.
        """
        now = first = self._look()
        slices, every = Slices(), self.callback_every if self.callback else MAX_STEPS
        while is_running(now.status) and not self.best.gives_up:
            steps, next_review = int(now.steps), int(self.best.next_review)
            if steps >= self.max_steps:
                return Status.OUT_OF_STEPS
            if self.is_late() and now.steps > first.steps:
                return Status.OUT_OF_TIME
            ends = self.max_steps, next_review, (steps // every + 1) * every
            has_data = self.feed.advance(steps, min(int(first.steps) + slices.next_end(), *ends))
            now = self._look()
            slices.reached(int(now.steps - first.steps))
            on_slice(now)
            is_due = now.steps >= min(next_review, self.max_steps) or not is_running(now.status)
            if is_due and self.best.is_far_below(now):
                self._compare_with_the_best(int(now.steps))
            if not has_data:
                return Status.OUT_OF_DATA
            is_shown = now.steps % every == 0
            if self.callback and is_shown and _is_true(self.callback(self._progress(now))):
                return Status.INTERRUPTED
        return Status.INTERRUPTED

    def result(self, status: Status) -> FitResult:
        """Return the result so far, with `status` unless the run has ended by itself."""
        carry = self.feed.carry
        now = report(carry.state)
        if _best.ends_on_the_best(self.best, now):
            params, now = self.best.params, _best.report_for(self.best, now)
        elif is_running(now.status):
            params = averaged(carry.state, carry.params)
            now = dataclasses.replace(now, status=jnp.int32(status))
        else:
            params = carry.params
        return FitResult(params, now, (*self.history, now), carry.aux)

    def with_last_word(self, result: FitResult) -> FitResult:
        """Measure the bound and the loss of the parameters of a run that is out of steps."""
        extra = _extra_steps(self.max_steps)
        self.feed.carry = hold_for_last_word(self.feed.carry, True, extra)[1]
        now = self._measure(extra)
        if now is None:
            return result
        now = _measured(result.report, now)
        return dataclasses.replace(result, report=now, history=(*result.history[:-1], now))

    def _compare_with_the_best(self, steps: int) -> None:
        """Check a rise in the loss against the gradients, then put the run back as it was."""
        carry, extra = self.feed.carry, max(_extra_steps(steps), int(self.best.proof_steps))
        try:
            # A step on data donates its buffers, so the measurement works on a copy.
            self.feed.carry = jax.tree.map(jnp.copy, _compare(carry, self.best, True, extra))
            if now := self._measure(extra):
                self.best = self.best.compared(now)
        finally:
            self.feed.carry = carry

    def _measure(self, steps: int) -> Report | None:
        """Take a measurement's steps and report it, or return None if data or time runs out."""
        now, has_data = report(self.feed.carry.state), True
        until = int(now.steps) + steps
        while is_running(now.status) and now.steps < until:
            if not has_data or self.is_late():
                return None
            has_data = self.feed.advance(int(now.steps), until)
            now = report(self.feed.carry.state)
        return now

    def _look(self) -> Report:
        carry = self.feed.carry
        now = jax.device_get(report(carry.state))
        if now.steps >= int(self.best.next_review):
            self.best, losses = _best.review(self.best, carry.params, carry.state, carry.losses)
            self.feed.carry = carry._replace(losses=losses)
        last = self.history[-1] if self.history else None
        if last is None or (now.status, now.bound) != (last.status, last.bound):
            self.history.append(now)
        return now

    def _progress(self, now: Report) -> Progress:
        carry = self.feed.carry
        params, aux = averaged(carry.state, carry.params), jax.device_get(carry.aux)
        return Progress(int(now.steps), params, float(carry.loss), aux, now)


def _is_true(answer: Any) -> bool:
    """Return whether a callback returned True. A logger's count or handle must not stop a run."""
    return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(answer)


def run_traced(
    traced: Traced, key: jax.Array, carry: Carry, best: Best, max_steps: int
) -> FitResult:
    advance = functools.partial(_feeds.advance, traced.program, traced.numbers, key, pause=False)

    def unfinished(run: tuple[Carry, Best]) -> jax.Array:
        now = report(run[0].state)
        return is_running(now.status) & (now.steps < max_steps)

    def to_next_review(run: tuple[Carry, Best]) -> tuple[Carry, Best]:
        carry = advance(run[0], until=jnp.minimum(run[1].next_review, max_steps))
        best, losses = _best.review(run[1], carry.params, carry.state, carry.losses)
        return carry._replace(losses=losses), best

    carry, best = jax.lax.while_loop(unfinished, to_next_review, (carry, best))
    before, extra = report(carry.state), _extra_steps(max_steps)
    # One loop of extra steps either checks a rise in the loss or measures a run that is out of
    # steps. A loop for each would compile the step once more.
    has_risen = best.is_far_below(before)
    is_out_of_steps = is_running(before.status) & ~has_risen
    params, held = hold_for_last_word(carry, is_out_of_steps, extra)
    length = jnp.where(has_risen, jnp.maximum(extra, best.proof_steps), extra * is_out_of_steps)
    held = _compare(held, best, has_risen, length)
    after = report(advance(held, until=later_by(before.steps, length)).state)
    best = optax.tree.where(has_risen, best.compared(after), best)
    on_the_best, is_unfinished = _best.ends_on_the_best(best, before), is_running(before.status)
    params = optax.tree.where(
        is_unfinished & has_risen, averaged(carry.state, carry.params), params
    )
    after = optax.tree.where(has_risen, before, after)
    own = params, optax.tree.where(is_unfinished, _measured(before, after), before)
    params, last = optax.tree.where(on_the_best, (best.params, _best.report_for(best, before)), own)
    return FitResult(params, last, aux=carry.aux)


def _extra_steps(max_steps: int) -> int:
    return min(max(max_steps // _LAST_WORD, 64), MAX_STEPS - max_steps)


@jax.jit
def hold_for_last_word(carry: Carry, is_wanted: jax.Array, steps: int) -> tuple[PyTree, Carry]:
    """If `is_wanted`, return the latest average and a carry that measures it for `steps` steps."""

    def hold(_: Any) -> tuple[PyTree, Carry]:
        test = TESTS[type(carry.state)]
        average, params, state = test.last_hold(carry.state, carry.params, jnp.int32(steps))
        return average, carry._replace(params=params, state=state)

    return once_if(is_wanted, hold, (carry.params, carry))


@jax.jit
@lenient_promotion()
def _compare(carry: Carry, best: Best, is_wanted: jax.Array, steps: int) -> Carry:
    """Return a carry that measures the change in the loss from the best average to the latest."""
    if not isinstance(carry.state, LossState):
        return carry

    def hold(carry: Carry) -> Carry:
        latest, state = averaged(carry.state, carry.params), carry.state
        assert isinstance(state, LossState)
        params, state = LossTest().comparison(state, latest, best.params, jnp.int32(steps))
        return carry._replace(params=params, state=state)

    return once_if(is_wanted, hold, carry)


def _measured(before: Report, after: Report) -> Report:
    """Return the final measurement's findings, with the step counts from before it began."""
    faulty = after.status > Status.OUT_OF_STEPS.value
    return dataclasses.replace(
        after,
        status=jnp.where(faulty, after.status, Status.OUT_OF_STEPS.value),
        steps=before.steps,
        held_steps=before.held_steps,
    )
