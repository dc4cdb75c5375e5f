"""Decide what happens to each cell, one (eps, delta) of a run, under a budget of draws or time.

By default, a cell whose tolerance does not fit in the budget fails with `MAX_SAMPLES`. With
`best_effort`, it gives the best estimate that the budget allows. That estimate comes either from
the main path (the batches on which the rule decides when to stop) or from a final batch.

After each batch of the main path, the first row that applies says what the cell does next:

| when | by default | with `best_effort` |
|---|---|---|
| time is up | the host ends it | answer from the longer of main path and final batch |
| the rule stops, and the final batch fits | draw the final batch | the same |
| the rule goes on, the next batch fits, and success is possible | draw the next batch | the same |
| the rule has no final batch | fail | answer from the main path |
| more draws are left than the main path's estimate uses | fail | spend them on a final batch |
| the next batch fits | fail | draw the next batch |
| otherwise | fail | answer from the main path |

Only a best effort forecasts whether success is still possible, because by default nothing is gained
by giving up early. A cell that a budget has ended is judged again if the run is continued with
another budget.

A rule with `Traits.looks_anywhere` can judge part of a batch, so for it a batch fits if one draw
does. Under `AskTell`, such a rule is also consulted at the last draw that the user has supplied,
and does not stop before that draw.
"""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number
from mdjax._base.count import Count
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype, select
from mdjax._diagnostics.flags import Flag
from mdjax._loop.state import OBSTACLES, Cells, Phase, RuleState
from mdjax._status import Status
from mdjax.rules._protocol import Batch, Decision, Final, Rule, Target, Traits

DEFAULT_MAX_SAMPLES = 2**32
# A best effort spends at least this share of its draws or time before it concludes that it cannot
# meet the tolerance.
LEAST_PILOT = 1 / 16
_LEAST_FINAL = Count.of(2)  # A half-width needs a variance.
# A run with more chains than this waits longer, in proportion, before it gives up on an `Obstacle`.
_USUAL_CHAINS = 64
_UNSEEN_EVENTS = 4.0  # An event that is expected this many times z² in a run is sure to be seen.
_NOTHING, _ONE = Count.of(0), Count.of(1)


class Time(enum.IntEnum):
    """The state of the time limit. Compiled code has no clock, so the host passes this in."""

    UNLIMITED = 0
    UNMEASURED = 1  # There is a limit, but the speed of drawing is not yet known.
    MEASURED = 2
    UP = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    """What a run may spend. The loop reads the fields about time only under `best_effort`."""

    max_samples: Count
    told: Count  # the draws that the user has given to `AskTell`; 0 in any other call
    time: Int[Array, ""]  # a `Time`
    affordable: Float[Array, ""]  # the draws that fit in the time left, once `time` is `MEASURED`
    best_effort: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(max_samples: int, best_effort: bool) -> Budget:
        unlimited = np.asarray(Time.UNLIMITED, np.int32), np.zeros((), float_dtype())
        return Budget(Count.of(max_samples), _NOTHING, *unlimited, best_effort)

    def at(self, time: Time, affordable: float = 0.0) -> Budget:
        numbers = np.asarray(time, np.int32), np.asarray(affordable, self.affordable.dtype)
        return Budget(self.max_samples, self.told, *numbers, self.best_effort)

    def time_is(self, time: Time) -> Bool[Array, ""]:
        return self.time == int(time)


def ends_at(budget: Budget, drawn: Count) -> Bool[Array, ""]:
    """Return whether `drawn` is the end of the budget, or of the draws given to `AskTell`."""
    return drawn.equals(budget.max_samples) | drawn.equals(budget.told)


def main_draws(traits: Traits, budget: Budget, batch: Batch) -> Count:
    """Return the main path's draws up to the end of this batch, which may have been cut short."""
    end = traits.batches.end(batch.t)
    if not traits.looks_anywhere:
        return end
    last = select(budget.told > _NOTHING, budget.told, budget.max_samples)
    is_cut = batch.moments.n[0] < traits.batches.size(batch.t).to_float()
    return select(is_cut & (last < end), last, end)


