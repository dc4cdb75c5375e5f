"""Turn a checked call into a record: under the caller's trace, or eagerly from the host."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.progress import progress_bar
from mdjax._base.trees import array_module, byte_size, is_traced, repeat, take
from mdjax._calls.devices import chosen_devices
from mdjax._calls.kernel import Kernel
from mdjax._calls.runner import Runner
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._compiler.tracing import Parameters, TracedModel
from mdjax._engine import keys
from mdjax._engine.chains import Chains
from mdjax._engine.driver import Path, Seeds, run_to_the_end
from mdjax._engine.grid import Grid
from mdjax._engine.ledger import Cells, Goal, Ledger
from mdjax._engine.sampler import Sampler
from mdjax._engine.tally import Frame
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier, carry_over, check_compatible
from mdjax._store.identity import Identity
from mdjax._store.names import name_paths
from mdjax._store.record import Record, Resumable, Settings, history_length
from mdjax.rules._protocol import Final, Rule

_LARGEST_RESULT = 2**32  # bytes


class Run:
    """An estimate is a sweep of one seed and one cell that also keeps its history and state."""

    def __init__(
        self,
        model: TracedModel,
        rule: Rule,
        key: jax.Array,
        *,
        grid: Grid,
        max_samples: int,
        n_seeds: int | None,
        chains: int,
    ) -> None:
        code = model.code
        chains = chains if model.init else 1  # Without a state, they would make the same draws.
        self._n_seeds, n_cells = n_seeds or 1, grid.shape[0] * grid.shape[1]
        _require_room(self._n_seeds, n_cells, code.draw.size)
        history = history_length(rule, max_samples, code.draw.size) if n_seeds is None else 0
        offered = {"conditional": code.has_conditional, "theoretical": code.theory is not None}
        self._settings = Settings.of(
            rule,
            history,
            n_seeds=n_seeds,
            chains=chains,
            max_samples=max_samples,
            key_type=str(jax.random.key_impl(key)),
            draw=code.draw,
            state=code.state if n_seeds is None else None,
            variances=tuple(name for name, present in offered.items() if present),
        )
        self._model, self._rule, self._key, self._grid = model, rule, key, grid
        self._goal = grid.goal(max_samples, chains)
        conditional = code.has_conditional and (history > 0 or rule.needs == "conditional_variance")
        self._sampler = Sampler(code, chains, conditional)
        self._path = Path(
            ledger=Ledger.start(rule, n_cells, code.draw.size, history),
            frame=Frame.initial(code.draw.size),
            chains=Chains.initial(self._sampler, model.init, rewinds=rule.final is Final.REWIND),
        )
        self._cells = Cells.start(n_cells, code.draw.size)

    @property
    def is_traced(self) -> bool:
        # Inside jit even a constant becomes a tracer, though every argument may be concrete.
        inputs = (self._key, self._grid, self._model.parameters, self._model.init)
        return is_traced((inputs, jax.device_put(np.int32(0))))

    def traced(self) -> Record:
        tiling = choose_tiling(
            self._sampler.stages,
            seeds=self._n_seeds,
            chains=self._sampler.chains,
            workers=1,
            kept=(self._path, self._cells),
            platform=jax.default_backend(),
            traced=True,
        )
        arguments = (self._model.parameters, self._goal, self._origins(), self._path, self._cells)
        return self._record(*_run_traced(self._sampler, self._rule, tiling, *arguments))

    def eager(
        self,
        *,
        resume: Earlier | None,
        checkpoint: Checkpoint | None,
        progress: bool | None,
        all_hosts: bool,
    ) -> tuple[Record, Resumable]:
        single, rule = self._settings.n_seeds is None, self._rule
        identity = Identity(self._model, rule)
        cells = repeat(self._cells, self._n_seeds)

        saved = checkpoint.read() if checkpoint else None
        earlier, carried = saved or resume, None
        if earlier is not None:
            new = self._record(cells, None)
            check_compatible(earlier, new, identity, same_grid=saved is not None)
            carried = carry_over(earlier, new, rule, self._path)

        kernel = Kernel(
            self._sampler,
            rule,
            self._model.parameters,
            self._goal,
            blank=(self._path, self._cells),
            n_seeds=self._n_seeds,
            devices=chosen_devices(all_hosts=all_hosts),
        )
        runner = Runner(kernel, self._origins(), cells, self._path, carried)

        def snapshot() -> tuple[Record, Resumable]:
            seeds, paths = runner.paths()
            path = (take(paths, 0) if len(seeds) else self._path) if single else None
            return self._record(cells, path), Resumable(identity, seeds, name_paths(paths))

        if checkpoint:
            checkpoint.begin(snapshot)
        unit, total = (" draws", None) if single else (" cells", cells.status.size)
        with progress_bar(progress, unit=unit, total=total) as bar:
            bar.miniters = 0  # Keep the clock moving while no cell finishes.
            for block in runner.slices():
                bar.update((_draws_made(block, rule) if single else runner.cells_done) - bar.n)
                if checkpoint:
                    checkpoint.update(runner.batches_done, snapshot)
        outcome = snapshot()
        if checkpoint:
            checkpoint.finish(lambda: outcome)
        return outcome

    def _origins(self) -> Count:
        if self._settings.n_seeds is None:
            data = jax.random.key_data(self._key)
            return keys.origins(array_module(data).asarray(data)[None])
        return keys.origins(keys.seed_key_data(self._key, self._n_seeds))

    def _record(self, cells: Cells, path: Path | None) -> Record:
        history, state = (path.ledger.history, path.chains.cursor.state) if path else (None, [])
        state = take(state, 0) if self._sampler.chains == 1 else state
        key = jax.random.key_data(self._key)
        return Record(self._settings, key, self._grid, cells, history, state)


def _draws_made(block: Seeds, rule: Rule) -> int:
    ledger = take(block.path.ledger, 0)
    return rule.batches.ends[(ledger.job + 1) // 2] + int(ledger.position.to_numpy())


def _require_room(seeds: int, cells: int, components: int) -> None:
    size = seeds * cells * byte_size(Cells.start(1, components))
    if size > _LARGEST_RESULT:
        raise ValueError(
            f"The result of {seeds:,} seeds by {cells:,} cells would take {size / 2**30:,.1f} GiB, "
            f"over the limit of {_LARGEST_RESULT // 2**30} GiB. Lower n_seeds, or split the grid "
            "between several sweeps."
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_traced(
    sampler: Sampler,
    rule: Rule,
    tiling: Tiling,
    parameters: Parameters,
    goal: Goal,
    origins: Count,
    path: Path,
    cells: Cells,
) -> tuple[Cells, Path | None]:
    def run_block(origins: Count) -> Seeds:
        block = Seeds(origins, *repeat((path, cells), tiling.seeds))
        return run_to_the_end(sampler, rule, tiling, parameters, goal, block)

    if len(path.ledger.history):
        block = run_block(origins)
        return block.cells, take(block.path, 0)
    n_seeds = len(origins.low)
    rows = np.arange(-(-n_seeds // tiling.seeds) * tiling.seeds).reshape(-1, tiling.seeds)
    blocks = lax.map(lambda block: run_block(block).cells, origins[np.minimum(rows, n_seeds - 1)])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n_seeds], blocks), None


@_run_traced.defjvp
def _refuse_to_differentiate(*_: Any) -> Any:
    raise TypeError(
        "A stopping rule cannot be differentiated: the number of draws jumps with the parameters. "
        "Make the gradient the draw, as in mdjax.iid(lambda key: jax.grad(f)(theta, key)), or "
        "pass the parameters through jax.lax.stop_gradient before building the model."
    )
