"""Turn a checked call into a record: under the caller's trace, or eagerly from the host."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.progress import progress_bar
from mdjax._base.trees import array_module, byte_size, is_traced, repeat, take
from mdjax._calls.devices import Placement, chosen_devices
from mdjax._calls.hosts import require_agreement
from mdjax._calls.kernel import Kernel
from mdjax._calls.runner import Runner
from mdjax._calls.statistic import Subject
from mdjax._calls.team import team_size
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._compiler.tracing import Parameters, TracedModel
from mdjax._engine import keys
from mdjax._engine.blocks import Passes
from mdjax._engine.cells import Cells
from mdjax._engine.chains import Chains
from mdjax._engine.driver import Path, Seeds, run_to_the_end
from mdjax._engine.grid import Goal, Grid
from mdjax._engine.ledger import Ledger
from mdjax._engine.sampler import Sampler
from mdjax._engine.tally import Frame
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier, carry_over, check_compatible
from mdjax._store.identity import Identity, opening_batches
from mdjax._store.names import name_paths
from mdjax._store.record import Record, Resumable, Settings, history_length
from mdjax.rules._protocol import Final, Rule

_LARGEST_RESULT = 2**32  # bytes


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
        components = code.draw.size + subject.size
        self._n_seeds, n_cells = n_seeds or 1, grid.shape[0] * grid.shape[1]
        _require_room(self._n_seeds, n_cells, components)
        history = opening_batches(rule)
        if n_seeds is None:
            history = history_length(rule, max_samples, components)
        offered = {
            "conditional": code.has_conditional and not rule.view,
            "theoretical": code.theory is not None,
        }
        self._settings = Settings.of(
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
            state=code.state if n_seeds is None else None,
            variances=tuple(name for name, present in offered.items() if present),
        )
        model = model._replace(fingerprint=model.fingerprint + subject.fingerprint)
        self._model, self._rule, self._key, self._grid = model, rule, key, grid
        integers = np.repeat(code.integers, [math.prod(shape) for shape in code.draw.shapes])
        self._goal = grid.goal(
            max_samples,
            chains=chains,
            best_effort=best_effort,
            integers=np.pad(integers, (0, subject.size)),
            raw=code.draw.size if subject.value else 0,
            numbers=subject.numbers,
        )
        conditional = offered["conditional"] and (
            n_seeds is None or rule.needs == "conditional_variance"
        )
        restarts = rule.final is Final.RESTART
        self._sampler = Sampler(code, chains, conditional, rule.by_chain, rule.view, restarts)
        self._path = Path(
            ledger=Ledger.start(rule, n_cells, components, history=history, chains=chains),
            frame=Frame.initial(components),
            chains=Chains.initial(
                self._sampler, model.init, rewinds=restarts or rule.final is Final.REWIND
            ),
            blocks=Passes.empty(self._sampler.blocks) if self._sampler.watched else None,
        )
        self._cells = Cells.start(n_cells, components, mixing=rule.reports_mixing)

    @property
    def is_traced(self) -> bool:
        # Inside jit even a constant becomes a tracer, though every argument may be concrete.
        inputs = (self._key, self._goal, self._model.parameters, self._model.init)
        return is_traced((inputs, _a_constant()))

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
        single = self._settings.n_seeds is None
        arguments = (self._model.parameters, self._goal, self._origins(), self._path, self._cells)
        arguments = jax.tree.map(_replicated, arguments)
        return self._record(*_run_traced(self._sampler, self._rule, tiling, single, *arguments))

    def eager(
        self,
        *,
        resume: Earlier | None,
        checkpoint: Checkpoint | None,
        progress: bool | None,
        all_hosts: bool,
    ) -> tuple[Record, Resumable]:
        devices, saved = chosen_devices(all_hosts=all_hosts), checkpoint and checkpoint.read()
        earlier, identity = saved or resume, Identity.of(self._model, self._rule)
        cells = repeat(self._cells, self._n_seeds)
        new = self._record(cells, None)
        if Placement(devices).spans_hosts:
            self._check_hosts(new, identity, earlier)
        kernel = Kernel(
            self._sampler,
            self._rule,
            self._model.parameters,
            self._goal,
            blank=(self._path, self._cells),
            n_seeds=self._n_seeds,
            devices=devices,
        )
        with contextlib.closing(kernel.threads):
            runner, rule = Runner(kernel, self._origins(), cells, self._path), self._rule

            def opening() -> Identity:
                return identity.opened_with(rule, runner.opening(opening_batches(rule)))

            if earlier is not None:
                options: Any = {"same_grid": saved is not None, "draw_opening": opening}
                check_compatible(earlier, new, self._model, identity, **options)
                assert earlier.resumable is not None
                runner.go_on_from(*carry_over(earlier, new, rule, self._path))
                identity = identity.continuing(earlier.resumable.identity)
            return self._finish(runner, cells, identity, checkpoint, progress)

    def _finish(
        self,
        runner: Runner,
        cells: Cells,
        identity: Identity,
        checkpoint: Checkpoint | None,
        progress: bool | None,
    ) -> tuple[Record, Resumable]:
        single, rule = self._settings.n_seeds is None, self._rule

        def snapshot() -> tuple[Record, Resumable]:
            seeds, paths = runner.paths()
            path = (take(paths, 0) if len(seeds) else self._path) if single else None
            known = identity.opened_with(rule, runner.first_history)
            return self._record(cells, path), Resumable(known, seeds, name_paths(paths))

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

    def _check_hosts(self, new: Record, identity: Identity, earlier: Earlier | None) -> None:
        settings = self._settings
        require_agreement(
            {
                "the key": new.key,
                "the model or its data": identity.model,
                "the rule": identity.rule,
                "the tolerances or the budget": self._goal,
                "n_seeds or the versions": repr((settings.n_seeds, settings.versions)),
                "the run to be continued": earlier and earlier.record.cells,
            }
        )
        if (
            settings.n_seeds is None
            and team_size(self._sampler, chosen_devices(all_hosts=True)) == 1
        ):
            raise ValueError(
                "all_hosts=True has nothing to share: this model's draws follow one another, or "
                "call back to Python. For a recurrence, pass chains=."
            )

    def _origins(self) -> Count:
        if self._settings.n_seeds is None:
            data = jax.random.key_data(self._key)
            return keys.origins(array_module(data).asarray(data)[None])
        return keys.origins(keys.seed_key_data(self._key, self._n_seeds))

    def _record(self, cells: Cells, path: Path | None) -> Record:
        history, state = (path.ledger.history, path.chains.cursor.state) if path else (None, [])
        state = take(state, 0) if self._sampler.chains == 1 else state
        key = jax.random.key_data(self._key)
        own_key = key if is_traced(key) else np.array(key)  # The caller may yet donate theirs.
        return Record(self._settings, own_key, self._grid, cells, history, state)


def _a_constant() -> jax.Array:
    with jax.transfer_guard("allow"):
        return jax.device_put(np.int32(0))


def _replicated(value: Any) -> Any:
    """A model's programs take whole arrays, where an explicit mesh puts shards in their types."""
    sharding = jax.typeof(value).sharding
    if all(axis is None for axis in sharding.spec):
        return value
    return jax.sharding.reshard(value, sharding.update(spec=jax.P()))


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run_traced(
    sampler: Sampler,
    rule: Rule,
    tiling: Tiling,
    single: bool,
    parameters: Parameters,
    goal: Goal,
    origins: Count,
    path: Path,
    cells: Cells,
) -> tuple[Cells, Path | None]:
    def run_block(origins: Count) -> Seeds:
        block = Seeds(origins, *repeat((path, cells), tiling.seeds))
        return run_to_the_end(sampler, rule, tiling, parameters, goal, block)

    if single:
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
