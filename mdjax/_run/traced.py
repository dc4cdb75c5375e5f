"""Run a call under the caller's `jit` or `vmap`, as one `while_loop`."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.count import Count
from mdjax._base.settings import default_platform
from mdjax._base.trees import is_traced, repeat, size_of, take
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing.models import Parameters
from mdjax._loop.blocks import check
from mdjax._loop.decide import decide
from mdjax._loop.draws.chains import Carrier, Sampler, carry, start
from mdjax._loop.draws.draw import draw
from mdjax._loop.loop import Steps, Tile, turn
from mdjax._loop.state import Cells, SeedState, refuse
from mdjax._run.job import Job
from mdjax._run.machine import this_machine
from mdjax._store.record import Record
from mdjax.rules._protocol import Rule, Target


def run_traced(job: Job) -> Record:
    """Run the job and return its record. The points of a sweep run one after another."""
    samplers = [point.sampler for point in job.points]
    inputs = [(point.model.parameters, job.blank_state(point)) for point in job.points]
    if not job.axes:
        return job.record_at_a_point(*_run(job, samplers[0], *inputs[0]))
    if len(set(samplers)) > 1:
        each = [_run(job, sampler, *own)[0] for sampler, own in zip(samplers, inputs, strict=True)]
        return job.record(jax.tree.map(lambda *rows: jnp.stack(rows), *each), None)

    def at(point: jax.Array) -> Cells:
        def own(*leaves: Array) -> Array:
            shared = all(_is_same(leaf, leaves[0]) for leaf in leaves)
            return leaves[0] if shared else jnp.stack(leaves)[point]

        return _run(job, samplers[0], *jax.tree.map(own, *inputs))[0]

    return job.record(lax.map(at, np.arange(len(inputs), dtype=np.int32)), None)


def _is_same(a: Array, b: Array) -> bool:
    return a is b or (isinstance(a, np.ndarray) and not is_traced(b) and np.array_equal(a, b))


def _run(
    job: Job, sampler: Sampler, parameters: Parameters, state: SeedState
) -> tuple[Cells, SeedState | None]:
    cells = job.cells
    if is_traced(job.grid):
        cells = refuse(cells, job.grid.valid(job.settings.unjudged))
    tiling = this_machine().choose_tiling(
        sampler.stages,
        seeds=job.n_seeds,
        chains=sampler.chains,
        state_size=size_of((state, cells)),
        platform=default_platform(),
        traced=True,
    )
    arrays = jax.tree.map(_replicated, (parameters, job.target, job.origins(), state, cells))
    return _loop(sampler, job.rule, tiling, job.is_single, *arrays)


def _replicated(value: Array) -> Array:
    """Undo any sharding by an explicit mesh, because a model's programs expect whole arrays."""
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
    target: Target,
    origins: Count,
    blank_state: SeedState,
    blank_cells: Cells,
) -> tuple[Cells, SeedState | None]:
    steps = Steps(
        draw=functools.partial(draw, sampler, tiling, parameters),
        decide=functools.partial(
            decide, rule, tiling.seeds, tiling.fence, target, sampler.pace(tiling)
        ),
        carry=functools.partial(carry, Carrier.of(sampler), parameters.adapt),
        check=check,
    )

    def run_tile(origins: Count) -> Tile:
        cells, state = repeat((blank_cells, blank_state), tiling.seeds)
        if (program := sampler.code.start) is not None:
            chains = start(program, sampler.restarts, parameters.start, origins, state.chains)
            state = state._replace(chains=chains)
        tile = Tile.of(rule, origins, cells, state)
        return lax.while_loop(lambda x: x.cells.open.any(), functools.partial(turn, steps), tile)

    if single:
        tile = run_tile(origins)
        return tile.cells, take(tile.state, 0)
    n_seeds = len(origins.low)
    rows = np.arange(-(-n_seeds // tiling.seeds) * tiling.seeds).reshape(-1, tiling.seeds)
    tiles = lax.map(lambda tile: run_tile(tile).cells, origins[np.minimum(rows, n_seeds - 1)])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n_seeds], tiles), None


@_loop.defjvp
def _refuse_to_differentiate(*_: Any) -> Any:
    raise TypeError(
        "A stopping rule cannot be differentiated, because the number of draws jumps as the "
        "parameters change. Make the gradient the draw if you want to estimate it, as in "
        "mdjax.iid(lambda key: jax.grad(f)(theta, key)). To treat the estimate as a constant, pass "
        "the parameters through jax.lax.stop_gradient before building the model."
    )
