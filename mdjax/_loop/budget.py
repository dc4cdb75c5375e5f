"""What a budget of draws or of time does to each cell.

After a batch of the main path, the first row that applies to a cell decides where it goes:

| when | with no best effort | with one |
|---|---|---|
| time is up | the host ends it | it answers from the longer of its two passes |
| the rule stops, and the final batch fits | the final batch | the same |
| the rule goes on, the next batch fits, and it may yet succeed | the next batch | the same |
| the rule has no final batch | `MAX_SAMPLES` | it answers from the main path |
| more is left than the main path's estimate rests on | `MAX_SAMPLES` | a final batch of the rest |
| the next batch fits | `MAX_SAMPLES` | the next batch |
| otherwise | `MAX_SAMPLES` | it answers from the main path |

Only a best effort doubts that it may yet succeed, since the other kind has nothing to gain by that.
A cell that a budget has ended is judged again when a run is continued under another.

For a rule that looks anywhere, a batch fits if one draw of it does. Such a rule also looks where
the told draws end, and does not stop before that.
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
LEAST_PILOT = 1 / 16  # of the draws or time, before a best effort believes that it cannot succeed
_LEAST_FINAL = Count.of(2)  # A half-width needs a variance.
_USUAL_CHAINS = 64  # More get more patience, in proportion.
_UNSEEN_EVENTS = 4.0  # times z²: more than a run can expect, and yet see none
_NOTHING, _ONE = Count.of(0), Count.of(1)


class Time(enum.IntEnum):
    """What the host's clock says. Compiled code cannot read one, so it is told between slices."""

    UNLIMITED = 0
    UNMEASURED = 1  # There is a limit, but the speed of drawing is not yet known.
    MEASURED = 2
    UP = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    """What a run may spend. Only a best effort acts on the time, so only its code reads that."""

    max_samples: Count
    told: Count  # the draws that `AskTell` has in hand. A sampler has none.
    time: Int[Array, ""]  # a `Time`
    affordable: Float[Array, ""]  # the draws that the time left allows, once that is `MEASURED`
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
    """Whether no more draws than these can be had, for good or for now."""
    return drawn.equals(budget.max_samples) | drawn.equals(budget.told)


def main_draws(traits: Traits, budget: Budget, batch: Batch) -> Count:
    """The draws of the main path up to the end of this batch, which may have been cut short."""
    end = traits.batches.end(batch.t)
    if not traits.looks_anywhere:
        return end
    last = select(budget.told > _NOTHING, budget.told, budget.max_samples)
    is_cut = batch.moments.n[0] < traits.batches.size(batch.t).to_float()
    return select(is_cut & (last < end), last, end)


def cut_to_fit(traits: Traits, budget: Budget, drawn: Count, left: Count) -> Count:
    """The draws that are `left` of a batch, or as many of them as the rule can use."""
    room = budget.max_samples - drawn
    return select(room < left, room, left) if traits.looks_anywhere else left


class Outlook(NamedTuple):
    """What the budget makes of a rule's decision, for each cell."""

    stop: Bool[Array, " cells"]  # The rule is content.
    exhausted: Bool[Array, " cells"]  # The budget ends the main path here.
    has_answer: Number  # If it is exhausted, an estimate is still wanted and can be had.
    from_main_path: Number  # That estimate is the main path's, though the rule has a final batch.
    n_final: Count  # the draws behind the estimate
    n_needed: Float[Array, " cells"]  # in all, as far as can be told
    costliest: Bool[Array, "cells components"]  # the components that need the most
    zero: Bool[Array, "cells components"]  # those whose estimate is 0, and which have only rtol


def outlook(
    rule: Rule, target: Target, state: RuleState, cells: Cells, decision: Decision
) -> Outlook:
    """Apply the table above, after the state's latest batch. `cells` are as they stood before."""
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
        # Only a budget above the default buys more patience, or a small one would have none.
        scale = jnp.maximum(limit / float(DEFAULT_MAX_SAMPLES), 1)
        scale *= jnp.maximum(target.chains / _USUAL_CHAINS, 1)
        exhausted |= ~stop & (sizes.so_far >= decision.obstacle.patience * scale)

    zero = (decision.centre(batch) == 0) & (target.eps == 0) & target.judged
    n_final = sizes.behind if decision.pool else sizes.final
    costliest = needs >= needs.max(-1, keepdims=True)
    found = Outlook(stop, exhausted, budget.best_effort, False, n_final, n_needed, costliest, zero)
    if not budget.best_effort:
        # An event that is rare enough to have been missed so far would need more than the budget.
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
            if decision.obstacle:  # Leaving now would end in a failure, which more draws may avert.
                hopeless &= ~decision.obstacle.status.any()
            found = _with_all_that_is_left(found, sizes, hopeless, has_one)
        found = _when_time_is_up(found, sizes, budget, decision, has_one)
    n_final = jax.tree.map(lambda word: jnp.broadcast_to(word, shape[:1]), found.n_final)
    return found._replace(n_final=n_final)


def has_estimate(traits: Traits, t: Int[Array, "..."], drawn: Array) -> Bool[Array, "..."]:
    """Whether a main path of `t` batches has one."""
    return (drawn >= 2) & (t >= traits.first_estimate)


