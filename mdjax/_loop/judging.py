"""Turn a rule's decision, or its final batch, into each cell's status, estimate and error bar.

A cell is one (eps, delta) of a run. `judge` updates the cells after each batch of the main path, on
which the rule decides when to stop. `close` ends them after the final batch.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number
from mdjax._base.count import Count
from mdjax._base.moments import Moments, ratio
from mdjax._base.normal import student_t, unseen_size
from mdjax._base.trees import array_module, float_dtype, select
from mdjax._diagnostics.flags import OF_THE_INTERVAL, Flag, contradicts, inspect
from mdjax._loop.budget import Outlook, main_draws, outlook
from mdjax._loop.loop import Facts
from mdjax._loop.state import Cells, RuleState, fail
from mdjax._status import Status
from mdjax.rules._protocol import Batch, Decision, Rule, Target, Traits

_RANK = 256  # This exceeds every `Status`, so one integer can hold a rank and a status.


def judge(
    rule: Rule, target: Target, state: RuleState, cells: Cells, decision: Decision, facts: Facts
) -> Cells:
    """Return every cell as it would stand after the latest batch, had it not stopped earlier."""
    batches, batch, pool, shape = rule.traits.batches, state.batch, decision.pool, target.eps.shape
    foreseen = outlook(rule, target, state, cells, decision)
    stopped = np.int32(Status.OK if pool else Status.FINISHING)
    ended = batch.t >= len(batches)
    status = jnp.where(ended, np.int32(Status.SCHEDULE_ENDED), np.int32(Status.RUNNING))
    status = jnp.where(foreseen.stop, stopped, status)
    status, at_fault = _or_failure(status, target, batch, decision, foreseen, facts)

    exhausted, running = status == int(Status.MAX_SAMPLES), status == int(Status.RUNNING)
    short = exhausted & foreseen.has_answer
    answers, flags = short | (status == stopped), decision.flags | Flag.SHORT.bits(short[:, None])
    std, half_width = decision.std, (decision.plan or decision).half_width
    if pool or target.budget.best_effort:  # Only then can the main path give the answer.
        own_std, own_width, doubts = _main_paths_answer(
            rule.traits, target, batch, decision, short[:, None]
        )
        is_its_own = jnp.reshape(True if pool else foreseen.from_main_path, (-1, 1))
        std, flags = jnp.where(is_its_own, own_std, std), flags | doubts * is_its_own
        half_width = jnp.where(short[:, None] | is_its_own, own_width, half_width)
        status = jnp.where(short & ~is_its_own[:, 0], np.int32(Status.FINISHING), status)

    def by_cell(value: Number) -> Array:
        return jnp.broadcast_to(value, shape)

    def if_answered(value: Number, otherwise: Number = np.nan) -> Array:
        return jnp.where(answers[:, None], by_cell(value), otherwise)

    has_forecast = running & ~decision.obstacle.status.any() if decision.obstacle else running
    faults = Flag.AT_FAULT.bits(at_fault) | Flag.ZERO.bits(foreseen.zero & exhausted[:, None])
    if decision.obstacle:
        faults |= decision.obstacle.flags * (at_fault & foreseen.exhausted[:, None])
    tau, drawn = jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape[:1]),
        (batch.t, main_draws(rule.traits, target.budget, batch)),
    )
    return Cells(
        status=status,
        tau=tau,
        n_final=select(answers, foreseen.n_final, Count.of(0)),
        n_samples=drawn,
        n_needed=jnp.where(exhausted | has_forecast, foreseen.n_needed, np.nan),
        mean=jnp.where((answers | running)[:, None], by_cell(decision.centre(batch)), np.nan),
        half_width=if_answered(
            half_width, jnp.where(running[:, None], decision.half_width, np.nan)
        ),
        std=if_answered(std),
        batch_mean=by_cell(batch.moments.mean),
        flags=_of_concern(if_answered(flags, 0), target) | faults,
        mixing=pool and pool.mixing and jnp.stack([*map(by_cell, pool.mixing)], axis=1),
    )


def _main_paths_answer(
    traits: Traits, target: Target, batch: Batch, decision: Decision, short: Array
) -> tuple[Array, Array, Array]:
    """Return the std, the half-width and the diagnostic flags of the main path's own estimate."""
    behind = decision.behind.moments if decision.behind else batch.moments
    std, half_width, by_chain = decision.std, decision.half_width, traits.compares_chains
    doubts = inspect(behind, assumes_many_draws=traits.assumes_many_draws, may_correlate=by_chain)
    # The draws of the latest batch say little about the means of the replicates.
    if by_chain and not decision.pool:
        doubts &= 1 << Flag.NO_VARIANCE
    # A plan's moments omit the autocorrelation, so that is tested on the latest batch.
    elif not decision.pool:
        std = behind.std
        doubts = doubts | inspect(batch.moments, assumes_many_draws=False, may_correlate=False)
    if target.budget.best_effort and traits.assumes_many_draws and not by_chain:
        half_width *= jnp.where(short, small_sample_factor(behind, target), 1)
    return std, _above_zero(half_width, doubts, decision.centre(batch), behind.n, target), doubts


