"""The state of an `AskTell` run, and its conversion to and from a checkpoint.

The rule decides when to stop from a series of batches, the *main path*. Some rules then take the
estimate from a separate *final batch*. A told draw is *unread* until the loop has added it to one
of these batches.
"""

from __future__ import annotations

import dataclasses
import json
from typing import NamedTuple

import jax
import numpy as np

from mdjax._ask_tell import steps
from mdjax._ask_tell.reader import Form
from mdjax._ask_tell.steps import Draws
from mdjax._base.count import Count
from mdjax._base.settings import own_settings
from mdjax._base.trees import repeat, take
from mdjax._diagnostics.flags import Flag, with_its_diagnostic
from mdjax._diagnostics.repeats import Repeats
from mdjax._loop.budget import Budget, Time, is_spent
from mdjax._loop.judging import small_sample_factor
from mdjax._loop.loop import Tile
from mdjax._loop.so_far import ended, with_estimates
from mdjax._loop.state import Cells, RuleState
from mdjax._run.job import Job
from mdjax._status import Status
from mdjax._store.continuation import carry_over
from mdjax._store.identity import check_compatible
from mdjax._store.record import Record, Resumable, SavedRun, Told
from mdjax._store.schema import TOLD, named_arrays
from mdjax.rules._protocol import Final

# The latest batch's draws are kept only if they have at most this many numbers, because every
# `tell` writes them to the checkpoint again.
_LARGEST_BATCH = 2**20


def stored_form(earlier: SavedRun) -> Form:
    columns = json.loads(_stored_part(earlier).columns.item())
    return Form(earlier.record.settings.draw, {tuple(path): tuple(x) for path, x in columns})


