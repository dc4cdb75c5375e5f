"""Compile one step of the loop for some devices, once, and in the background."""

from __future__ import annotations

import contextlib
import enum
import functools
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.background import in_background
from mdjax._compiler.faults import blamed
from mdjax._compiler.limits import loops_over_a_joint_barrier
from mdjax._compiler.options import BRISK, QUICK, compile_with
from mdjax._run.machine import SPLIT, WHOLE, Placement
from mdjax._run.packing import pack, unpack

Executable = futures.Future[jax.stages.Compiled]
Types = tuple[Any, tuple[tuple[tuple[int, ...], np.dtype], ...]]  # of a tree of arrays


class Effort(enum.Enum):
    """What is worth spending on the compilation of a step."""

    FULL = enum.auto()  # for one of several threads
    FULL_ALONE = enum.auto()  # so XLA may share an operation among the cores
    BRISK = enum.auto()  # for many small operations, which take longer to compile than to run
    QUICK = enum.auto()  # the same on so few numbers that optimising never pays


def compiler_options(platform: str, effort: Effort, keep_fences: bool = True) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # JAX 0.10 would otherwise drop the compiler's fences before it fuses.
    skipped = ["cse_barrier_expander"] * keep_fences
    skipped += ["cpu-parallel-task-assigner"] * (effort is not Effort.FULL_ALONE)
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": ",".join(skipped)}
    return options | {Effort.BRISK: BRISK, Effort.QUICK: QUICK}.get(effort, {})


def types_of(tree: PyTree) -> Types:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) for x in leaves)


def shaped_like(types: Types) -> PyTree:
    """Arrays that take no memory."""
    return types[0].unflatten(np.broadcast_to(np.zeros((), x), shape) for shape, x in types[1])


def bound(executable: Executable, shared: tuple[Any, ...]) -> Callable[..., Any]:
    """As a function of its packed rows."""
    return lambda *rows: executable.result()(shared, rows)


@functools.lru_cache(maxsize=256)
def compiled(
    step: Callable[..., Any],
    static: tuple[Any, ...],
    types: Types,
    placement: Placement,
    effort: Effort,
    *,
    of_model: bool = False,
) -> Executable:
    """`step(*static, *shared, *rows)` as a function of `(shared, rows)`, which have these types.

    Its rows come and go packed. It is traced now, under this thread's JAX settings.
    """

    def on_packed(shared: tuple[Any, ...], rows: tuple[Any, ...]) -> Any:
        return pack(step(*static, *shared, *unpack(rows)))

    on_packed.__name__ = step.__name__.lstrip("_")
    function: Any = on_packed
    whole, split = placement.sharding(WHOLE), placement.sharding(SPLIT)
    if len(placement.devices) > 1:
        specs: Any = {"in_specs": (WHOLE, SPLIT), "out_specs": SPLIT}
        function = jax.shard_map(function, mesh=whole.mesh, check_vma=False, **specs)
    jitted = jax.jit(function, in_shardings=(whole, split), out_shardings=split)
    guard = blamed if of_model else contextlib.nullcontext
    with guard():
        traced = jitted.trace(*types[0].unflatten(jax.ShapeDtypeStruct(*x) for x in types[1]))
        lowered = traced.lower()
    platform = placement.devices[0].platform
    keep_fences = platform == "cpu" and not loops_over_a_joint_barrier(traced.jaxpr.jaxpr)

    def finish() -> jax.stages.Compiled:
        if keep_fences:  # XLA cannot emit every fence of a small loop, and they only buy speed.
            with contextlib.suppress(Exception):
                return compile_with(lowered, compiler_options(platform, effort))
        with guard():
            return compile_with(lowered, compiler_options(platform, effort, False))

    return in_background(finish)
