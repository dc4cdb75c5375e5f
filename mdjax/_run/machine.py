"""The computer as a call sees it: its devices, its cores and its clock."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mdjax._base.arrays import PyTree
from mdjax._base.settings import own_settings
from mdjax._progress import SLICE_SECONDS

SPLIT, WHOLE = PartitionSpec("rows"), PartitionSpec()

Devices = tuple[Any, ...]


Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Machine:
    """Tests and experiments change these with `pretending`, and need patch nothing in a driver."""

    now: Callable[[], float] = time.monotonic
    slice_seconds: float = SLICE_SECONDS
    cores: int | None = None  # by default, those that the system allows this process
    devices: Devices | None = None  # by default, JAX's
    tiled_for: str | None = None  # the platform whose shapes of work to use, if not the devices'
    on_turn: Callable[[int], None] | None = None  # is told the size of each turn's longest stretch
    on_slice: Callable[[Any, Any], None] | None = None  # is told a tile's progress before and after

    def chosen_devices(self, *, all_hosts: bool) -> Devices:
        """Those of this host or of all, unless the user has chosen a default device."""
        chosen = jax.default_device.value
        if self.devices or not isinstance(chosen, str | None):
            return self.devices or (chosen,)
        return tuple(jax.devices(chosen) if all_hosts else jax.local_devices(backend=chosen))

    def threads_for(self, devices: Devices) -> int:
        """One CPU device runs fastest with a thread for each core; XLA threads a loop poorly."""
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
    """Calls that this thread makes meanwhile see a machine with these fields changed."""
    token = _PRETENDED.set(dataclasses.replace(this_machine(), **changes))
    try:
        yield
    finally:
        _PRETENDED.reset(token)


@functools.cache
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
        return _spans_hosts(self.devices)

    def sharding(self, spec: PartitionSpec) -> NamedSharding:
        return _sharding(self.devices, spec)

    def share(self, tree: PyTree) -> PyTree:
        return self._place(tree, self.sharding(WHOLE))

    def split(self, tree: PyTree, *, once: bool = False) -> PyTree:
        """What a step will read only `once` may stay on the host."""
        if once and len(self.devices) == 1 and self.devices[0].platform == "cpu":
            return tree  # A compiled step takes it ten times as fast as `device_put` does.
        return self._place(tree, self.sharding(SPLIT))

    def fetch(self, tree: PyTree) -> PyTree:
        """As NumPy arrays. Every host gets every row, so all take the same decisions."""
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
    """Threads for compiled steps. JAX's settings belong to a thread, so each sets its own."""

    def __init__(self, count: int) -> None:
        self._pool, self._x64 = futures.ThreadPoolExecutor(count), jax.enable_x64.value

    def submit(self, function: Callable[..., Value], *arguments: Any) -> futures.Future[Value]:
        return self._pool.submit(self._call, function, arguments)

    def close(self) -> None:
        """Without waiting, so that Ctrl-C is answered at once."""
        self._pool.shutdown(wait=False)

    def _call(self, function: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
        with own_settings(), jax.enable_x64(self._x64):
            return function(*arguments)
