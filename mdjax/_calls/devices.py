"""Compile the driver for a set of devices, and move lanes to and from them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mdjax._compiler.tiling import Tiling
from mdjax._engine.driver import Driver, Lanes

_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_SPLIT, _WHOLE = PartitionSpec("seeds"), PartitionSpec()


def compiler_options(platform: str) -> dict[str, Any]:
    return dict(_CPU_OPTIONS) if platform == "cpu" else {}


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def sweep_devices() -> list[Any]:
    """All devices of all hosts, unless the user has chosen a default device."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if isinstance(chosen, str | None) else [chosen]


class Kernel:
    """`Driver.advance` over `tiling.lanes` seeds on each device."""

    def __init__(self, driver: Driver, tiling: Tiling, devices: tuple[Any, ...]) -> None:
        self.fuel = 1  # The runner tunes this, and later calls start from what it learned.
        self._spans_hosts = any(d.process_index != jax.process_index() for d in devices)
        self._executables: dict[Any, Any] = {}
        advance: Any = functools.partial(driver.advance, tiling)
        mesh = Mesh(np.array(devices), ("seeds",))
        self._split, self._whole = NamedSharding(mesh, _SPLIT), NamedSharding(mesh, _WHOLE)
        if len(devices) > 1:
            specs = (_WHOLE, _WHOLE, _SPLIT, _WHOLE)
            advance = jax.shard_map(
                advance, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
            )
        self._advance = jax.jit(
            advance,
            # Every host sees every lane, so all take the same decisions without talking.
            out_shardings=self._whole if self._spans_hosts else self._split,
            compiler_options=compiler_options(devices[0].platform),
        )

    def share(self, tree: Any) -> Any:
        """A copy on every device."""
        return self._place(tree, self._whole)

    def prepare(self, shared: Sequence[Any], lanes: Lanes) -> functools.partial[Lanes]:
        """One slice of work, to be run on any thread. JAX's settings are this thread's."""
        arguments = (*shared, self._place(lanes, self._split), self.share(np.int32(self.fuel)))
        leaves, structure = jax.tree.flatten(arguments)
        shapes = (structure, *(jax.typeof(leaf) for leaf in leaves))
        if shapes not in self._executables:
            self._executables[shapes] = self._advance.lower(*arguments).compile()
        return functools.partial(_run, self._executables[shapes], arguments)

    def _place(self, tree: Any, sharding: Any) -> Any:
        if not self._spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]),
            jax.device_get(tree),
        )


kernel_for = functools.lru_cache(maxsize=64)(Kernel)


def _run(executable: Any, arguments: tuple[Any, ...]) -> Lanes:
    with jax.debug_nans(False):  # NaN marks what is not yet known.
        return jax.tree.map(np.asarray, executable(*arguments))
