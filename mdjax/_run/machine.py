"""The computer as a call sees it: its devices, cores and clock, and how to compile for it."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import enum
import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mdjax._base.arrays import PyTree
from mdjax._base.background import in_background
from mdjax._base.count import Count
from mdjax._base.packing import Packed, map_parts, unpack
from mdjax._base.settings import own_settings
from mdjax._compiler.faults import blamed
from mdjax._compiler.limits import loops_over_a_joint_barrier
from mdjax._compiler.options import BRISK, QUICK, compile_with
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._loop.loop import Request, Stretch, Verdict
from mdjax._loop.state import Cells, RuleState
from mdjax._progress import SLICE_SECONDS
from mdjax._version import __version__

SPLIT, WHOLE = PartitionSpec("rows"), PartitionSpec()
VERSIONS = (
    ("mdjax", __version__),
    *((library.__name__, library.__version__) for library in (jax, jaxlib, np)),
)

Devices = tuple[Any, ...]
Executable = futures.Future[jax.stages.Compiled]
# A pytree's structure, and each array's shape and dtype.
Types = tuple[Any, tuple[tuple[tuple[int, ...], np.dtype], ...]]
Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Machine:
    """The properties of the computer that a call depends on.

    Tests and experiments change them with `pretending`, so they never need to patch a driver.
    """

    now: Callable[[], float] = time.monotonic
    slice_seconds: float = SLICE_SECONDS
    cores: int | None = None  # by default, all the cores that this process may use
    devices: Devices | None = None  # by default, the devices that JAX reports
    versions: tuple[tuple[str, str], ...] = VERSIONS
    choose_tiling: Callable[..., Tiling] = choose_tiling
    # These hooks let tests watch a call. They receive, in order: a tile's compiled programs by
    # name, the size of each turn's longest stretch, and a tile's runner before and after each
    # slice.
    on_compile: Callable[[dict[str, Executable]], object] = lambda programs: None
    on_turn: Callable[[int], object] | None = None
    on_slice: Callable[[Any, Any], object] = lambda before, after: None

    def chosen_devices(self, *, all_hosts: bool) -> Devices:
        """Return the devices that a call may use.

        These are this host's devices, or every host's with `all_hosts`. If the user has chosen a
        default device, it is the only one.
        """
        chosen = jax.default_device.value
        if self.devices or not isinstance(chosen, str | None):
            return self.devices or (chosen,)
        return tuple(jax.devices(chosen) if all_hosts else jax.local_devices(backend=chosen))

    def threads_for(self, devices: Devices) -> int:
        """Return how many threads should run compiled steps on these devices.

        A single CPU device gets one for each core, because XLA parallelises a loop poorly.
        """
        if len(devices) > 1 or devices[0].platform != "cpu":
            return 1
        is_known = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if is_known else os.cpu_count() or 1
        return self.cores or min(cores, cpu_quota() or cores)


_PRETENDED: contextvars.ContextVar[Machine] = contextvars.ContextVar("machine")


def this_machine() -> Machine:
    return _PRETENDED.get(Machine())


@contextlib.contextmanager
def pretending(**changes: Any) -> Iterator[None]:
    """Change these fields of the `Machine`, for the calls that this thread makes in the context."""
    token = _PRETENDED.set(dataclasses.replace(this_machine(), **changes))
    try:
        yield
    finally:
        _PRETENDED.reset(token)


@functools.cache
def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> int | None:
    """Return the container's CPU limit in cores, rounded up, or None if there is no limit."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / n).read_text() for n in names).split())
            return -(-quota // period) if quota > 0 else None
    return None


class Placement(NamedTuple):
    """A set of devices, on which an array is either split by rows or copied whole to each."""

    devices: Devices

    @property
    def spans_hosts(self) -> bool:
        return _spans_hosts(self.devices)

    def sharding(self, spec: PartitionSpec) -> NamedSharding:
        return _sharding(self.devices, spec)

    def share(self, tree: PyTree) -> PyTree:
        """Put a whole copy of each array on every device."""
        return self._place(tree, self.sharding(WHOLE))

    def split(self, tree: PyTree, *, once: bool = False) -> PyTree:
        """Split each array's rows evenly among the devices.

        Arrays that a step reads only `once` stay in NumPy if the only device is a CPU.
        """
        if once and len(self.devices) == 1 and self.devices[0].platform == "cpu":
            return tree  # A compiled step takes in a NumPy array ten times as fast as `device_put`.
        return self._place(tree, self.sharding(SPLIT))

    def fetch(self, tree: PyTree) -> PyTree:
        """Return NumPy arrays. Every host gets every row, so that all make the same decisions."""
        if self.spans_hosts:
            tree = _gatherer(self.sharding(WHOLE))(tree)
        return jax.tree.map(np.asarray, tree)

    def _place(self, tree: PyTree, sharding: NamedSharding) -> PyTree:
        if not self.spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__),
            tree,
        )


