"""A checked call: what it asks, the models that draw for it, and a blank seed to start from."""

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
    """One of a sweep's params, or the only model of any other call."""

    model: TracedModel
    sampler: Sampler


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """An estimate is a sweep of one seed and one cell, which also keeps its history and state."""

    rule: Rule  # bound to this call
    user_code: UserCode
    settings: Settings  # This and the grid are the request as a result remembers it,
    grid: Grid
    target: Target  # and this is the request as compiled code reads it.
    cells: Cells  # of a blank seed
    rule_state: RuleState  # likewise
    # `with_models` fills these in. Told draws have none.
    axes: tuple[Axis, ...] = ()
    points: tuple[PointModel, ...] = ()
    positions: tuple[int, ...] = ()  # of those in the grid of the axes. Any others ran out of time.
    key: Any = None
    key_data: Any = None

    @staticmethod
    def of(rule: Rule, code: UserCode, settings: Settings, grid: Grid, *, history: int) -> Job:
        """Its seeds remember so many batches of `history`."""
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
        """`models` go by their position in the grid of the axes."""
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
        samplers: dict[Sampler, Sampler] = {}  # Equal ones become one, which is staged only once.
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
            key_data=data if is_traced(data) else np.array(data),  # The caller may donate theirs.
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
        """From all its seeds' cells and, for a single estimate, the state of its one seed."""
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
        """Likewise, from cells that lead with an axis of points."""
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
