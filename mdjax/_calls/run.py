"""A checked call for one model: what to draw, when to stop, and a blank seed to start from."""

from __future__ import annotations

import math

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.trees import array_module, is_traced, take
from mdjax._calls.statistic import Subject
from mdjax._compiler.numbers import Numbers
from mdjax._compiler.tracing import TracedModel
from mdjax._engine import keys
from mdjax._engine.blocks import Passes
from mdjax._engine.cells import Cells
from mdjax._engine.chains import Chains
from mdjax._engine.driver import Path
from mdjax._engine.grid import Grid
from mdjax._engine.ledger import Ledger
from mdjax._engine.power_sums import Scaling
from mdjax._engine.sampler import Sampler
from mdjax._store.identity import opening_batches
from mdjax._store.record import Record, Settings, history_length
from mdjax.rules._protocol import Final


class Run:
    """An estimate is a sweep of one seed and one cell that also keeps its history and state."""

    def __init__(
        self,
        model: TracedModel,
        subject: Subject,
        key: jax.Array,
        *,
        grid: Grid,
        max_samples: int,
        best_effort: bool,
        n_seeds: int | None,
        chains: int,
    ) -> None:
        code, rule = model.code, subject.rule
        self.model = model._replace(
            fingerprint=model.fingerprint + subject.fingerprint,
            numbers=Numbers(own=[*model.numbers.own, *model.init, *subject.own_numbers]),
        )
        self.rule, self.key, self.grid = rule, key, grid
        self.is_single, self.n_seeds = n_seeds is None, n_seeds or 1

        components, n_cells = code.draw.size + subject.size, math.prod(grid.shape)
        history = opening_batches(rule)
        if self.is_single:
            history = history_length(rule, max_samples, components)
        offered = {
            "conditional": code.has_conditional and not rule.view,
            "theoretical": code.theory is not None,
        }
        self.settings = Settings.of(
            rule,
            history,
            n_seeds=n_seeds,
            chains=chains,
            max_samples=max_samples,
            best_effort=best_effort,
            key_type=str(jax.random.key_impl(key)),
            draw=code.draw,
            statistic=subject.name,
            value=subject.value,
            state=code.state if self.is_single else None,
            variances=tuple(name for name, present in offered.items() if present),
        )
        reads_conditional = self.is_single or rule.needs == "conditional_variance"
        self.sampler = Sampler(
            code,
            chains,
            conditional=offered["conditional"] and reads_conditional,
            by_chain=rule.by_chain,
            view=rule.view,
            restarts=rule.final is Final.RESTART,
            may_be_a_chain=model.reading.remembers and model.reading.meaning != "points",
            fixed=model.reading.fixed,
        )
        integers = np.repeat(code.integers, [math.prod(shape) for shape in code.draw.shapes])
        self.criteria = grid.criteria(
            max_samples,
            chains=chains,
            best_effort=best_effort,
            integers=np.pad(integers, (0, subject.size)),
            raw=code.draw.size if subject.value else 0,
            numbers=subject.numbers,
            watched=self.sampler.watched,
        )
        self.cells = Cells.start(n_cells, components, mixing=rule.reports_mixing)
        self.path = Path(
            ledger=Ledger.start(
                rule, n_cells, components, history=history, chains=chains, trail=self.is_single
            ),
            scaling=Scaling.initial(components),
            chains=Chains.initial(
                self.sampler, model.init, rewinds=rule.final in (Final.REWIND, Final.RESTART)
            ),
            blocks=Passes.empty(self.sampler.blocks) if self.sampler.watched else None,
        )

    def origins(self) -> Count:
        if self.is_single:
            data = jax.random.key_data(self.key)
            return keys.origins(array_module(data).asarray(data)[None])
        return keys.origins(keys.seed_key_data(self.key, self.n_seeds))

    def record(self, cells: Cells, path: Path | None) -> Record:
        """Of all seeds' cells, and the path of a single estimate."""
        key, state = jax.random.key_data(self.key), path.chains.current.state if path else []
        return Record(
            settings=self.settings,
            key=key if is_traced(key) else np.array(key),  # The caller may yet donate theirs.
            grid=self.grid,
            cells=cells,
            history=path and path.ledger.history,
            trail=path.ledger.trail if path else None,
            state=take(state, 0) if self.sampler.chains == 1 else state,
        )