def _or_failure(
    status: Int[Array, " cells"],
    target: Target,
    batch: Batch,
    decision: Decision,
    outlook: Outlook,
    facts: Facts,
) -> tuple[Int[Array, " cells"], Bool[Array, "cells components"]]:
    """Replace each cell's status by that of a failure, if one applies.

    Also return which components caused the failure.
    """
    moments, exhausted = batch.moments, outlook.exhausted[:, None]
    std = moments.std
    mean, error = decision.region or (moments.mean, 4 * std / jnp.sqrt(moments.n))
    spacing = np.finfo(float_dtype()).eps * (jnp.abs(mean) - error)
    rounded = (std > 0) | (facts.integers & (spacing > 2))
    hidden = decision.rounding + facts.rounding * (jnp.abs(mean) + std)
    deviation = std if decision.deviation is None else decision.deviation
    unresolvable = target.tolerance(mean, -error, deviation) < hidden
    unresolvable |= rounded & (target.tolerance(mean, 0.0, deviation) < spacing)

    causes: list[tuple[Number, Number]] = [(~moments.finite, int(Status.NON_FINITE))]
    if decision.failure is not None:
        causes.append((decision.failure > 0, decision.failure))
    if obstacle := decision.obstacle:
        causes.append((exhausted & (obstacle.status > 0), obstacle.status))
        unresolvable &= ~obstacle.status.any()
    causes.append((unresolvable, int(Status.UNRESOLVABLE)))
    causes.append((exhausted & outlook.costliest, int(Status.MAX_SAMPLES)))

    # The first cause that applies to any component wins, so each status carries its rank.
    ranked = status[:, None] + len(causes) * _RANK
    for rank, (cause, outcome) in reversed(list(enumerate(causes))):
        ranked = jnp.where(cause, outcome + rank * _RANK, ranked)
    first = ranked.min(-1, keepdims=True)
    return first[:, 0] & (_RANK - 1), (ranked == first) & (first < len(causes) * _RANK)


def close(rule: Rule, target: Target, state: RuleState, cells: Cells) -> Cells:
    """Return every cell as it would end if the draws of the current phase were its final batch."""
    traits, final = rule.traits, state.so_far
    answer = rule.conclude(state.memory, final, cells.half_width, target)
    estimate, half_width, flags, moments = answer
    moments = moments or final.moments
    std, mismatch = moments.std, contradicts(moments, cells.std)
    status: Array = np.int32(Status.OK)
    measured, n_samples = target.z * std / jnp.sqrt(moments.n), cells.n_samples + cells.n_final
    if target.budget.best_effort:
        short = Flag.SHORT.of(cells.flags)
        status = jnp.where(short[:, 0], np.int32(Status.MAX_SAMPLES), status)
        if not traits.compares_chains:
            own = measured * small_sample_factor(moments, target)
            # If the final batch did not vary, keep the half-width from the main path, which may
            # have met an event that the final batch missed.
            half_width = jnp.where(short & (std > 0), own, half_width)
        mismatch &= ~short

    flags |= cells.flags | Flag.VARIANCE_MISMATCH.bits(mismatch)
    flags |= inspect(
        moments, assumes_many_draws=traits.assumes_many_draws, may_correlate=traits.compares_chains
    )
    half_width = jnp.where(mismatch, measured, half_width)
    # The half-width is 0 only if the main path saw no variation either. All draws of the run were
    # then equal, so they all count towards the bound.
    half_width = _above_zero(half_width, flags, estimate, n_samples.to_float()[:, None], target)
    singular, finite = ~jnp.isfinite(estimate), final.moments.finite
    closed = cells._replace(
        status=jnp.where(singular.any(), np.int32(Status.SINGULAR), status),
        n_samples=n_samples,
        mean=jnp.broadcast_to(estimate, cells.mean.shape),
        half_width=half_width,
        std=jnp.broadcast_to(std, cells.mean.shape),
        flags=_of_concern(flags, target) | Flag.AT_FAULT.bits(singular),
    )
    return select(finite.all(), closed, fail(cells, n_samples, Flag.AT_FAULT.bits(~finite)))


def _of_concern(flags: Int[Array, "..."], target: Target) -> jax.Array:
    """Clear the flags that doubt an interval, for components with no tolerance or with `FLAT`."""
    has_interval = target.judged & ~Flag.FLAT.of(flags)
    return jnp.where(has_interval, flags, flags & ~OF_THE_INTERVAL)


def small_sample_factor(moments: Moments, target: Target) -> Float[Array, "cells components"]:
    """Return the factor that widens a normal interval when the draws may be too few for it.

    It is the ratio of Student's quantile to the normal one, times a correction for skewness, whose
    effect on a two-sided interval falls as skewness² / n. docs/methods/rules.md says how it was
    chosen.
    """
    z, delta, n = target.z, target.delta, moments.n
    student = student_t(z, delta, n - 1)
    # A sample understates its skewness, and the excess kurtosis shows a long tail sooner.
    squared_skewness = jnp.maximum(moments.skewness**2, moments.kurtosis - 3)
    return student / z * (1 + z**2 * ratio(squared_skewness, n))


def unseen_event(mean: Array, n: Array, delta: Array) -> Array:
    """Return how far the mean could be moved by an event that `n` equal draws all missed."""
    xp = array_module((mean, n, delta))
    return unseen_size(mean) * (xp.log(2 / delta) / xp.maximum(n, 1))


def _above_zero(
    half_width: Array, flags: Int[Array, "..."], mean: Array, n: Array, target: Target
) -> jax.Array:
    """Replace a half-width that is 0 only because the draws happened to be equal.

    The replacement allows for an unseen event, and is at least the tolerance.
    """
    is_unproved = (half_width == 0) & Flag.NO_VARIANCE.of(flags) & target.judged & ~target.constant
    bound = jnp.maximum(unseen_event(mean, n, target.delta), target.tolerance(mean, 0.0))
    return jnp.where(is_unproved, bound, half_width)
