"""Choose devices, and compile a step of the driver for them."""

from __future__ import annotations

import contextlib
import enum
import functools
import os
from collections.abc import Callable
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mdjax._compiler.faults import blamed
from mdjax._compiler.limits import loops_over_a_joint_barrier
from mdjax._compiler.options import BRISK, QUICK, compile_with

_SPLIT, _WHOLE = PartitionSpec("rows"), PartitionSpec()

Devices = tuple[Any, ...]


class Work(enum.Enum):
    """What a compiled step is for."""

    DRAWING = enum.auto()  # on one of several threads
    DRAWING_ALONE = enum.auto()  # so XLA may share an operation among the cores
    BOOKKEEPING = enum.auto()  # many small operations, which take longer to compile than to run
    LIGHT_BOOKKEEPING = enum.auto()  # the same on so few numbers that optimising never pays


def compiler_options(platform: str, work: Work, keep_fences: bool = True) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # JAX 0.10 would otherwise drop the compiler's fences before it fuses.
    skipped = ["cse_barrier_expander"] * keep_fences
    skipped += ["cpu-parallel-task-assigner"] * (work is not Work.DRAWING_ALONE)
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": ",".join(skipped)}
    return options | {Work.BOOKKEEPING: BRISK, Work.LIGHT_BOOKKEEPING: QUICK}.get(work, {})


def chosen_devices(*, all_hosts: bool) -> Devices:
    """Those of this host or of all, unless the user has chosen a default device."""
    chosen = jax.default_device.value
    if not isinstance(chosen, str | None):
        return (chosen,)
    return tuple(jax.devices(chosen) if all_hosts else jax.local_devices(backend=chosen))


def thread_count(devices: Devices) -> int:
    """One CPU device runs fastest with a thread for each core; XLA threads a loop poorly."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, cpu_quota() or cores)


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> int | None:
    """The cores' worth of time that a container allows, rounded up."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / n).read_text() for n in names).split())
            return -(-quota // period) if quota > 0 else None
    return None


class Placement(NamedTuple):
    """Devices that each take an equal share of the rows of an array, or all of it."""

    devices: Devices

    @property
    def spans_hosts(self) -> bool:
        return any(device.process_index != jax.process_index() for device in self.devices)

    def sharding(self, spec: PartitionSpec) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("rows",)), spec)

    def share(self, tree: Any) -> Any:
        return self._place(tree, self.sharding(_WHOLE))

    def split(self, tree: Any) -> Any:
        return self._place(tree, self.sharding(_SPLIT))

    def fetch(self, tree: Any) -> Any:
        """As NumPy arrays. Every host gets every row, so all take the same decisions."""
        if self.spans_hosts:
            tree = _gatherer(self.sharding(_WHOLE))(tree)
        return jax.tree.map(np.asarray, tree)

    def _place(self, tree: Any, sharding: NamedSharding) -> Any:
        if not self.spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__),
            tree,
        )


@functools.cache
def _gatherer(whole: NamedSharding) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=whole)


def compile_step(
    function: Callable[..., Any],
    placement: Placement,
    *,
    static: tuple[Any, ...],
    shared: tuple[Any, ...],
    rows: tuple[Any, ...],
    work: Work = Work.DRAWING,
) -> Callable[..., Any]:
    """`function(*static, *shared, *rows)` as a function of rows shaped like these.

    It is traced now, under this thread's JAX settings, and compiles in the background.
    """
    leaves, structure = jax.tree.flatten((shared, rows))
    types = structure, tuple((np.shape(x), np.dtype(x.dtype)) for x in leaves)
    pending = _executable(function, placement, static, types, work)
    placed = placement.share(shared)
    return lambda *rows: pending.result()(placed, rows)


@functools.lru_cache(maxsize=256)
def _executable(
    function: Callable[..., Any],
    placement: Placement,
    static: tuple[Any, ...],
    types: tuple[Any, Any],
    work: Work,
) -> futures.Future[Any]:
    def step(shared: tuple[Any, ...], rows: tuple[Any, ...]) -> Any:
        return function(*static, *shared, *rows)

    whole, split = placement.sharding(_WHOLE), placement.sharding(_SPLIT)
    if len(placement.devices) > 1:
        specs: Any = {"in_specs": (_WHOLE, _SPLIT), "out_specs": _SPLIT}
        step = jax.shard_map(step, mesh=whole.mesh, check_vma=False, **specs)
    jitted = jax.jit(step, in_shardings=(whole, split), out_shardings=split)
    arguments = types[0].unflatten(jax.ShapeDtypeStruct(*kind) for kind in types[1])
    # Only the steps that draw, or carry a state on, hold a model's code.
    guard = blamed if work in (Work.DRAWING, Work.DRAWING_ALONE) else contextlib.nullcontext
    with guard():
        traced = jitted.trace(*arguments)
        lowered = traced.lower()
    keep_fences = not loops_over_a_joint_barrier(traced.jaxpr.jaxpr)
    options = compiler_options(placement.devices[0].platform, work, keep_fences)

    def finish() -> Any:
        with guard():
            return compile_with(lowered, options)

    compiler = futures.ThreadPoolExecutor(1)
    pending = compiler.submit(finish)
    compiler.shutdown(wait=False)
    return pending
