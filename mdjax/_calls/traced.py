"""Run a call under the caller's trace, as one loop."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.axes import Axis
from mdjax._base.count import Count
from mdjax._base.trees import is_traced, repeat, take
from mdjax._calls.run import Run
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._compiler.tracing import Parameters
from mdjax._engine.cells import Cells
from mdjax._engine.driver import Path, Seeds, run_to_the_end
from mdjax._engine.grid import Criteria
from mdjax._engine.sampler import Sampler
from mdjax._store.record import Record
from mdjax.rules._protocol import Rule


def is_under_a_trace(runs: list[Run]) -> bool:
    # Inside jit even a constant becomes a tracer, though every argument may be concrete.
    with jax.transfer_guard("allow"):
        constant = jax.device_put(np.int32(0))
    inputs = [(run.key, run.criteria, run.model.parameters, run.model.init) for run in runs]
    return is_traced((inputs, constant))


def run_traced(runs: list[Run], axes: tuple[Axis, ...]) -> Record:
    """One for each point of these axes, one after another."""
    first, inputs = runs[0], [(run.model.parameters, run.path) for run in runs]
    if len(runs) == 1 or any(run.sampler != first.sampler for run in runs):
        return Record.join([_run(run, *own) for run, own in zip(runs, inputs, strict=True)], axes)

    def at(point: jax.Array) -> Record:
        def own(*leaves: Any) -> Any:
            shared = all(_is_same(leaf, leaves[0]) for leaf in leaves)
            return leaves[0] if shared else jnp.stack(leaves)[point]

        return _run(first, *jax.tree.map(own, *inputs))

    return lax.map(at, np.arange(len(runs), dtype=np.int32)).over(axes)


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, np.ndarray) and not is_traced(b) and np.array_equal(a, b))


def _run(run: Run, parameters: Parameters, path: Path) -> Record:
    tiling = choose_tiling(
        run.sampler.stages,
        seeds=run.n_seeds,
        chains=run.sampler.chains,
        workers=1,
        kept=(path, run.cells),
        platform=jax.default_backend(),
        traced=True,
    )
    arrays = jax.tree.map(_replicated, (parameters, run.criteria, run.origins(), path, run.cells))
    return run.record(*_loop(run.sampler, run.rule, tiling, run.is_single, *arrays))


def _replicated(value: Any) -> Any:
    """A model's programs take whole arrays, where an explicit mesh puts shards in their types."""
    sharding = jax.typeof(value).sharding
    if all(axis is None for axis in sharding.spec):
        return value
    return jax.sharding.reshard(value, sharding.update(spec=jax.P()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _loop(
    sampler: Sampler,
    rule: Rule,
    tiling: Tiling,
    single: bool,
    parameters: Parameters,
    criteria: Criteria,
    origins: Count,
    path: Path,
    cells: Cells,
) -> tuple[Cells, Path | None]:
    def run_block(origins: Count) -> Seeds:
        block = Seeds(origins, *repeat((path, cells), tiling.seeds))
        return run_to_the_end(sampler, rule, tiling, parameters, criteria, block)

    if single:
        block = run_block(origins)
        return block.cells, take(block.path, 0)
    n_seeds = len(origins.low)
    rows = np.arange(-(-n_seeds // tiling.seeds) * tiling.seeds).reshape(-1, tiling.seeds)
    blocks = lax.map(lambda block: run_block(block).cells, origins[np.minimum(rows, n_seeds - 1)])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n_seeds], blocks), None


@_loop.defjvp
def _refuse_to_differentiate(*_: Any) -> Any:
    raise TypeError(
        "A stopping rule cannot be differentiated: the number of draws jumps with the parameters. "
        "Make the gradient the draw, as in mdjax.iid(lambda key: jax.grad(f)(theta, key)), or "
        "pass the parameters through jax.lax.stop_gradient before building the model."
    )