class _Sizes(NamedTuple):
    """Numbers of draws, after the latest batch of the main path."""

    so_far: Float[Array, ""]
    room: Count  # that is left in the budget
    behind: Count  # the main path's own estimate
    following: Count  # the main path's next batch
    final: Count  # the final batch, if the rule stops now
    one_batch_later: Count  # the least that it takes to go on, and then to stop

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
    """All the draws that each component of each cell is foreseen to need."""
    needs = decision.n_needed
    if needs is None:
        seen = decision.pool.moments if decision.pool else batch.moments
        growth = (decision.half_width / target.tolerance(seen.mean, 0.0, seen.std)) ** 2
        needs = _extrapolate(traits, batch.t, jnp.maximum(growth, 1))
    return jnp.broadcast_to(jnp.where(jnp.isnan(needs), np.inf, needs), target.eps.shape)


def _extrapolate(traits: Traits, t: Int[Array, ""], growth: Float[Array, "..."]) -> jax.Array:
    """All draws, if the batch behind the mean must grow by this factor, to the next batch's end."""
    ends = [traits.batches.drawn(t + i) for i in (0, 1)]
    if traits.final is Final.NONE:
        return ends[1] * growth
    sizes = [traits.batches.size(t + i).to_float() for i in (0, 1)]
    power = jnp.log(ends[1] / ends[0]) / jnp.log(sizes[1] / sizes[0])  # m(t) ~ |M(t)| ** power
    power = jnp.where(jnp.isfinite(power), jnp.maximum(power, 1), 1)
    return ends[1] * growth**power + sizes[1] * growth


def _with_the_largest_replicates(found: Outlook, sizes: _Sizes) -> Outlook:
    """Their final batch is as large as the main path, so that ends when it could not double."""
    fits = ~(sizes.room < sizes.final)
    exhausted = found.exhausted | (fits & ~found.stop & (sizes.room < sizes.one_batch_later))
    return found._replace(exhausted=exhausted, has_answer=fits)


def _is_short_of_draws(
    limit: jax.Array, target: Target, batch: Batch, decision: Decision, sizes: _Sizes
) -> Bool[Array, " cells"]:
    """The main path is no part of the mean, so it ends once even an oracle would fall short."""
    mean, std = batch.moments.mean, batch.moments.std
    oracle = (target.z * ratio(std, target.tolerance(mean, 0.0, std))) ** 2
    pilot = decision.plan.least_pilot if decision.plan else 0.0
    is_short = jnp.maximum(sizes.so_far + oracle.max(-1), pilot) > limit
    return is_short & (sizes.so_far >= LEAST_PILOT * limit)


def _is_short_of_time(
    budget: Budget, state: RuleState, cells: Cells, found: Outlook, sizes: _Sizes
) -> Bool[Array, ""]:
    """All cells leave together, since a final batch that lasts until time is up blocks the rest.

    They leave only between two batches, and only once the speed of drawing has been measured. One
    that has left stays away until a measurement says that it may return.
    """
    has_left = _is_short(cells) & state.finishing
    may_leave = has_left | (state.phase == int(Phase.BETWEEN))
    is_late = budget.time_is(Time.MEASURED) & (found.n_needed - sizes.so_far > budget.affordable)
    return (found.stop | (may_leave & is_late) | (has_left & budget.time_is(Time.UNMEASURED))).all()


def _with_all_that_is_left(
    found: Outlook, sizes: _Sizes, hopeless: Array, has_one: Array
) -> Outlook:
    """Give it to one final batch, unless that would be shorter than the main path's estimate."""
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
    """The main path answers. Its answer is `OK` only if the rule is content with that one."""
    is_cut = budget.time_is(Time.UP) & ~(found.stop & (decision.pool is not None))
    return found._replace(
        stop=found.stop & ~is_cut,
        exhausted=found.exhausted | is_cut,
        has_answer=jnp.where(is_cut, has_one, found.has_answer),
        from_main_path=found.from_main_path | is_cut,
        n_final=select(is_cut, sizes.behind, found.n_final),
    )


def before_closing(rule: Rule, budget: Budget, state: RuleState, cells: Cells) -> Cells:
    """What the clock does to the cells that wait for a final batch, before any of them closes."""
    if not budget.best_effort:
        return cells
    waiting = cells.has(Status.FINISHING) & ~cells.n_final.equals(state.position)
    # A cell that left its main path early may find that it has time after all.
    doubtful = budget.time_is(Time.UP) | (_is_short(cells) & budget.time_is(Time.MEASURED))
    status = jnp.where(waiting & doubtful, np.int32(Status.RUNNING), cells.status)
    cells = cells._replace(status=status)
    if rule.traits.compares_chains:  # Part of a replicate is no replicate.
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
    """The cells that fell short because time is up say so, and count all that they drew."""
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
    """Reopen, in place and on the host, the cells whose outcome a new budget may change.

    Return whether each of these seeds, whose main path has `t` batches, can go on from there and
    still end as a direct run would. A run that `keeps_draws` goes on even if it then would not.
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
        if new.best_effort and not old.best_effort:  # It would have left the main path sooner.
            can_go_on &= ~exhausted[seeds].any(-1)
        if old.best_effort and traits.final is not Final.NONE:
            # A main path that took the whole budget may have gone past the rule's own stop.
            stayed = cells.n_samples.to_numpy() == np.array(traits.batches.ends)[cells.tau]
            can_go_on &= ~(stayed & cells.has(Status.MAX_SAMPLES))[seeds].any(-1)
    cells.status[exhausted] = Status.RUNNING
    return can_go_on


def is_spent(budget: Budget, paused: Callable[[], Cells]) -> bool:
    """Whether a best effort that is continued must close at once, on the draws already made."""
    if not budget.best_effort:
        return False
    cells = paused()
    return bool((cells.open & (cells.n_samples.to_numpy() >= budget.max_samples.to_numpy())).any())


def _is_short(cells: Cells) -> Bool[Array, " cells"]:
    return Flag.SHORT.of(cells.flags[:, 0])
