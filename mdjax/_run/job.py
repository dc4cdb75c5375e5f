"""A checked call: what it asks, the models that draw for it, and a blank seed to start from."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.axes import Axis, shape_of
from mdjax._base.count import Count
from mdjax._base.layout import Layout
from mdjax._base.trees import is_traced, put, repeat, take
from mdjax._compiler.tracing.models import TracedModel
from mdjax._loop import keys
from mdjax._loop.blocks import Passes
from mdjax._loop.budget import Budget
from mdjax._loop.cells import Cells
from mdjax._loop.draws.chains import Chains
from mdjax._loop.draws.sampler import Sampler
from mdjax._loop.grid import Grid
from mdjax._loop.kept import Kept
from mdjax._loop.ledger import Ledger
from mdjax._loop.loop import SeedState
from mdjax._status import Status
from mdjax._store.identity import opening_batches
from mdjax._store.record import VERSIONS, Record, Settings, history_length
from mdjax.rules._protocol import Final, Rule, Target
from mdjax.statistics._subject import Subject


class PointModel(NamedTuple):
    """One of a sweep's params, or the only model of any other call."""

    model: TracedModel
    sampler: Sampler


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """An estimate is a sweep of one seed and one cell, which also keeps its history and state."""

    subject: Subject
    settings: Settings  # what is fixed when the loop is compiled
    grid: Grid  # the tolerances as they were given,
    target: Target  # and as the rule reads them
    budget: Budget
    cells: Cells  # of a blank seed
    ledger: Ledger  # likewise
    # `with_models` fills these in. Told draws have none.
    axes: tuple[Axis, ...] = ()
    points: tuple[PointModel, ...] = ()
    positions: tuple[int, ...] = ()  # of those in the grid of the axes. Any others ran out of time.
    key: Any = None
    key_data: Any = None

    @staticmethod
    def of(
        subject: Subject,
        draw: Layout,
        grid: Grid,
        *,
        n_seeds: int | None,
        chains: int,
        max_samples: int,
        best_effort: bool,
        keep_draws: int | None = None,
    ) -> Job:
        rule, single = subject.rule, n_seeds is None
        components, cells = draw.size + subject.size, math.prod(grid.shape)
        rows = history_length(rule, max_samples, components) if single else opening_batches(rule)
        settings = Settings(
            n_seeds=n_seeds,
            chains=chains,
            rule=repr(rule),
            regenerates=rule.traits.final is not Final.NONE,
            max_samples=max_samples,
            best_effort=best_effort,
            draw=draw,
            statistic=subject.name,
            value=subject.value,
            batch_ends=rule.traits.batches.ends[: rows + 1],
            versions=VERSIONS,
            hidden=subject.hidden,
            keep_draws=keep_draws,
            key_type=None,
            state=None,
            variances=(),
        )
        target = grid.target(raw=settings.unjudged, chains=chains, numbers=subject.numbers)
        kept = Kept.empty(keep_draws, chains, draw.size) if keep_draws else None
        has_mixing = rule.traits.compares_chains and rule.traits.final is Final.NONE
        return Job(
            subject,
            settings,
            grid,
            target,
            Budget.of(max_samples, best_effort),
            Cells.start(cells, components, mixing=has_mixing),
            Ledger.start(
                rule, cells, components, history=rows, chains=chains, trail=single, kept=kept
            ),
        )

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
    def rule(self) -> Rule:
        return self.subject.rule

    @property
    def is_single(self) -> bool:
        return self.settings.n_seeds is None

    @property
    def n_seeds(self) -> int:
        return self.settings.n_seeds or 1

    def blank_state(self, point: PointModel) -> SeedState:
        """Of a seed that has drawn nothing."""
        sampler, rewinds = point.sampler, self.rule.traits.final in (Final.REWIND, Final.RESTART)
        return SeedState(
            self.ledger,
            Chains.initial(sampler, point.model.init, rewinds=rewinds),
            Passes.empty(sampler.blocks) if sampler.watched else None,
        )

    def origins(self) -> Count:
        """Of all seeds."""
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
            history=seed.ledger.history if seed else None,
            trail=seed.ledger.trail if seed else None,
            state=take(state, 0) if self.settings.chains == 1 else state,
            kept=seed.ledger.kept if seed else None,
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
        rule, reading, kept = self.rule, model.reading, self.ledger.kept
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
