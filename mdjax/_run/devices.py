"""Choose devices, and put arrays on them."""

from __future__ import annotations

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mdjax._base.arrays import PyTree

SPLIT, WHOLE = PartitionSpec("rows"), PartitionSpec()

Devices = tuple[Any, ...]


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