@functools.cache
def _sharding(devices: Devices, spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("rows",)), spec)


@functools.cache
def _spans_hosts(devices: Devices) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


@functools.cache
def _gatherer(whole: NamedSharding) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=whole)


class Threads:
    """A pool of threads for compiled steps. Each applies JAX's thread-local settings itself."""

    def __init__(self, count: int) -> None:
        self._pool, self._x64 = futures.ThreadPoolExecutor(count), jax.enable_x64.value

    def submit(self, function: Callable[..., Value], *arguments: Any) -> futures.Future[Value]:
        return self._pool.submit(self._call, function, arguments)

    def close(self) -> None:
        """Shut the pool down without waiting, so that Ctrl-C takes effect at once."""
        self._pool.shutdown(wait=False)

    def _call(self, function: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
        with own_settings(), jax.enable_x64(self._x64):
            return function(*arguments)


class Effort(enum.Enum):
    """How much optimisation is worth spending on the compilation of a step."""

    FULL = enum.auto()  # full optimisation, for a step that runs on one of several threads
    FULL_ALONE = enum.auto()  # full optimisation, for a lone step that XLA may parallelise
    BRISK = enum.auto()  # for many small operations, which take longer to compile than to run
    QUICK = enum.auto()  # for a step with so little work that optimising never pays


def compiler_options(platform: str, effort: Effort, keep_fences: bool = True) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # JAX 0.10 would otherwise remove the optimisation barriers ("fences") that mdjax's compiler
    # inserts, before it fuses operations.
    skipped = ["cse_barrier_expander"] * keep_fences
    skipped += ["cpu-parallel-task-assigner"] * (effort is not Effort.FULL_ALONE)
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": ",".join(skipped)}
    return options | {Effort.BRISK: BRISK, Effort.QUICK: QUICK}.get(effort, {})


def pack(tree: PyTree) -> PyTree:
    """Pack the parts of a pytree that have many small arrays, each with an axis of seeds first."""
    return map_parts(Packed.of, (Cells, Count, RuleState, Request, Stretch, Verdict), tree)


def types_of(tree: PyTree) -> Types:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) for x in leaves)


def shaped_like(types: Types) -> PyTree:
    """Return a pytree of zeros of these types, as broadcast views that take no memory."""
    return types[0].unflatten(np.broadcast_to(np.zeros((), x), shape) for shape, x in types[1])


def bound(executable: Executable, shared: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the executable as a function of its packed rows, with `shared` already supplied."""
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
    """Compile `step(*static, *shared, *rows)` as a function of `(shared, rows)`, of these types.

    Each device gets all of `shared` and its own part of `rows`. The rows and the results are
    packed. The step is traced at once, under this thread's JAX settings, and compiled in the
    background. If it holds a model's code (`of_model`), an error is raised as a `CompilerFault`.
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
        # XLA fails on some fences in small loops. They only add speed, so on failure compile
        # without them.
        if keep_fences:
            with contextlib.suppress(Exception):
                return compile_with(lowered, compiler_options(platform, effort))
        with guard():
            return compile_with(lowered, compiler_options(platform, effort, False))

    return in_background(finish)