def cut_to_fit(traits: Traits, budget: Budget, drawn: Count, left: Count) -> Count:
    """Return the draws `left` in a batch, cut to the budget if the rule can judge a part."""
    room = budget.max_samples - drawn
    return select(room < left, room, left) if traits.looks_anywhere else left


class Outlook(NamedTuple):
    """The rule's decision for each cell, once the budget has been taken into account."""

    stop: Bool[Array, " cells"]  # whether the rule says to stop
    exhausted: Bool[Array, " cells"]  # whether the budget ends the main path here
    has_answer: Number  # whether an exhausted cell still gives an estimate, as a best effort
    from_main_path: Number  # whether that estimate is the main path's, in place of a final batch's
    n_final: Count  # the number of draws that the estimate uses
    n_needed: Float[Array, " cells"]  # a forecast of the total draws that the tolerance needs
    costliest: Bool[Array, "cells components"]  # the components that need the most draws
    zero: Bool[Array, "cells components"]  # the components that have an estimate of 0 and no eps


def outlook(
    rule: Rule, target: Target, state: RuleState, cells: Cells, decision: Decision
) -> Outlook:
    """Apply the table in the module's docstring, after the main path's latest batch.

    `cells` are as they stood before that batch was judged.
    """
    traits, budget, batch, shape = rule.traits, target.budget, state.batch, target.eps.shape
    sizes, limit = _Sizes.of(traits, budget, batch, decision, shape), budget.max_samples.to_float()
    stop = jnp.broadcast_to(decision.stop, shape).all(-1)
    if traits.looks_anywhere:
        stop &= ~(main_draws(traits, budget, batch) < budget.told)
    needs = _needs(traits, target, batch, decision)
    least = sizes.so_far + select(stop, sizes.final, sizes.one_batch_later).to_float()
    n_needed = jnp.where(stop, least, jnp.maximum(needs.max(-1), least))

    exhausted = sizes.room < select(stop, sizes.final, sizes.following)
    if decision.obstacle:
        # Wait longer for the obstacle to clear if the budget is above the default. A smaller budget
        # does not shorten the wait, which would otherwise shrink to almost nothing.
        scale = jnp.maximum(limit / float(DEFAULT_MAX_SAMPLES), 1)
        scale *= jnp.maximum(target.chains / _USUAL_CHAINS, 1)
        exhausted |= ~stop & (sizes.so_far >= decision.obstacle.patience * scale)

    zero = (decision.centre(batch) == 0) & (target.eps == 0) & target.judged
    n_final = sizes.behind if decision.pool else sizes.final
    costliest = needs >= needs.max(-1, keepdims=True)
    found = Outlook(stop, exhausted, budget.best_effort, False, n_final, n_needed, costliest, zero)
    if not budget.best_effort:
        # rtol allows no error in an estimate of 0. Give up once any event that is rare enough to
        # have been missed so far would need more draws than the budget allows.
        rarest = jnp.maximum(target.wait_for_rare_events, _UNSEEN_EVENTS * limit * target.rtol**2)
        is_surely_zero = (zero & (target.constant | (sizes.so_far >= rarest))).any(-1)
        found = found._replace(exhausted=exhausted | (is_surely_zero & ~stop))
    else:
        has_one = has_estimate(traits, batch.t, sizes.so_far)
        if traits.final is Final.RESTART:
            found = _with_the_largest_replicates(found, sizes)
        elif traits.final is not Final.NONE:
            hopeless = _is_short_of_draws(limit, target, batch, decision, sizes)
            hopeless |= _is_short_of_time(budget, state, cells, found, sizes)
            # Leaving before the obstacle clears would end in failure, and more draws may clear it.
            if decision.obstacle:
                hopeless &= ~decision.obstacle.status.any()
            found = _with_all_that_is_left(found, sizes, hopeless, has_one)
        found = _when_time_is_up(found, sizes, budget, decision, has_one)
    n_final = jax.tree.map(lambda word: jnp.broadcast_to(word, shape[:1]), found.n_final)
    return found._replace(n_final=n_final)