def _stored_part(earlier: SavedRun) -> Told:
    like = Told(0, 0, 0, Repeats(0, 0, 0, 0), 0)
    leaves = [earlier.resumable.states[name][0] for name in named_arrays(like, TOLD)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _under(job: Job, budget: Budget) -> Job:
    return dataclasses.replace(job, target=job.target._replace(budget=budget))


class ToldRun(NamedTuple):
    """An immutable snapshot of everything that `AskTell` has been told."""

    job: Job
    form: Form
    tile: Tile
    repeats: Repeats
    told: int
    # The draws of the latest batch, if they are few enough to keep. A run that is continued under
    # another budget may want a different batch at this point, and then reads them again.
    batch: Draws
    # Draws told after the rule had stopped. A run with a tighter tolerance can use them.
    unread: Draws

    @staticmethod
    def start(job: Job, form: Form) -> ToldRun:
        size = form.layout.size
        repeats = Repeats.empty(size, job.settings.chains)
        nothing = np.zeros((0, size))
        return ToldRun(job, form, steps.first_tile(job), repeats, 0, nothing, nothing)

    def as_asked_in(self, other: ToldRun) -> ToldRun:
        """Return this run with `other`'s form, and with tolerances and bounds that match it."""
        return self._replace(job=_under(other.job, self.job.target.budget), form=other.form)

    @property
    def left(self) -> int:
        """The number of draws until the current batch ends, or the budget if that is sooner."""
        rule_state, cells, batches = self._rule_state, self.tile.cells, self.job.rule.traits.batches
        if not cells.open.any():
            return 0
        following = batches.size(int(rule_state.batch.t) + 1)
        length = cells.n_final if rule_state.finishing else following
        left = (length.to_numpy() - rule_state.position.to_numpy()).item()
        return min(left, self.job.settings.max_samples - self.told)

    @property
    def more_needed(self) -> float:
        """About how many more draws the tolerance needs, or NaN if there is no forecast."""
        return max(self._paused().n_needed.item() - self.told, self.left) if self.told else np.nan

    def after(self, draws: Draws) -> ToldRun:
        """Return the run after it has been told these draws."""
        run = self._replace(repeats=self.repeats.after(draws), told=self.told + len(draws))
        # Such a rule uses every draw, so reopen the run even if it had stopped.
        if self.job.rule.traits.looks_anywhere:
            status = np.full_like(self.tile.cells.status, Status.RUNNING)
            run = run._replace(tile=run.tile._replace(cells=run.tile.cells._replace(status=status)))
        return run._reading(draws)

    def record(self) -> Record:
        """Return the record for a `Result`. An unfinished run's holds the estimate so far."""
        cells = self._paused()
        if cells.open.all() and not self.left:
            cells = self._as_a_best_effort(cells)
        if cells.shown.all():
            found = self.repeats.found(self.job.settings.components)
            flags = (found * with_its_diagnostic(Flag.REPEATED)).astype(np.int32)
            cells = cells._replace(flags=cells.flags | flags)
        return self._record(cells)

    def stored(self) -> SavedRun:
        columns = json.dumps([*self.form.columns.items()])
        own = Told(self.told, columns, self.batch, self.repeats, self.unread)
        states = named_arrays(self.tile.state) | named_arrays(repeat(own, 1), TOLD)
        record = self._record(self.tile.cells) if self.left else self.record()
        return SavedRun(record, (Resumable(self.job.identity(), np.zeros(1, np.int64), states),))

    def continuing(self, earlier: SavedRun, *, same_tolerances: bool) -> ToldRun:
        """Return this new run, advanced to the point that an earlier run had reached."""
        job, blank = self.job, self.tile
        new = self._record(jax.tree.map(np.array, blank.cells))
        check_compatible(
            earlier, new, job.identity(), None, job.identity, same_grid=same_tolerances
        )
        seeds, state = carry_over(earlier, new, job.rule, take(blank.state, 0), keeps_draws=True)
        assert len(seeds), "With one cell, a seed can always go on."
        own, tile = _stored_part(earlier), Tile.of(job.rule, blank.origin, new.cells, state)
        run = self._replace(tile=tile, repeats=own.repeats, told=int(own.draws))
        run = run._replace(batch=own.batch, unread=own.unread)
        if not is_spent(job.target.budget, run._paused):
            return run._judged_again()._reading(own.unread[:0])
        tile, _ = steps.read(job, run.tile, run.batch[:0], Time.UP)
        # The first batch is incomplete, so `record` will supply the estimate.
        if not tile.cells.shown.all():
            return run
        tile = tile._replace(cells=ended(tile.cells, Status.MAX_SAMPLES))
        return run._replace(tile=tile)

    def _judged_again(self) -> ToldRun:
        """Let the rule decide again, under the tolerance and the budget of the continued run.

        If the rule abandons the latest batch, its draws become unread again, provided that they
        were kept.
        """
        judged = self._judged()
        given_up = self._counted - judged._counted
        if not given_up:
            return judged
        if len(self.batch) == given_up:
            unread = np.concatenate([self.batch, self.unread])
            return judged._replace(batch=self.batch[:0], unread=unread)

        # The abandoned draws were too many to keep, so they cannot be read again. If a best effort
        # would still miss its tolerance, it extends its final batch rather than lose them.
        judged, cells = judged._replace(batch=self.batch[:0])._judged(), self.tile.cells
        is_enough = judged.tile.cells.n_needed <= judged.job.target.budget.max_samples.to_numpy()
        if is_enough.all() or not (self.job.settings.best_effort and self._rule_state.finishing):
            return judged
        main = self.job.rule.traits.batches.ends[int(self._rule_state.batch.t)]
        going_on = cells._replace(
            status=np.full_like(cells.status, Status.FINISHING),
            n_samples=Count.of([[main]]),
            n_final=Count.of([[self.job.settings.max_samples - self.told + given_up]]),
            flags=np.full_like(cells.flags, 1 << Flag.SHORT),
        )
        return self._replace(tile=self.tile._replace(cells=going_on))._judged()

    def _judged(self) -> ToldRun:
        """Return the run after one turn of the loop that reads no draws.

        Draws that the loop has abandoned still count against the budget.
        """
        settings = self.job.settings
        most = settings.max_samples - (self.told - self._counted - len(self.unread))
        job = _under(self.job, Budget.of(max(most, self._counted), settings.best_effort))
        return self._replace(job=job, tile=steps.read(job, self.tile, self.batch[:0])[0])

    def _reading(self, draws: Draws) -> ToldRun:
        """Return the run after the loop has read what it wants of the unread draws, then these."""
        draws = np.concatenate([self.unread, draws]) if len(self.unread) else draws
        tile, unread = steps.read(self.job, self.tile, draws)
        read, batch = draws[: len(draws) - len(unread)], draws[:0]
        size = tile.state.rule_state.position.to_numpy().item()
        has_final = self.job.rule.traits.final is not Final.NONE
        if has_final and 0 < size * draws.shape[1] <= _LARGEST_BATCH:
            batch = np.concatenate([self.batch, read[-size:]])[-size:]
        return self._replace(tile=tile, batch=batch, unread=np.array(unread))

    def _as_a_best_effort(self, paused: Cells) -> Cells:
        """Close a run whose budget ended inside the first batch, before the rule saw any draws."""
        moments, target = self._rule_state.moments, self.job.target
        with own_settings(), jax.enable_x64(True):
            normal = target.z * moments.std / np.sqrt(moments.n)
            width = np.asarray(normal * small_sample_factor(moments, target))
        return paused._replace(
            status=np.full_like(paused.status, Status.MAX_SAMPLES),
            half_width=np.fmax(width, paused.half_width),
            flags=np.full_like(paused.flags, 1 << Flag.SHORT),
        )

    @property
    def _rule_state(self) -> RuleState:
        return take(self.tile.state.rule_state, 0)

    @property
    def _counted(self) -> int:
        return steps.counted(self.job, self.tile)

    def _paused(self) -> Cells:
        job, tile = self.job, self.tile
        return with_estimates(job.rule, job.target.delta, tile.state.rule_state, tile.cells)

    def _record(self, cells: Cells) -> Record:
        return self.job.record_at_a_point(cells, take(self.tile.state, 0))
