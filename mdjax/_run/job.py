"""A checked call: what it asks, the models that draw for it, and a blank seed to start from."""

from __future__ import annotations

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
from mdjax._loop.loop import Path
from mdjax._status import Status
from mdjax._store.identity import opening_batches
from mdjax._store.record import VERSIONS, Record, Settings, history_length
from mdjax.rules._protocol import Final, Rule, Target
from mdjax.statistics._subject import Subject


class Task(NamedTuple):
    """What a call asks, whoever makes the draws.

    An estimate is a sweep of one seed and one cell that also keeps its history and state.
    """

    rule: Rule
    grid: Grid
    target: Target
    budget: Budget
    settings: Settings
    cells: Cells  # of a blank seed
    ledger: Ledger  # likewise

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
        **of_model: Any,
    ) -> Task:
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
            **of_model,
        )
        target = grid.target(raw=settings.unjudged, chains=chains, numbers=subject.numbers)
        kept = Kept.empty(keep_draws, chains, draw.size) if keep_draws else None
        return Task(
            rule,
            grid,
            target,
            Budget.of(max_samples, best_effort),
            settings,
            Cells.start(
                cells,
                components,
                mixing=rule.traits.compares_chains and rule.traits.final is Final.NONE,
            ),
            Ledger.start(
                rule, cells, components, history=rows, chains=chains, trail=single, kept=kept
            ),
        )


class Point(NamedTuple):
    """One of a sweep's params, or the only model of any other call."""

    model: TracedModel
    sampler: Sampler


class Job:
    def __init__(
        self,
        models: dict[int, TracedModel],
        axes: tuple[Axis, ...],
        subject: Subject,
        key: jax.Array,
        grid: Grid,
        *,
        n_seeds: int | None,
        **limits: Any,
    ) -> None:
        """`limits` are the other keywords of a `Task`.

        `models` go by their position in the grid of the axes. Any others ran out of time.
        """
        self.positions = [*models]
        self.axes, self.subject, self.key = axes, subject, key
        data = jax.random.key_data(key)
        self.key_data = data if is_traced(data) else np.array(data)  # The caller may donate theirs.
        self.is_single, self.n_seeds = n_seeds is None, n_seeds or 1
        code, rule = models[self.positions[0]].code, subject.rule
        offered = {
            "conditional": code.has_conditional and not rule.traits.extra.size,
            "theoretical": code.theory is not None,
        }
        self.task = Task.of(
            subject,
            code.draw,
            grid,
            n_seeds=n_seeds,
            key_type=str(jax.random.key_impl(key)),
            state=code.state if self.is_single else None,
            variances=tuple(name for name, present in offered.items() if present),
            **limits,
        )
        samplers: dict[Sampler, Sampler] = {}  # Equal ones become one, which is staged only once.
        self.points = [
            Point(model, samplers.setdefault(sampler := self._sampler(model), sampler))
            for model in models.values()
        ]

    def path(self, point: Point) -> Path:
        """Of a blank seed."""
        sampler, rewinds = (
            point.sampler,
            self.task.rule.traits.final in (Final.REWIND, Final.RESTART),
        )
        return Path(
            self.task.ledger,
            Chains.initial(sampler, point.model.init, rewinds=rewinds),
            Passes.empty(sampler.blocks) if sampler.watched else None,
        )

    def origins(self) -> Count:
        """Of all seeds."""
        if self.is_single:
            return keys.origins(self.key_data[None])
        return keys.origins(keys.seed_key_data(self.key, self.n_seeds))

    def record_at_a_point(self, cells: Cells, path: Path | None = None) -> Record:
        """Of all its seeds' cells, and the path of a single estimate."""
        state = path.chains.current.state if path else []
        return Record(
            settings=self.task.settings,
            key=self.key_data,
            grid=self.task.grid,
            cells=cells,
            history=path and path.ledger.history,
            trail=path.ledger.trail if path else None,
            state=take(state, 0) if self.task.settings.chains == 1 else state,
            kept=path.ledger.kept if path else None,
        )

    def record(self, cells: Cells, path: Path | None) -> Record:
        """Likewise, from cells that lead with an axis of points."""
        if not self.axes:
            return self.record_at_a_point(take(cells, 0), path)
        size = math.prod(shape_of(self.axes))
        if size > len(self.points):
            given, cells = cells, repeat(repeat(self.task.cells, self.n_seeds), size)
            cells.status[:] = Status.MAX_TIME
            put(cells, self.positions, given)
        shared = repeat(self.record_at_a_point(take(cells, np.s_[0, :0])), size)
        return shared.with_cells(cells).over(self.axes)

    def _sampler(self, model: TracedModel) -> Sampler:
        rule, reading, kept = self.task.rule, model.reading, self.task.ledger.kept
        is_read = self.is_single or "conditional_variance" in rule.traits.needs
        return Sampler(
            model.code,
            self.task.settings.chains,
            conditional=model.code.has_conditional and not rule.traits.extra.size and is_read,
            by_chain=rule.traits.compares_chains,
            extra=rule.traits.extra,
            restarts=rule.traits.final is Final.RESTART,
            may_be_a_chain=reading.remembers and reading.meaning != "points",
            fixed=reading.fixed,
            slots=kept.table.shape[1] if kept else 0,
        )
