"""What a call would ask of a GPU, as far as that can be counted without one.

Kernels need the CUDA plugin, which `make test-cuda` installs. Draws are counted on the CPU.
"""

import contextlib
import functools
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import random as jr

import mdjax
from experiments.gpu import cases, compiling
from experiments.gpu.kernels import Body
from experiments.gpu.targets import absent_gpus
from experiments.reporting import print_table
from mdjax import models, rules
from mdjax._compiler.chunks import Chunks
from mdjax._compiler.tiling import ACCELERATOR, choose_tiling
from mdjax._run import runner
from mdjax._run.machine import pretending


def call_option(key):
    return jnp.maximum(100 * jnp.exp(0.03 + 0.2 * jr.normal(key)) - 100, 0)


def arch(key, x):
    x = jnp.sqrt(0.3 + 0.03 * x**2) * jr.normal(key)
    return x, x


OPTION, PLANNED = mdjax.iid(call_option), rules.planned()
CALLS = {
    "call option": cases.estimate(OPTION, PLANNED, eps=0.03),
    "quantile": cases.estimate(
        OPTION, PLANNED, eps=0.25, statistic=mdjax.statistics.quantile(0.99)
    ),
    "MCMC, 64 chains": cases.estimate(
        mdjax.Model(cases.metropolis, np.zeros(5, "f4")), rules.steady_state(), eps=0.02
    ),
    "ARCH, 16,384 chains": cases.estimate(mdjax.Model(arch, 0.0), PLANNED, eps=5e-4, chains=2**14),
    "call option, 100 seeds": cases.sweep(OPTION, PLANNED, 100, eps=0.1, delta=0.05),
    "the paper's sweep": cases.sweep(models.arch1(), rules.empirical(), 1000, eps=0.01, delta=0.05),
}


@contextlib.contextmanager
def tiled_as_for_an_accelerator(**changes):
    """Make calls run on the CPU in a GPU's shapes, and yield the list of tilings chosen."""
    tilings = []

    def choose(*arguments, **options):
        limits = ACCELERATOR._replace(**changes)
        tilings.append(choose_tiling(*arguments, **options | {"platform": "gpu", "limits": limits}))
        return tilings[-1]

    with pretending(choose_tiling=choose, cores=1):
        yield tilings


def draws(call):
    """Return how many draws an eager call computes in a GPU's shapes, and the call's result."""
    counts, draw = [], Chunks.draw

    def counted(chunks, carried, keys, left):
        jax.debug.callback(lambda: counts.append(keys.low.size))
        return draw(chunks, carried, keys, left)

    # Use temporary caches, so that later calls do not reuse the programs that count draws.
    uncached = {name: getattr(runner, name).__wrapped__ for name in ("compiled", "compile_steps")}
    with (
        tiled_as_for_an_accelerator(),
        mock.patch.object(Chunks, "draw", counted),
        mock.patch.multiple(runner, **{name: functools.cache(f) for name, f in uncached.items()}),
    ):
        result = call(jr.key(0))
    jax.effects_barrier()
    return sum(counts), result


def kernels(call, devices):
    """Count an eager call's kernels: per loop pass, per largest chunk and per recurrence step."""
    with tiled_as_for_an_accelerator() as tilings:
        programs = compiling.eager_call(call, devices)
    bodies = {name: Body.of(program).longest() for name, program in programs.items()}
    turn = sum(len(body.kernels) for name, body in bodies.items() if name != "start")
    nest = bodies["draw"].nest()
    if "carry" not in bodies:
        return turn, len(nest[-1].kernels), None
    return turn, len(nest[-2].kernels), len(nest[-1].kernels) / tilings[0].unroll


def gpu_counts():
    """Run this module in a new process, with the CUDA plugin that the Makefile installs."""
    path = os.pathsep.join([os.getcwd(), os.path.join(sys.prefix, "cuda")])
    environment = os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-m", "experiments.gpu.counting"], env=environment, check=True)


def main():
    devices = None
    with contextlib.suppress(Exception):
        devices = absent_gpus("A100")
    rows = []
    for name, call in CALLS.items():
        computed, result = draws(call)
        used, counts = np.sum(result.n_samples), kernels(call, devices) if devices else [None] * 3
        counts = ["" if count is None else f"{count:.2g}" for count in counts]
        rows.append([name, f"{used / 1e6:.2g}", f"{computed / used:.2f}", *counts])
    print_table(
        ["call", "M draws", "computed over used", "kernels a turn", "a chunk", "a step"], rows
    )
    if not devices:
        print("To count kernels too, run `make test-cuda` once.\n")


if __name__ == "__main__":
    main()
