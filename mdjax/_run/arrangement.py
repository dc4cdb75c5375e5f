"""How an eager call uses the machine.

A sweep gives each core a tile of its own, and splits a tile's seeds among several devices. An
estimate is one seed, whose draws a team of workers shares.
"""

from __future__ import annotations

from typing import NamedTuple

from mdjax._base.trees import size_of
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._run.devices import Devices, Placement, thread_count
from mdjax._run.job import Job
from mdjax._run.team import team_size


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
    def of(job: Job, points: list[int], devices: Devices) -> Arrangement:
        point, everywhere, threads = (
            job.points[points[0]],
            Placement(devices),
            thread_count(devices),
        )
        # Points of one seed take turns with a team, unless there are enough for several a thread.
        is_alone = job.n_seeds == 1 and (len(points) <= threads or len(devices) > 1)
        workers = team_size(point.sampler, devices) if is_alone else 1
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
            kept=size_of((job.path(point), job.task.cells)),
            platform=devices[0].platform,
            traced=False,
        )
        return Arrangement(tiling, Placement(devices), everywhere, workers, by_seed * by_point)
