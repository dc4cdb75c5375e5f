"""A call whose arguments have been checked: its request, its models and a seed's initial state."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.axes import Axis, shape_of
from mdjax._base.count import Count
from mdjax._base.trees import is_traced, put, repeat, take
from mdjax._compiler.tracing.models import TracedModel
from mdjax._loop import keys
from mdjax._loop.budget import Budget
from mdjax._loop.draws.chains import Sampler
from mdjax._loop.kept import Kept
from mdjax._loop.state import Cells, Intervals, RuleState, SeedBlocks, SeedState
from mdjax._status import Status
from mdjax._store.record import Grid, Identity, Record, Settings
from mdjax._store.schema import hash_of
from mdjax.rules._protocol import Final, Rule, Target, UserCode


class PointModel(NamedTuple):
    """The model at one value of a sweep's `params`, or the only model of any other call."""

    model: TracedModel
    sampler: Sampler


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """Everything that is needed to run a call.

    An estimate is treated as a sweep of one seed and one (eps, delta) cell, which also records its
    history and the model's state.
    """

    rule: Rule  # the rule after `Rule.bind` has fitted it to this call
    user_code: UserCode
    settings: Settings  # `settings` and `grid` are the request as a result stores it.
    grid: Grid
    target: Target  # the same request, as compiled code reads it
    cells: Cells  # the cells of a seed that has drawn nothing
    rule_state: RuleState  # the rule's state for such a seed
    # `with_models` fills in the fields below. `AskTell` has no model, and leaves them empty.
    axes: tuple[Axis, ...] = ()
    points: tuple[PointModel, ...] = ()
    # Each point's flat index in the grid of `axes`. A point is missing if time ran out before its
    # model was traced.
    positions: tuple[int, ...] = ()
    key: Any = None
    key_data: Any = None

    @staticmethod
    def of(rule: Rule, code: UserCode, settings: Settings, grid: Grid, *, history: int) -> Job:
        """Return a job without models, whose seeds each record `history` batches."""
        cells, components, chains = math.prod(grid.shape), settings.components, settings.chains
        budget = Budget.of(settings.max_samples, settings.best_effort)
        target = grid.target(settings.unjudged, chains, code.numbers, budget)
        has_mixing = rule.traits.compares_chains and rule.traits.final is Final.NONE
        state = RuleState.start(rule, cells, components, history=history, chains=chains)
        if settings.n_seeds is None:
            state = state._replace(intervals=Intervals.empty(rule, history, components))
        if settings.keep_draws:
            state = state._replace(kept=Kept.empty(settings.keep_draws, chains, settings.draw.size))
        blank = Cells.start(cells, components, mixing=has_mixing)
        return Job(rule, code, settings, grid, target, blank, state)

    def with_models(
        self, models: dict[int, TracedModel], axes: tuple[Axis, ...], key: jax.Array
    ) -> Job:
        """Return the job with its models, which are keyed by flat index in the grid of `axes`."""
        code, data = next(iter(models.values())).code, jax.random.key_data(key)
        offered = {
            "conditional": code.has_conditional and not self.rule.traits.extra.size,
            "theoretical": code.theory is not None,
        }
        settings = dataclasses.replace(
            self.settings,
            key_type=str(jax.random.key_impl(key)),
            state=code.state if self.is_single else None,
            variances=tuple(name for name, present in offered.items() if present),
        )
        # Equal samplers become one object, so that its `stages` are computed only once.
        samplers: dict[Sampler, Sampler] = {}
        points = tuple(
            PointModel(model, samplers.setdefault(sampler := self._sampler(model), sampler))
            for model in models.values()
        )
        return dataclasses.replace(
            self,
            settings=settings,
            axes=axes,
            points=points,
            positions=tuple(models),
            key=key,
            # Copy the key's data, because the caller may donate its buffer.
            key_data=data if is_traced(data) else np.array(data),
        )

    @property
    def is_single(self) -> bool:
        return self.settings.n_seeds is None

    @property
    def n_seeds(self) -> int:
        return self.settings.n_seeds or 1

    def is_under_a_trace(self) -> bool:
        # Inside jit even a constant becomes a tracer, though every argument may be concrete.
        constant = jax.lax.stop_gradient(np.float32(0))
        models = [(model.parameters, model.init) for model, _ in self.points]
        return is_traced((constant, self.key, self.target, models))

    def identity(self, model: TracedModel | None = None) -> Identity:
        return Identity.of(hash_of(self.rule), self.user_code, model)

    def blank_state(self, point: PointModel) -> SeedState:
        """Return the state of a seed that has drawn nothing."""
        sampler, rewinds = point.sampler, self.rule.traits.final in (Final.REWIND, Final.RESTART)
        return SeedState(
            self.rule_state,
            sampler.blank_chains(point.model.init, rewinds=rewinds),
            SeedBlocks.empty(sampler.blocks) if sampler.watched else None,
        )

    def origins(self) -> Count:
        """Return where each seed's keys begin."""
        if self.is_single:
            return keys.origins(self.key_data[None])
        return keys.origins(keys.seed_key_data(self.key, self.n_seeds))

    def record_at_a_point(self, cells: Cells, seed: SeedState | None = None) -> Record:
        """Return one point's record, from its cells and, for an estimate, its seed's state."""
        state = seed.chains.current.state if seed else []
        return Record(
            settings=self.settings,
            key=self.key_data,
            grid=self.grid,
            cells=cells,
            history=seed.rule_state.history if seed else None,
            intervals=seed.rule_state.intervals if seed else None,
            state=take(state, 0) if self.settings.chains == 1 else state,
            kept=seed.rule_state.kept if seed else None,
        )

    def record(self, cells: Cells, seed: SeedState | None) -> Record:
        """Return the record of the whole call, from cells that have an axis of points in front."""
        if not self.axes:
            return self.record_at_a_point(take(cells, 0), seed)
        size = math.prod(shape_of(self.axes))
        if size > len(self.points):
            given, cells = cells, repeat(repeat(self.cells, self.n_seeds), size)
            cells.status[:] = Status.MAX_TIME
            put(cells, [*self.positions], given)
        shared = repeat(self.record_at_a_point(take(cells, np.s_[0, :0])), size)
        return shared.with_cells(cells).over(self.axes)

    def _sampler(self, model: TracedModel) -> Sampler:
        rule, reading, kept = self.rule, model.reading, self.rule_state.kept
        is_read = self.is_single or "conditional_variance" in rule.traits.needs
        return Sampler(
            model.code,
            self.settings.chains,
            conditional=model.code.has_conditional and not rule.traits.extra.size and is_read,
            by_chain=rule.traits.compares_chains,
            extra=rule.traits.extra,
            restarts=rule.traits.final is Final.RESTART,
            may_be_a_chain=reading.remembers and reading.meaning != "points",
            fixed=reading.fixed,
            slots=kept.table.shape[1] if kept else 0,
        )