def has_estimate(traits: Traits, t: Int[Array, "..."], drawn: Array) -> Bool[Array, "..."]:
    """Return whether a main path of `t` batches and `drawn` draws gives an estimate."""
    return (drawn >= 2) & (t >= traits.first_estimate)


class _Sizes(NamedTuple):
    """The numbers of draws that the budget is compared with, after the main path's latest batch."""

    so_far: Float[Array, ""]
    room: Count  # the draws left in the budget
    behind: Count  # the draws that the main path's own estimate uses
    following: Count  # the main path's next batch
    final: Count  # the final batch, if the rule stops now
    one_batch_later: Count  # the fewest draws needed to make one more batch, stop and finish

    @staticmethod
    def of(
        traits: Traits, budget: Budget, batch: Batch, decision: Decision, shape: tuple[int, ...]
    ) -> _Sizes:
        t, batches = batch.t, traits.batches
        drawn, following = main_draws(traits, budget, batch), batches.size(t + 1)
        if decision.pool:
            final, later = _NOTHING, _NOTHING
        elif decision.plan:
            final = Count.ceil(jnp.broadcast_to(decision.plan.n_final, shape).max(-1))
            later = _LEAST_FINAL
        elif traits.final is Final.RESTART:
            final, later = drawn, drawn + following
        else:
            final, later = batches.size(t), following
        behind = batches.size(t) if decision.mean is None else drawn
        if decision.behind:
            behind = drawn - batches.end(decision.behind.dropped)
        room = budget.max_samples - drawn
        if traits.looks_anywhere:
            room = select(drawn < Count.of(batches.ends[-1]), room, _NOTHING)
            return _Sizes(drawn.to_float(), room, behind, _ONE, final, _ONE)
        return _Sizes(batches.drawn(t), room, behind, following, final, following + later)


def _needs(traits: Traits, target: Target, batch: Batch, decision: Decision) -> jax.Array:
    """Forecast the total number of draws that each component of each cell needs."""
    needs = decision.n_needed
    if needs is None:
        seen = decision.pool.moments if decision.pool else batch.moments
        growth = (decision.half_width / target.tolerance(seen.mean, 0.0, seen.std)) ** 2
        needs = _extrapolate(traits, batch.t, jnp.maximum(growth, 1))
    return jnp.broadcast_to(jnp.where(jnp.isnan(needs), np.inf, needs), target.eps.shape)


def _extrapolate(traits: Traits, t: Int[Array, ""], growth: Float[Array, "..."]) -> jax.Array:
    """Forecast the total draws, if the sample behind the mean must grow by the factor `growth`.

    The forecast starts from the end of the next batch, since the rule cannot stop before that.
    """
    ends = [traits.batches.drawn(t + i) for i in (0, 1)]
    if traits.final is Final.NONE:
        return ends[1] * growth
    sizes = [traits.batches.size(t + i).to_float() for i in (0, 1)]
    # The total of the draws grows roughly as the batch size to this power.
    power = jnp.log(ends[1] / ends[0]) / jnp.log(sizes[1] / sizes[0])
    power = jnp.where(jnp.isfinite(power), jnp.maximum(power, 1), 1)
    return ends[1] * growth**power + sizes[1] * growth


def _with_the_largest_replicates(found: Outlook, sizes: _Sizes) -> Outlook:
    """Adjust a best effort for a rule whose final batch restarts the chains.

    That final batch is as long as the main path. The main path therefore ends when the budget could
    not hold one more batch and a final batch to match.
    """
    fits = ~(sizes.room < sizes.final)
    exhausted = found.exhausted | (fits & ~found.stop & (sizes.room < sizes.one_batch_later))
    return found._replace(exhausted=exhausted, has_answer=fits)


