"""All that `AskTell` has been told so far, and how a checkpoint holds it."""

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
from mdjax._base.trees import repeat, take
from mdjax._diagnostics.flags import Flag, with_its_diagnostic
from mdjax._diagnostics.repeats import Repeats
from mdjax._loop.budget import Budget, Time, is_spent
from mdjax._loop.loop import Tile
from mdjax._loop.so_far import draws_made, ended, with_estimates
from mdjax._loop.state import Cells, RuleState
from mdjax._run.job import Job
from mdjax._status import Status
from mdjax._store.continuation import carry_over
from mdjax._store.identity import check_compatible
from mdjax._store.record import Record, Resumable, SavedRun, Told
from mdjax._store.schema import TOLD, named_arrays
from mdjax.rules._protocol import Final

_LARGEST_BATCH = 2**20  # numbers. Each `tell` saves them all again.


def stored_form(earlier: SavedRun) -> Form:
    columns = json.loads(_stored_part(earlier).columns.item())
    return Form(earlier.record.settings.draw, {tuple(path): tuple(x) for path, x in columns})


def _stored_part(earlier: SavedRun) -> Told:
    like = Told(0, 0, 0, Repeats(0, 0, 0, 0))
    leaves = [earlier.resumable.states[name][0] for name in named_arrays(like, TOLD)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _under(job: Job, budget: Budget) -> Job:
    return dataclasses.replace(job, target=job.target._replace(budget=budget))


class ToldRun(NamedTuple):
    job: Job
    form: Form
    tile: Tile
    repeats: Repeats
    told: int
    # The draws of the latest batch, if they are few enough to keep. Under another budget the rule
    # may want another kind of batch there, and they are then read again as part of that.
    batch: Draws

    @staticmethod
    def start(job: Job, form: Form) -> ToldRun:
        size = form.layout.size
        repeats = Repeats.empty(size, job.settings.chains)
        return ToldRun(job, form, steps.first_tile(job), repeats, 0, np.zeros((0, size)))

    def as_asked_in(self, other: ToldRun) -> ToldRun:
        """With that run's form, and with the tolerances and bounds that go with its names."""
        return self._replace(job=_under(other.job, self.job.target.budget), form=other.form)

    @property
    def left(self) -> int:
        """Draws to the end of the batch that is under way."""
        rule_state, cells, batches = self._rule_state, self.tile.cells, self.job.rule.traits.batches
        if not cells.open.any():
            return 0
        following = batches.size(int(rule_state.batch.t) + 1)
        length = cells.n_final if rule_state.finishing else following
        return (length.to_numpy() - rule_state.position.to_numpy()).item()

    def after(self, draws: Draws) -> ToldRun:
        run = self._replace(repeats=self.repeats.after(draws), told=self.told + len(draws))
        return run._reading(draws)

    def record(self) -> Record:
        """With the estimate so far, if it is unfinished."""
        cells = self._paused()
        if cells.shown.all():
            found = self.repeats.found(self.job.settings.components)
            flags = (found * with_its_diagnostic(Flag.REPEATED)).astype(np.int32)
            cells = cells._replace(flags=cells.flags | flags)
        return self._record(cells)

    def stored(self) -> SavedRun:
        own = Told(self.told, json.dumps([*self.form.columns.items()]), self.batch, self.repeats)
        states = named_arrays(self.tile.state) | named_arrays(repeat(own, 1), TOLD)
        record = self._record(self.tile.cells) if self.left else self.record()
        return SavedRun(record, (Resumable(self.job.identity(), np.zeros(1, np.int64), states),))

    def continuing(self, earlier: SavedRun) -> ToldRun:
        """From its start, to where an earlier run had got."""
        job, blank = self.job, self.tile
        new = self._record(jax.tree.map(np.array, blank.cells))
        check_compatible(earlier, new, job.identity(), None, job.identity, same_grid=True)
        seeds, state = carry_over(earlier, new, job.rule, take(blank.state, 0), keeps_draws=True)
        assert len(seeds), "With one cell, a seed can always go on."
        own, tile = _stored_part(earlier), Tile.of(job.rule, blank.origin, new.cells, state)
        run = self._replace(tile=tile, repeats=own.repeats, told=int(own.draws), batch=own.batch)
        if not is_spent(job.target.budget, run._paused):
            return run._under_its_new_budget()
        tile = steps.read(job, run.tile, run.batch[:0], Time.UP)
        return run._replace(tile=tile._replace(cells=ended(tile.cells, Status.MAX_SAMPLES)))

    def _under_its_new_budget(self) -> ToldRun:
        """Judged again. If the rule then gives up the latest batch, its draws are not lost."""
        judged = self._judged()
        given_up = self._counted - judged._counted
        if not given_up:
            return judged
        if len(self.batch) == given_up:
            return judged._replace(batch=self.batch[:0])._reading(self.batch)

        # They were too many to keep. A best effort that is still short goes on with its batch.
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
        """After a turn that reads nothing. Draws that the loop has given up still cost budget."""
        settings = self.job.settings
        most = settings.max_samples - (self.told - self._counted)
        job = _under(self.job, Budget.of(max(most, self._counted), settings.best_effort))
        return self._replace(job=job, tile=steps.read(job, self.tile, self.batch[:0]))

    def _reading(self, draws: Draws) -> ToldRun:
        run = self._replace(tile=steps.read(self.job, self.tile, draws))
        size = run._rule_state.position.to_numpy().item()
        has_final = run.job.rule.traits.final is not Final.NONE
        may_change = has_final and not run.tile.cells.has(Status.OK).all()
        batch = draws[:0]
        if may_change and 0 < size * draws.shape[1] <= _LARGEST_BATCH:
            batch = np.concatenate([self.batch, draws[-size:]])[-size:]
        return run._replace(batch=batch)

    @property
    def _rule_state(self) -> RuleState:
        return take(self.tile.state.rule_state, 0)

    @property
    def _counted(self) -> int:
        """The told draws that the loop holds."""
        rule_state = self.tile.state.rule_state
        place = rule_state.batch.t, rule_state.phase, rule_state.position
        return np.add(*draws_made(self.job.rule, *place)).item()

    def _paused(self) -> Cells:
        job, tile = self.job, self.tile
        return with_estimates(job.rule, job.target.delta, tile.state.rule_state, tile.cells)

    def _record(self, cells: Cells) -> Record:
        return self.job.record_at_a_point(cells, take(self.tile.state, 0))
