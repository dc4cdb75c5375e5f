"""What each cell makes of the draws. A cell is one (eps, delta) of a seed."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number, PyTree
from mdjax._base.count import Count
from mdjax._base.trees import float_dtype, put, repeat, select, take
from mdjax._diagnostics.of_moments import contradicts, inspect
from mdjax._flags import OF_THE_INTERVAL, Flag
from mdjax._loop import budget, error_bars
from mdjax._loop.grid import Criteria
from mdjax._loop.stretch import Facts
from mdjax._status import Status
from mdjax.rules._protocol import Batch, Decision, Mixing, Rule, Target

_ZERO = Count.of(0)
_RANK = 256  # above every `Status`
OBSTACLES = (Status.NOT_MIXED, Status.SINGULAR)  # that a larger budget may overcome


class Cells(NamedTuple):
    """One row a cell. Stored in files under these names."""

    status: Int[Array, " cells"]  # a `Status`
    tau: Int[Array, " cells"]
    n_final: Count
    n_samples: Count
    n_needed: Float[Array, " cells"]  # if the budget fell short, or as foreseen while it runs
    mean: Float[Array, "cells components"]  # the main path's, while the cell is open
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
    def open(self) -> Bool[Array, "..."]:
        return self.has(Status.RUNNING) | self.has(Status.FINISHING)

    @property
    def answered(self) -> Bool[Array, "..."]:
        """Whether there is an estimate: one that met its tolerance, or a best effort."""
        return self.has(Status.OK) | (self.starved & Flag.SHORT.of(self.flags[..., 0]))

    @property
    def shown(self) -> Bool[Array, "..."]:
        """The same, or the estimate so far of a run that is unfinished."""
        return self.answered | (self.open & Flag.SO_FAR.of(self.flags[..., 0]))

    @property
    def starved(self) -> Bool[Array, "..."]:
        return self.has(Status.MAX_SAMPLES) | self.has(Status.MAX_TIME)

    def has(self, status: Status) -> Bool[Array, "..."]:
        return self.status == int(status)

    def where(self, chosen: Bool[Array, "..."], other: Cells) -> Cells:
        """A copy on the host, with the chosen cells from the `other`."""
        copy = jax.tree.map(np.array, self)
        put(copy, chosen, take(other, chosen))
        return copy


def judge(rule: Rule, criteria: Criteria, batch: Batch, decision: Decision, facts: Facts) -> Cells:
    """Every cell as it stands after the latest batch, supposing it had not stopped before."""
    target, pool, shape = criteria.target, decision.pool, criteria.target.eps.shape
    outlook = budget.outlook(rule, criteria, batch, decision)
    stopped = np.int32(Status.OK if pool else Status.FINISHING)
    ended = batch.t >= len(rule.traits.batches)
    status = jnp.where(ended, np.int32(Status.SCHEDULE_ENDED), np.int32(Status.RUNNING))
    status, at_fault = _or_failure(
        jnp.where(outlook.stop, stopped, status), rule, target, batch, decision, outlook, facts
    )

    starved, running = status == int(Status.MAX_SAMPLES), status == int(Status.RUNNING)
    short = starved & outlook.best_effort
    answers, flags = short | (status == stopped), decision.flags | Flag.SHORT.bits(short[:, None])
    behind = decision.behind.moments if decision.behind else batch.moments
    std, half_width = decision.std, (decision.plan or decision).half_width
    if pool:
        flags |= inspect(
            behind, asymptotic=rule.traits.asymptotic, may_correlate=rule.traits.compares_chains
        )
    elif criteria.spare is not None:
        status = jnp.where(short & jnp.logical_not(outlook.cut_off), stopped, status)
        half_width = jnp.where(short[:, None], decision.half_width, half_width)
        cut_off = jnp.reshape(outlook.cut_off, (-1, 1))
        doubts = inspect(behind, asymptotic=True, may_correlate=True)
        doubts |= inspect(
            batch.moments, asymptotic=False, may_correlate=rule.traits.compares_chains
        )
        if (
            rule.traits.compares_chains
        ):  # The latest batch of replicates says little of their means.
            doubts &= 1 << Flag.NO_VARIANCE
        else:
            std = jnp.where(cut_off, behind.std, std)
        flags |= doubts * cut_off
    if criteria.spare is not None and rule.traits.asymptotic and not rule.traits.compares_chains:
        half_width *= jnp.where(short[:, None], error_bars.small_sample_factor(behind, target), 1)
    if pool or criteria.spare is not None:
        half_width = error_bars.above_zero(
            half_width, flags, decision.centre(batch), behind.n, target
        )
    foreseen = running & ~decision.obstacle.status.any() if decision.obstacle else running

    def by_cell(value: Number) -> Array:
        return jnp.broadcast_to(value, shape)

    def if_answered(value: Number, otherwise: Number = np.nan) -> Array:
        return jnp.where(answers[:, None], by_cell(value), otherwise)

    faults = Flag.AT_FAULT.bits(at_fault) | Flag.ZERO.bits(outlook.zero & starved[:, None])
    so_far = jnp.where(running[:, None], decision.half_width, np.nan)
    tau, drawn = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape[:1]), (batch.t, rule.traits.batches.end(batch.t))
    )
    return Cells(
        status=status,
        tau=tau,
        n_final=select(answers, outlook.n_final, _ZERO),
        n_samples=drawn,
        n_needed=jnp.where(starved | foreseen, outlook.n_needed, np.nan),
        mean=jnp.where((answers | running)[:, None], by_cell(decision.centre(batch)), np.nan),
        half_width=if_answered(half_width, so_far),
        std=if_answered(std),
        batch_mean=by_cell(batch.moments.mean),
        flags=_of_concern(if_answered(flags, 0), target) | faults,
        mixing=pool and pool.mixing and jnp.stack([*map(by_cell, pool.mixing)], axis=1),
    )


def _or_failure(
    status: Int[Array, " cells"],
    rule: Rule,
    target: Target,
    batch: Batch,
    decision: Decision,
    outlook: budget.Outlook,
    facts: Facts,
) -> tuple[Int[Array, " cells"], Bool[Array, "cells components"]]:
    """Each cell's status, if something has gone wrong, and the components that caused it."""
    moments, starved = batch.moments, outlook.starved[:, None]
    std = moments.std
    mean, error = decision.region or (moments.mean, 4 * std / jnp.sqrt(moments.n))
    spacing = np.finfo(float_dtype()).eps * (jnp.abs(mean) - error)
    rounded = (std > 0) | (facts.integers & (spacing > 2))
    hidden = decision.rounding + facts.rounding * (jnp.abs(mean) + std)
    unresolvable = target.tolerance(mean, -error, std) < hidden
    unresolvable |= rounded & (target.tolerance(mean, 0.0, std) < spacing)

    causes: list[tuple[Number, Number]] = [(~moments.finite, int(Status.NON_FINITE))]
    if decision.failure is not None:
        causes.append((decision.failure > 0, decision.failure))
    if obstacle := decision.obstacle:
        causes.append((starved & (obstacle.status > 0), obstacle.status))
        unresolvable &= ~obstacle.status.any()
    causes.append((unresolvable, int(Status.UNRESOLVABLE)))
    causes.append((starved & outlook.costliest, int(Status.MAX_SAMPLES)))

    # The first cause that applies to any component wins, so each status carries its rank.
    ranked = status[:, None] + len(causes) * _RANK
    for rank, (cause, outcome) in reversed(list(enumerate(causes))):
        ranked = jnp.where(cause, outcome + rank * _RANK, ranked)
    first = ranked.min(-1, keepdims=True)
    return first[:, 0] & (_RANK - 1), (ranked == first) & (first < len(causes) * _RANK)