def _is_short_of_draws(
    limit: jax.Array, target: Target, batch: Batch, decision: Decision, sizes: _Sizes
) -> Bool[Array, " cells"]:
    """Return whether each cell would exceed the budget even if its variance were known exactly.

    The main path's draws do not enter the estimate, so such a cell does better to leave the main
    path and spend the rest on its final batch.
    """
    mean, std = batch.moments.mean, batch.moments.std
    oracle = (target.z * ratio(std, target.tolerance(mean, 0.0, std))) ** 2
    pilot = decision.plan.least_pilot if decision.plan else 0.0
    is_short = jnp.maximum(sizes.so_far + oracle.max(-1), pilot) > limit
    return is_short & (sizes.so_far >= LEAST_PILOT * limit)


def _is_short_of_time(
    budget: Budget, state: RuleState, cells: Cells, found: Outlook, sizes: _Sizes
) -> Bool[Array, ""]:
    """Return whether the seed's cells should leave the main path because time is too short.

    All cells leave together, since a final batch that lasts until time is up would block the rest.
    They leave only between two batches, and only once the speed of drawing has been measured. A
    cell that has left returns only if a measurement shows that it has time after all.
    """
    has_left = _is_short(cells) & state.finishing
    may_leave = has_left | (state.phase == int(Phase.BETWEEN))
    is_late = budget.time_is(Time.MEASURED) & (found.n_needed - sizes.so_far > budget.affordable)
    return (found.stop | (may_leave & is_late) | (has_left & budget.time_is(Time.UNMEASURED))).all()


def _with_all_that_is_left(
    found: Outlook, sizes: _Sizes, hopeless: Array, has_one: Array
) -> Outlook:
    """Give the rest of the budget to one final batch, for each cell that cannot succeed.

    If that batch would have fewer draws than the main path's own estimate, the cell stays on the
    main path until the budget is spent, and answers from there.
    """
    fits = ~(sizes.room < _LEAST_FINAL)
    gives_up = ~found.stop & (hopeless | (sizes.room < sizes.one_batch_later))
    exhausted = found.exhausted | (fits & gives_up)
    stays = exhausted & (sizes.room < sizes.behind) & has_one
    is_spent = stays & (sizes.room < sizes.following)
    return found._replace(
        stop=found.stop & ~stays,
        exhausted=is_spent | (exhausted & ~stays),
        has_answer=fits | stays,
        from_main_path=is_spent,
        n_final=select(is_spent, sizes.behind, select(exhausted, sizes.room, found.n_final)),
    )


def _when_time_is_up(
    found: Outlook, sizes: _Sizes, budget: Budget, decision: Decision, has_one: Array
) -> Outlook:
    """Answer from the main path if time is up.

    The status is `OK` only if the rule has stopped and needs no final batch.
    """
    is_cut = budget.time_is(Time.UP) & ~(found.stop & (decision.pool is not None))
    return found._replace(
        stop=found.stop & ~is_cut,
        exhausted=found.exhausted | is_cut,
        has_answer=jnp.where(is_cut, has_one, found.has_answer),
        from_main_path=found.from_main_path | is_cut,
        n_final=select(is_cut, sizes.behind, found.n_final),
    )


