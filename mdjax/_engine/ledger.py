"""The bookkeeping of one seed: what to draw next, and what has been drawn.

All cells of a seed read the same main path, and those that stop after the same batch read
prefixes of the same final batch. Nothing here touches a model.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.count import Count
from mdjax._base.diagnostics import Flag
from mdjax._base.moments import Moments, merge
from mdjax._base.status import Status
from mdjax._base.trees import float_dtype, select
from mdjax._engine.cells import Cells, close, fail, judge
from mdjax._engine.grid import Goal
from mdjax.rules._protocol import Batch, Final, Rule

_ZERO = Count.of(0)


class Details(NamedTuple):
    """Sums that only some rules want, as `Batch` describes them. The others are None."""

    chain_sums: Any
    counts: Any

    @staticmethod
    def empty(rule: Rule, chains: int, components: int) -> Details:
        view, summed = rule.view, rule.by_chain and chains > 1
        return Details(
            np.zeros((chains, components), float_dtype()) if summed else None,
            np.zeros((view.size, view.bins), float_dtype()) if view and view.bins else None,
        )


class Ledger(NamedTuple):
    job: Any  # 2t while drawing main batch t + 1; 2t - 1 for the final batch after batch t
    position: Count  # draws made for this job
    moments: Moments  # of those draws
    batch: Batch
    memory: Any  # the rule's
    history: Any  # (batches, 4, components): mean, std, conditional and theoretical variance
    details: Details  # of this job's draws

    @staticmethod
    def start(rule: Rule, cells: int, components: int, *, history: int, chains: int) -> Ledger:
        zero, empty = np.zeros((), np.int32), Moments.empty(components)
        return Ledger(
            job=zero,
            position=_ZERO,
            moments=empty,
            batch=Batch(zero, empty, np.full(components, np.nan, float_dtype())),
            memory=rule.start(cells, components),
            history=np.full((history, 4, components), np.nan, float_dtype()),
            details=Details.empty(rule, chains, components),
        )

    @property
    def finishing(self) -> Any:
        return self.job % 2 == 1


class Stretch(NamedTuple):
    """Draws to be entered in the ledger."""

    size: Count
    moments: Moments
    theoretical_variance: Any
    failure: Any  # for each component, the flags of a draw that was not finite; else 0
    details: Details


def plan(rule: Rule, goal: Goal, ledger: Ledger, cells: Cells) -> tuple[Ledger, Cells, Count]:
    """Ask the rule about the latest batch, pick the next job, and say how much of it is left.

    Asking twice about one batch changes nothing, so this may run between any two stretches.
    """
    t, judged = ledger.batch.t, judge(rule, goal, ledger.batch, ledger.memory)
    cells = select(cells.has(Status.RUNNING), judged, cells)

    waiting = cells.has(Status.FINISHING)
    finishing, active = waiting.any(), cells.open.any()
    job = 2 * t - finishing.astype(t.dtype)
    length = select(finishing, cells.n_final.smallest(waiting), rule.batches.size(t + 1))
    fresh = active & ((job != ledger.job) | (length < ledger.position))
    blank = Moments.empty(cells.mean.shape[-1])
    job, position, moments = select(fresh, (job, _ZERO, blank), ledger[:3])
    details = jax.tree.map(lambda x: jnp.where(fresh, 0, x), ledger.details)
    ledger = ledger._replace(job=job, position=position, moments=moments, details=details)
    return ledger, cells, select(active, length - position, _ZERO)


def record(
    rule: Rule, goal: Goal, ledger: Ledger, cells: Cells, stretch: Stretch
) -> tuple[Ledger, Cells]:
    """Add a stretch to the current job, and close the batch or the cells that it completes."""
    t, finishing, failed = ledger.batch.t, ledger.finishing, stretch.failure.any()
    position = ledger.position + stretch.size
    readers = cells.status == jnp.where(finishing, int(Status.FINISHING), int(Status.RUNNING))
    flags = stretch.failure | Flag.IN_FINAL_BATCH.bits(finishing)
    cells = select(failed & readers, fail(cells, rule.batches.end(t) + position, flags), cells)

    moments = merge(ledger.moments, stretch.moments)
    details = jax.tree.map(jnp.add, ledger.details, stretch.details)
    if rule.final is not Final.NONE:
        due = cells.has(Status.FINISHING) & cells.n_final.equals(position)
        estimate = rule.finish(ledger.memory, moments, details.counts, goal.target)
        cells = select(due, close(rule, goal, cells, moments, estimate), cells)

    complete = cells.open.any() & (ledger.job == 2 * t) & position.equals(rule.batches.size(t + 1))
    batch = Batch(t + 1, moments, stretch.theoretical_variance)
    memory = rule.observe(ledger.memory, batch._replace(**details._asdict()), goal.target)
    history = ledger.history
    if len(history):
        row = [moments.mean, moments.std, moments.averages.conditional, batch.theoretical_variance]
        here = complete & (jnp.arange(len(history)) == t)
        history = select(here, jnp.stack(row)[None], history)
    entered = Ledger(
        job=ledger.job,
        position=position,
        moments=moments,
        batch=select(complete, batch, ledger.batch),
        memory=select(complete, memory, ledger.memory),
        history=history,
        details=details,
    )
    # A failure leaves the ledger before it, so that a resumed run meets it again.
    return select(failed, ledger, entered), cells
