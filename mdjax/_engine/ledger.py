"""The bookkeeping of one seed: what to draw next, and what each cell makes of the draws.

A cell is one (eps, delta). All cells of a seed read the same main path, and those that stop
after the same batch read prefixes of the same final batch. Nothing here touches a model.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base import diagnostics
from mdjax._base.count import Count
from mdjax._base.moments import Moments, merge
from mdjax._base.status import Status
from mdjax._base.trees import float_dtype, repeat, select
from mdjax.rules._protocol import Batch, Decision, Final, Rule, Target

_ZERO = Count.of(0)


class Goal(NamedTuple):
    """What was asked for, one row a cell."""

    target: Target
    valid: Any  # Traced arguments could not be checked at the call.
    max_samples: Count


class Cells(NamedTuple):
    """One row a cell. Stored in files under these names."""

    status: Any
    tau: Any
    n_final: Count
    n_samples: Count
    mean: Any
    half_width: Any
    std: Any  # the plan's, until the final batch gives its own
    batch_mean: Any
    flags: Any

    @staticmethod
    def start(cells: int, components: int) -> Cells:
        zero, unknown = np.zeros((), np.int32), np.full(components, np.nan, float_dtype())
        running = np.asarray(Status.RUNNING, np.int32)
        cell = Cells(running, zero, _ZERO, _ZERO, unknown, unknown, unknown, unknown, zero)
        return repeat(cell, cells)

    @property
    def open(self) -> Any:
        return self.status >= int(Status.RUNNING)


class Ledger(NamedTuple):
    job: Any  # 2t while drawing main batch t + 1; 2t - 1 for the final batch after batch t
    position: Count  # draws made for this job
    moments: Moments  # of those draws
    batch: Batch
    memory: Any  # the rule's
    history: Any  # (batches, 4, components): mean, std, conditional and theoretical variance

    @staticmethod
    def start(rule: Rule, cells: int, components: int, history: int) -> Ledger:
        zero, empty = np.zeros((), np.int32), Moments.empty(components)
        unknown = np.full(components, np.nan, float_dtype())
        rows = np.full((history, 4, components), np.nan, float_dtype())
        memory = rule.start(cells, components)
        return Ledger(zero, _ZERO, empty, Batch(zero, empty, unknown), memory, rows)

    @property
    def finishing(self) -> Any:
        return self.job % 2 == 1


def plan(rule: Rule, goal: Goal, ledger: Ledger, cells: Cells) -> tuple[Ledger, Cells, Count]:
    """Ask the rule about the latest batch, pick the next job, and say how much of it is left.

    Asking twice about one batch changes nothing, so this may run between any two stretches.
    """
    t = ledger.batch.t
    cells = select(_has(cells, Status.RUNNING), _judge(rule, goal, ledger), cells)

    waiting = _has(cells, Status.FINISHING)
    finishing, active = waiting.any(), cells.open.any()
    job = 2 * t - finishing.astype(t.dtype)
    length = select(finishing, cells.n_final.smallest(waiting), rule.batches.size(t + 1))
    fresh = active & ((job != ledger.job) | (length < ledger.position))
    blank = Moments.empty(cells.mean.shape[-1])
    job, position, moments = select(fresh, (job, _ZERO, blank), ledger[:3])
    ledger = ledger._replace(job=job, position=position, moments=moments)
    return ledger, cells, select(active, length - position, _ZERO)


def record(
    rule: Rule,
    target: Target,
    ledger: Ledger,
    cells: Cells,
    drawn: Moments,
    size: Count,
    theoretical_variance: jax.Array,
) -> tuple[Ledger, Cells]:
    """Add `size` draws to the current job, and close the batch or the cells that they complete."""
    position, moments = ledger.position + size, merge(ledger.moments, drawn)
    if rule.final is not Final.NONE:
        due = _has(cells, Status.FINISHING) & cells.n_final.equals(position)
        cells = select(due, _close(rule, target, cells, moments), cells)

    t = ledger.batch.t
    complete = cells.open.any() & (ledger.job == 2 * t) & position.equals(rule.batches.size(t + 1))
    batch = Batch(t + 1, moments, theoretical_variance)
    memory = rule.observe(ledger.memory, batch, target)
    batch, memory = select(complete, (batch, memory), (ledger.batch, ledger.memory))
    history = ledger.history
    if len(history):
        row = [moments.mean, moments.std, moments.averages.conditional, theoretical_variance]
        here = complete & (jnp.arange(len(history)) == t)
        history = select(here, jnp.stack(row)[None], history)
    return Ledger(ledger.job, position, moments, batch, memory, history), cells


def _has(cells: Cells, status: Status) -> jax.Array:
    return cells.status == int(status)


def _judge(rule: Rule, goal: Goal, ledger: Ledger) -> Cells:
    """Every cell as it stands after the latest batch, supposing it had not stopped before."""
    batch, shape = ledger.batch, goal.target.eps.shape
    decision = rule.decide(ledger.memory, batch, goal.target)
    drawn = rule.batches.end(batch.t)

    def by_cell(value: Any) -> jax.Array:
        return jnp.broadcast_to(value, shape)

    flags = diagnostics.pack(inflation_dominates=decision.inflated)
    if rule.final is Final.NONE:
        assert decision.pooled is not None
        stopped, n_final, total, mean = Status.OK, drawn, drawn, by_cell(decision.mean)
        flags |= diagnostics.inspect(decision.pooled, asymptotic=rule.asymptotic)
    else:
        stopped, n_final, mean = Status.FINISHING, rule.batches.size(batch.t), by_cell(jnp.nan)
        if decision.n_final is not None:
            n_final = Count.ceil(by_cell(decision.n_final).max(-1))
        total = drawn + n_final
    status = _status(rule, goal, batch, decision, total, stopped)

    answer: Any = (n_final, mean, by_cell(decision.half_width), by_cell(decision.std), flags)
    nothing = (_ZERO, jnp.nan, jnp.nan, jnp.nan, np.int32(0))
    answer = select(status == int(stopped), jax.tree.map(jnp.atleast_1d, answer), nothing)
    n_final, mean, half_width, std, flags = answer
    batch_mean = by_cell(jnp.where(batch.t > 0, batch.moments.mean, jnp.nan))
    tau, drawn = jax.tree.map(lambda x: jnp.broadcast_to(x, shape[:1]), (batch.t, drawn))
    return Cells(status, tau, n_final, drawn, mean, half_width, std, batch_mean, flags)


def _status(
    rule: Rule, goal: Goal, batch: Batch, decision: Decision, total: Count, stopped: Status
) -> jax.Array:
    """Each cell's status, where stopping now would mean `stopped` and `total` draws in all."""
    t, moments, shape = batch.t, batch.moments, goal.target.eps.shape
    started = t > 0
    stop = started & jnp.broadcast_to(decision.stop, shape).all(-1)
    least_mean = jnp.abs(moments.mean) - 4 * moments.std / jnp.sqrt(jnp.maximum(moments.n, 1))
    spacing = np.finfo(float_dtype()).eps * least_mean
    too_fine = (goal.target.tolerance(moments.mean, 0.0) < spacing) & (moments.std > 0)
    outcomes = {
        Status.INVALID_TOLERANCE: ~goal.valid,
        Status.NON_FINITE: started & ~moments.finite.all(),
        rule.fault: started & jnp.broadcast_to(decision.fault, shape).any(-1),
        Status.UNRESOLVABLE: too_fine.any(-1),
        Status.MAX_SAMPLES: jnp.where(
            stop, goal.max_samples < total, goal.max_samples < rule.batches.end(t + 1)
        ),
        stopped: stop,
        Status.SCHEDULE_ENDED: t >= len(rule.batches),
    }
    status = jnp.full(shape[:1], int(Status.RUNNING), np.int32)
    for outcome, happened in reversed(outcomes.items()):  # The first that applies wins.
        status = jnp.where(happened, np.int32(outcome), status)
    return status


def _close(rule: Rule, target: Target, cells: Cells, final: Moments) -> Cells:
    """Every cell as it would end if `final` were its final batch."""
    finite = final.finite.all()
    mismatch = diagnostics.contradicts(final, cells.std)
    flags = cells.flags | diagnostics.pack(variance_mismatch=mismatch)
    flags |= diagnostics.inspect(final, asymptotic=rule.asymptotic)
    half_width = jnp.where(mismatch, target.z * final.std / jnp.sqrt(final.n), cells.half_width)

    def if_finite(value: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.where(finite, value, jnp.nan), cells.mean.shape)

    status = jnp.where(finite, np.int32(Status.OK), np.int32(Status.NON_FINITE))
    return cells._replace(
        status=jnp.broadcast_to(status, cells.status.shape),
        n_final=select(finite, cells.n_final, _ZERO),
        n_samples=cells.n_samples + cells.n_final,
        mean=if_finite(final.mean),
        half_width=if_finite(half_width),
        std=if_finite(final.std),
        flags=jnp.where(finite, flags, 0),
    )