def before_closing(rule: Rule, budget: Budget, state: RuleState, cells: Cells) -> Cells:
    """Apply the time limit to the cells that are in a final batch, before `judging.close` runs.

    If time is up, a final batch that is already longer than the main path ends where it stands.
    Otherwise its cells return to `RUNNING`, so that they are judged again on the main path.
    """
    if not budget.best_effort:
        return cells
    waiting = cells.has(Status.FINISHING) & ~cells.n_final.equals(state.position)
    # A cell that left the main path early is also judged again, as it may have time after all.
    doubtful = budget.time_is(Time.UP) | (_is_short(cells) & budget.time_is(Time.MEASURED))
    status = jnp.where(waiting & doubtful, np.int32(Status.RUNNING), cells.status)
    cells = cells._replace(status=status)
    if rule.traits.compares_chains:  # An unfinished replicate cannot give an estimate.
        return cells
    main = rule.traits.batches.end(state.batch.t)
    planned = (main + cells.n_final).to_float()
    ending = cells._replace(
        status=np.int32(Status.FINISHING),
        n_final=state.position,
        n_samples=main,
        n_needed=jnp.where(jnp.isnan(cells.n_needed), planned, cells.n_needed),
        flags=cells.flags | Flag.SHORT.bits(np.True_),
    )
    is_due = budget.time_is(Time.UP) & state.finishing & (main < state.position)
    return select(is_due & cells.has(Status.RUNNING), ending, cells)


def after_judging(
    rule: Rule, budget: Budget, state: RuleState, was_open: Bool[Array, " cells"], cells: Cells
) -> Cells:
    """Give the status `MAX_TIME` to the cells that have just fallen short because time is up.

    Their `n_samples` then counts every draw made, including those of an unfinished batch.
    """
    if not budget.best_effort:
        return cells
    ended = cells._replace(status=np.int32(Status.MAX_TIME), n_samples=state.drawn(rule))
    return select(budget.time_is(Time.UP) & was_open & cells.has(Status.MAX_SAMPLES), ended, cells)


def reopen(
    traits: Traits,
    old: Budget,
    new: Budget,
    cells: Cells,
    seeds: Int[Array, " held"],
    t: Int[Array, " held"],
    *,
    keeps_draws: bool,
) -> Bool[Array, " held"]:
    """Reopen the cells whose outcome a new budget may change, in place and on the host.

    `seeds` are the seeds whose states were saved, and `t` counts the batches of their main paths.
    Return whether each can continue from its saved state and still end as a fresh run with the new
    budget would. With `keeps_draws`, or with a smaller budget, a seed may continue even where
    `best_effort` would have made a fresh run end differently.
    """
    can_go_on, limits = np.ones(len(seeds), bool), [x.max_samples.to_numpy() for x in (old, new)]
    if limits[0] == limits[1] and old.best_effort == new.best_effort:
        return can_go_on
    exhausted = cells.has(Status.MAX_SAMPLES) | Flag.SHORT.of(cells.flags[..., 0])
    exhausted |= np.isin(cells.status, OBSTACLES)
    can_go_on &= ~(exhausted[seeds] & (cells.tau[seeds] < t[:, None])).any(-1)
    # A cell that has planned its final batch must plan again if that no longer fits.
    planned = (cells.n_samples + cells.n_final).to_numpy()
    exhausted |= cells.has(Status.FINISHING) & (planned > limits[1])

    if not (keeps_draws or limits[1] < limits[0]):
        # A fresh best effort would have left the main path sooner.
        if new.best_effort and not old.best_effort:
            can_go_on &= ~exhausted[seeds].any(-1)
        if old.best_effort and traits.final is not Final.NONE:
            # A main path that took the whole budget may have gone past the batch at which the rule
            # stopped, and a fresh run with a larger budget would stop there.
            stayed = cells.n_samples.to_numpy() == np.array(traits.batches.ends)[cells.tau]
            can_go_on &= ~(stayed & cells.has(Status.MAX_SAMPLES))[seeds].any(-1)
    cells.status[exhausted] = Status.RUNNING
    return can_go_on


def is_spent(budget: Budget, paused: Callable[[], Cells]) -> bool:
    """Return whether a resumed best effort has already spent its budget, and must end at once."""
    if not budget.best_effort:
        return False
    cells = paused()
    return bool((cells.open & (cells.n_samples.to_numpy() >= budget.max_samples.to_numpy())).any())


def _is_short(cells: Cells) -> Bool[Array, " cells"]:
    return Flag.SHORT.of(cells.flags[:, 0])