def close(rule: Rule, criteria: Criteria, cells: Cells, memory: PyTree, final: Batch) -> Cells:
    """Every cell as it would end if this were its final batch."""
    target = criteria.target
    estimate, half_width, flags, moments = rule.conclude(memory, final, cells.half_width, target)
    moments = moments or final.moments
    std, mismatch = moments.std, contradicts(moments, cells.std)
    status: Array = np.int32(Status.OK)
    measured, n_samples = target.z * std / jnp.sqrt(moments.n), cells.n_samples + cells.n_final
    evidence = n_samples.to_float()[:, None]  # If the plan foresaw no error, all draws were equal.
    if criteria.spare is not None:
        short = Flag.SHORT.of(cells.flags)
        status = jnp.where(short[:, 0], np.int32(Status.MAX_SAMPLES), status)
        if not rule.traits.compares_chains:
            own = measured * error_bars.small_sample_factor(moments, target)
            # The main path may have met an event that the final batch did not.
            half_width = jnp.where(short & (std > 0), own, half_width)
        mismatch &= ~short

    flags |= cells.flags | Flag.VARIANCE_MISMATCH.bits(mismatch)
    flags |= inspect(
        moments, asymptotic=rule.traits.asymptotic, may_correlate=rule.traits.compares_chains
    )
    half_width = jnp.where(mismatch, measured, half_width)
    singular, finite = ~jnp.isfinite(estimate), final.moments.finite
    closed = cells._replace(
        status=jnp.where(singular.any(), np.int32(Status.SINGULAR), status),
        n_samples=n_samples,
        mean=jnp.broadcast_to(estimate, cells.mean.shape),
        half_width=error_bars.above_zero(half_width, flags, estimate, evidence, target),
        std=jnp.broadcast_to(std, cells.mean.shape),
        flags=_of_concern(flags, target) | Flag.AT_FAULT.bits(singular),
    )
    return select(finite.all(), closed, fail(cells, closed.n_samples, Flag.AT_FAULT.bits(~finite)))


def fail(cells: Cells, n_samples: Count, flags: Int[Array, " components"]) -> Cells:
    """Every cell as it would end on a draw that is not finite."""
    return cells._replace(
        status=np.int32(Status.NON_FINITE),
        n_final=_ZERO,
        n_samples=n_samples,
        n_needed=np.nan,
        mean=np.nan,
        half_width=np.nan,
        std=np.nan,
        flags=jnp.broadcast_to(flags, cells.flags.shape),
    )


def refuse(cells: Cells, valid: Bool[Array, "cells components"]) -> Cells:
    """End those whose tolerance was traced, so that the call could not check it, and is wrong."""
    status = jnp.where(valid.all(-1), cells.status, np.int32(Status.INVALID_TOLERANCE))
    return cells._replace(status=status, flags=Flag.AT_FAULT.bits(~valid))


def _of_concern(flags: Int[Array, "..."], target: Target) -> jax.Array:
    has_interval = target.judged & ~Flag.FLAT.of(flags)
    return jnp.where(has_interval, flags, flags & ~OF_THE_INTERVAL)
