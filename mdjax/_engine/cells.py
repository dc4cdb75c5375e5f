"""What each cell makes of the draws. A cell is one (eps, delta) of a seed."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base import diagnostics
from mdjax._base.arrays import Array, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.diagnostics import Flag
from mdjax._base.moments import Moments, ratio
from mdjax._base.status import Status
from mdjax._base.trees import float_dtype, repeat, select, take
from mdjax._engine import budget
from mdjax._engine.grid import Criteria
from mdjax._engine.trail import Interval
from mdjax.rules._protocol import Batch, Decision, Final, Mixing, Rule
from mdjax.rules._spread import second_opinion

_ZERO = Count.of(0)
OBSTACLES = (Status.NOT_MIXED, Status.SINGULAR)  # that a larger budget may overcome


class Cells(NamedTuple):
    """One row a cell. Stored in files under these names."""

    status: Int[Array, " cells"]  # a `Status`
    tau: Int[Array, " cells"]
    n_final: Count
    n_samples: Count
    n_needed: Float[Array, " cells"]  # if the budget fell short, or as foreseen while it runs
    mean: Float[Array, "cells components"]
    half_width: Float[Array, "cells components"]
    std: Float[Array, "cells components"]  # the plan's, until the final batch gives its own
    batch_mean: Float[Array, "cells components"]
    flags: Int[Array, "cells components"]  # bits of `Flag`
    mixing: Float[Array, "cells 3 components"] | None = None  # if the rule reports `Mixing`

    @staticmethod
    def start(cells: int, components: int, *, mixing: bool = False) -> Cells:
        nan = np.full(components, np.nan, float_dtype())
        cell = Cells(
            status=np.asarray(Status.RUNNING, np.int32),
            tau=np.zeros((), np.int32),
            n_final=_ZERO,
            n_samples=_ZERO,
            n_needed=nan[0],
            mean=nan,
            half_width=nan,
            std=nan,
            batch_mean=nan,
            flags=np.zeros(components, np.int32),
            mixing=np.stack([nan] * len(Mixing._fields)) if mixing else None,
        )
        return repeat(cell, cells)

    @property
    def open(self) -> Any:
        return self.has(Status.RUNNING) | self.has(Status.FINISHING)

    @property
    def answered(self) -> Any:
        """Whether there is an estimate: one that met its tolerance, or a best effort."""
        short = self.has(Status.MAX_SAMPLES) & Flag.SHORT.of(self.flags[..., 0])
        return self.has(Status.OK) | short

    def has(self, status: Status) -> Any:
        return self.status == int(status)


def judge(
    rule: Rule, criteria: Criteria, batch: Batch, memory: PyTree, rounding: Array
) -> tuple[Cells, Interval]:
    """Every cell as it stands after the latest batch, supposing it had not stopped before.

    Also the first cell's interval so far.
    """
    shape, decision = criteria.target.eps.shape, rule.decide(memory, batch, criteria.target)
    # Barriers, or XLA would compile the rule's formulas again for each field of a cell.
    decision = lax.optimization_barrier(decision)
    outlook = lax.optimization_barrier(budget.outlook(rule, criteria, batch, decision))
    stopped = Status.OK if rule.final is Final.NONE else Status.FINISHING
    status, at_fault = lax.optimization_barrier(
        _status(rule, criteria, batch, decision, outlook, stopped, rounding)
    )
    starved = status == int(Status.MAX_SAMPLES)
    short = starved & outlook.best_effort

    flags = Flag.INFLATION_DOMINATES.bits(decision.inflated) | Flag.SHORT.bits(short[:, None])
    flags |= decision.flags
    mean: Any = jnp.nan
    if rule.final is Final.NONE:
        assert decision.pooled is not None
        mean = decision.mean
        flags |= diagnostics.inspect(
            decision.pooled, asymptotic=rule.asymptotic, may_correlate=rule.by_chain
        )
    else:
        status = jnp.where(short, np.int32(stopped), status)

    def by_cell(value: Any) -> jax.Array:
        return jnp.broadcast_to(value, shape)

    answer: Any = (outlook.n_final, *map(by_cell, (mean, decision.half_width, decision.std, flags)))
    so_far = Interval.of(decision, batch, shape)
    running = (status == int(Status.RUNNING)) & (batch.t > 0)
    nothing = (_ZERO, jnp.nan, select(running, so_far.half_width, jnp.nan), jnp.nan, np.int32(0))
    foreseen = starved | (running & ~by_cell(decision.obstacle).any(-1))
    answer = select(short | (status == int(stopped)), answer, nothing)
    n_final, mean, half_width, std, flags = answer
    drawn = rule.batches.end(batch.t)
    tau, drawn = jax.tree.map(lambda x: jnp.broadcast_to(x, shape[:1]), (batch.t, drawn))
    cells = Cells(
        status=status,
        tau=tau,
        n_final=n_final,
        n_samples=drawn,
        n_needed=jnp.where(foreseen, outlook.n_needed, jnp.nan),
        mean=mean,
        half_width=half_width,
        std=std,
        batch_mean=by_cell(jnp.where(batch.t > 0, batch.moments.mean, jnp.nan)),
        flags=_of_concern(flags, criteria) | Flag.AT_FAULT.bits(at_fault),
        mixing=decision.mixing and jnp.stack([*map(by_cell, decision.mixing)], axis=1),
    )
    return cells, take(so_far, 0)


def _status(
    rule: Rule,
    criteria: Criteria,
    batch: Batch,
    decision: Decision,
    outlook: budget.Outlook,
    stopped: Status,
    rounding: Array,
) -> tuple[jax.Array, jax.Array]:
    """Each cell's status, where stopping means `stopped`, and the components that caused it."""
    t, moments, shape = batch.t, batch.moments, criteria.target.eps.shape
    mean, error = moments.mean, 4 * moments.std / jnp.sqrt(jnp.maximum(moments.n, 1))
    if rule.view:  # A batch's mean of the appended components need not be near their value.
        mean, half_width = Interval.of(decision, batch, shape)
        error = 2 * half_width
    least_mean = jnp.abs(mean) - error
    spacing = np.finfo(float_dtype()).eps * least_mean
    rounded = (moments.std > 0) | (criteria.integers & (spacing > 2))
    obstacle = jnp.where(t > 0, decision.obstacle, 0)
    tolerance = criteria.target.tolerance(mean, 0.0, moments.std)
    hidden = decision.rounding + rounding * (jnp.abs(mean) + moments.std)
    coarse = criteria.target.tolerance(mean, -error, moments.std) < hidden
    causes = {
        Status.INVALID_TOLERANCE: ~criteria.valid,
        Status.NON_FINITE: (t > 0) & ~moments.finite,
        rule.fault: (t > 0) & decision.fault,
        Status.UNRESOLVABLE: (coarse | (rounded & (tolerance < spacing))) & ~obstacle.any(),
        **{name: outlook.starved[:, None] & (obstacle == int(name)) for name in OBSTACLES},
        Status.MAX_SAMPLES: outlook.starved[:, None] & outlook.costliest,
    }
    status = jnp.where(
        t >= len(rule.batches), np.int32(Status.SCHEDULE_ENDED), np.int32(Status.RUNNING)
    )
    status, at_fault = jnp.where(outlook.stop, np.int32(stopped), status), jnp.zeros(shape, bool)
    for outcome, cause in reversed(causes.items()):  # The first that applies wins.
        cause = jnp.broadcast_to(cause, shape)
        status, at_fault = select(cause.any(-1), (jnp.int32(outcome), cause), (status, at_fault))
    return status, at_fault


