"""How an eager call uses the machine.

A sweep gives each core a tile of its own, and splits a tile's seeds among several devices. An
estimate is one seed, whose draws a team of workers shares.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.trees import size_of
from mdjax._compiler.signatures import digest
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._loop.draws.sampler import Sampler
from mdjax._run.job import Job, PointModel
from mdjax._run.machine import Devices, Machine, Placement
from mdjax._run.params import is_small


class Arrangement(NamedTuple):
    tiling: Tiling
    placement: Placement  # of a tile
    everywhere: Placement  # of the team
    workers: int
    tiles: int  # that advance at once

    @property
    def shape(self) -> tuple[int, int]:
        """Of a tile, in points and seeds."""
        return self.tiling.points, self.tiling.seeds * len(self.placement.devices)

    @staticmethod
    def of(job: Job, points: list[int], devices: Devices, machine: Machine) -> Arrangement:
        point, everywhere = job.points[points[0]], Placement(devices)
        threads = machine.threads_for(devices)
        # Points of one seed take turns with a team, unless there are enough for several a thread.
        is_alone = job.n_seeds == 1 and (len(points) <= threads or len(devices) > 1)
        workers = team_size(point.sampler, devices, threads) if is_alone else 1
        if job.n_seeds == 1 and (workers > 1 or not everywhere.spans_hosts):
            devices = tuple(d for d in devices if not Placement((d,)).spans_hosts)[:1]
        by_seed = min(threads, job.n_seeds)
        by_point = min(threads // by_seed, len(points)) if workers == 1 else 1
        tiling = choose_tiling(
            point.sampler.stages,
            several_points=len(points) > 1 and len(devices) == 1 and not is_alone,
            seeds=-(-job.n_seeds // (len(devices) * by_seed)),
            chains=point.sampler.chains,
            workers=workers,
            kept=size_of((job.blank_state(point), job.cells)),
            platform=machine.tiled_for or devices[0].platform,
            traced=False,
        )
        return Arrangement(tiling, Placement(devices), everywhere, workers, by_seed * by_point)


def groups_of(points: tuple[PointModel, ...]) -> list[list[int]]:
    """The numbers of those that can share a tile: they have one code, and the same large arrays."""
    if len(points) == 1:
        return [[0]]
    groups: dict[Any, list[int]] = {}
    for number, (model, sampler) in enumerate(points):
        large = [x for x in jax.tree.leaves(model.parameters) if not is_small(x)]
        # Each trace has its own view or copy of an array from NumPy.
        names = [digest(x) if isinstance(x, np.ndarray) else id(x) for x in large]
        groups.setdefault((id(sampler), *names), []).append(number)
    return [*groups.values()]


def team_size(sampler: Sampler, devices: Devices, threads: int) -> int:
    """How many workers one seed can keep busy."""
    if sampler.stages.costs["draw"].callbacks:
        return 1  # Python runs one callback at a time, and the user's may rely on that.
    if not sampler.in_sequence:
        return len(devices) * threads
    if sampler.chains == 1:
        return 1
    return len(devices) if len(devices) > 1 else min(threads, sampler.chains)
