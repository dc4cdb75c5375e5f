"""The bookkeeping of one seed: what to draw next, and what has been drawn.

All cells of a seed read the same main path, and those that stop after the same batch read
prefixes of the same final batch. Nothing here touches a model.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.diagnostics import Flag
from mdjax._base.moments import Moments, merge
from mdjax._base.status import Status
from mdjax._base.trees import float_dtype, select
from mdjax._engine.cells import Cells, close, fail, judge
from mdjax._engine.grid import Criteria
from mdjax._engine.trail import Trail
from mdjax.rules._protocol import Batch, Final, Rule

_ZERO = Count.of(0)


class Phase(enum.IntEnum):
    """What a seed is drawing. The numbers are stored in files."""

    MAIN = 0  # the main path's next batch
    FINAL = 1  # the final batch that follows its latest
    BETWEEN = 2  # nothing: a batch has just ended


class Details(NamedTuple):
    """Sums that only some rules want, as `Batch` describes them. The others are None."""

    chain_sums: Float[Array, "chains components"] | None
    counts: Float[Array, "values bins"] | None

    @staticmethod
    def empty(rule: Rule, chains: int, components: int) -> Details:
        view, summed = rule.view, rule.by_chain and chains > 1
        return Details(
            np.zeros((chains, components), float_dtype()) if summed else None,
            np.zeros((view.size, view.bins), float_dtype()) if view and view.bins else None,
        )


class Ledger(NamedTuple):
    phase: Int[Array, "#a `Phase`"]
    position: Count  # draws made in this phase
    moments: Moments  # of those draws
    batch: Batch
    memory: PyTree  # the rule's
    history: Float[Array, "batches 4 components"]  # mean, std, conditional and theoretical variance
    details: Details  # of this phase's draws
    trail: Trail | None

    @staticmethod
    def start(
        rule: Rule, cells: int, components: int, *, history: int, chains: int, trail: bool
    ) -> Ledger:
        zero, empty = np.zeros((), np.int32), Moments.empty(components)
        return Ledger(
            phase=np.asarray(Phase.MAIN, np.int32),
            position=_ZERO,
            moments=empty,
            batch=Batch(zero, empty, np.full(components, np.nan, float_dtype())),
            memory=rule.start(cells, components),
            history=np.full((history, 4, components), np.nan, float_dtype()),
            details=Details.empty(rule, chains, components),
            trail=Trail.empty(rule, history, components) if trail else None,
        )

    @property
    def finishing(self) -> Any:
        return self.phase == int(Phase.FINAL)


class Stretch(NamedTuple):
    """Draws to be entered in the ledger."""

    size: Count
    moments: Moments
    theoretical_variance: Float[Array, " components"]
    failure: Int[Array, " components"]  # the flags of a draw that was not finite; else 0
    details: Details


def plan(
    rule: Rule, criteria: Criteria, ledger: Ledger, cells: Cells, rounding: Array = 0.0
) -> tuple[Ledger, Cells, Count]:
    """Ask the rule about the latest batch, pick the next phase, and say how much of it is left.

    Asking twice about one batch changes nothing, so this may run between any two stretches. The
    model may lose the share `rounding` of its draws' size.
    """
    t, (judged, so_far) = (
        ledger.batch.t,
        judge(rule, criteria, ledger.batch, ledger.memory, rounding),
    )
    cells = select(cells.has(Status.RUNNING), judged, cells)

    waiting = cells.has(Status.FINISHING)
    finishing, active = waiting.any(), cells.open.any()
    phase = jnp.where(finishing, np.int32(Phase.FINAL), np.int32(Phase.MAIN))
    length = select(finishing, cells.n_final.smallest(waiting), rule.batches.size(t + 1))
    fresh = active & ((phase != ledger.phase) | (length < ledger.position))
    blank = ledger._replace(
        phase=phase,
        position=_ZERO,
        moments=Moments.empty(cells.mean.shape[-1]),
        details=jax.tree.map(jnp.zeros_like, ledger.details),
        trail=ledger.trail and ledger.trail.without_final(),
    )
    begun = ("phase", "position", "moments", "details", "trail")
    ledger = ledger._replace(
        **{name: select(fresh, getattr(blank, name), getattr(ledger, name)) for name in begun}
    )
    if ledger.trail:
        ledger = ledger._replace(trail=ledger.trail.after_batch(t, so_far))
    return ledger, cells, select(active, length - ledger.position, _ZERO)


def record(
    rule: Rule, criteria: Criteria, ledger: Ledger, cells: Cells, stretch: Stretch
) -> tuple[Ledger, Cells]:
    """Add a stretch to the current phase, and close the batch or the cells that it completes."""
    t, finishing, failed = ledger.batch.t, ledger.finishing, stretch.failure.any()
    position = ledger.position + stretch.size
    readers = cells.status == jnp.where(finishing, int(Status.FINISHING), int(Status.RUNNING))
    flags = stretch.failure | Flag.IN_FINAL_BATCH.bits(finishing)
    cells = select(failed & readers, fail(cells, rule.batches.end(t) + position, flags), cells)

    moments = merge(ledger.moments, stretch.moments)
    details = jax.tree.map(jnp.add, ledger.details, stretch.details)
    if rule.final is not Final.NONE:
        due = cells.has(Status.FINISHING) & cells.n_final.equals(position)
        estimate = rule.finish(ledger.memory, moments, details.counts, criteria.target)
        cells = select(
            due, close(rule, criteria, cells, moments, details.chain_sums, estimate), cells
        )

    complete = (
        cells.open.any()
        & (ledger.phase == int(Phase.MAIN))
        & position.equals(rule.batches.size(t + 1))
    )
    batch = Batch(t + 1, moments, stretch.theoretical_variance)
    memory = rule.observe(ledger.memory, batch._replace(**details._asdict()), criteria.target)
    history = ledger.history
    if len(history):
        row = [moments.mean, moments.std, moments.averages.conditional, batch.theoretical_variance]
        here = complete & (jnp.arange(len(history)) == t)
        history = select(here, jnp.stack(row)[None], history)
    trail = ledger.trail
    if trail:
        pilot, z = rule.batches.end(t).to_float(), criteria.target.z[0]
        trail = trail.during_final(finishing, pilot, moments, z)
    entered = Ledger(
        phase=jnp.where(complete, np.int32(Phase.BETWEEN), ledger.phase),
        position=position,
        moments=moments,
        batch=select(complete, batch, ledger.batch),
        memory=select(complete, memory, ledger.memory),
        history=history,
        details=details,
        trail=trail,
    )
    # A failure leaves the ledger before it, so that a resumed run meets it again.
    return select(failed, ledger, entered), cells