def close(
    rule: Rule,
    criteria: Criteria,
    cells: Cells,
    final: Moments,
    chain_sums: Array | None,
    estimate: jax.Array,
) -> Cells:
    """Every cell as it would end if `final` were its final batch."""
    z, short = criteria.target.z, Flag.SHORT.of(cells.flags)
    mismatch = diagnostics.contradicts(final, cells.std) & ~short
    flags, half_width = cells.flags | Flag.VARIANCE_MISMATCH.bits(mismatch), cells.half_width
    if chain_sums is not None:
        half_width, refuted = second_opinion(half_width, chain_sums, final, criteria.target)
        flags |= Flag.VARIANCE_MISMATCH.bits(refuted) | Flag.REPLICATES.bits(refuted)
    student = 1 + jnp.where(short, ratio(z**2 + 1, 4 * (final.n - 1)), 0)
    measured = student * z * final.std / jnp.sqrt(final.n)
    flags |= diagnostics.inspect(final, asymptotic=rule.asymptotic, may_correlate=rule.by_chain)
    status = jnp.where(short[:, 0], np.int32(Status.MAX_SAMPLES), np.int32(Status.OK))
    singular = ~jnp.isfinite(estimate)
    closed = cells._replace(
        status=jnp.where(singular.any(), np.int32(Status.SINGULAR), status),
        n_samples=cells.n_samples + cells.n_final,
        mean=jnp.broadcast_to(estimate, cells.mean.shape),
        half_width=jnp.where(mismatch | (short & (not rule.by_chain)), measured, half_width),
        std=jnp.broadcast_to(final.std, cells.mean.shape),
        flags=_of_concern(flags, criteria) | Flag.AT_FAULT.bits(singular),
    )
    overflowed = fail(cells, closed.n_samples, Flag.AT_FAULT.bits(~final.finite))
    return select(final.finite.all(), closed, overflowed)


def _of_concern(flags: jax.Array, criteria: Criteria) -> jax.Array:
    has_interval = criteria.target.judged & ~Flag.FLAT.of(flags)
    return jnp.where(has_interval, flags, flags & ~diagnostics.OF_THE_INTERVAL)


def fail(cells: Cells, n_samples: Count, flags: jax.Array) -> Cells:
    """Every cell as it would end on a draw that is not finite."""
    failed = cells._replace(
        status=np.int32(Status.NON_FINITE),
        n_final=_ZERO,
        n_samples=n_samples,
        n_needed=jnp.nan,
        mean=jnp.nan,
        half_width=jnp.nan,
        std=jnp.nan,
        flags=flags,
    )
    return jax.tree.map(lambda old, new: jnp.full_like(old, new), cells, failed)
