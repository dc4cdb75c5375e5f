"""Share the work of an eager call among cores, devices and hosts.

A sweep gives each core its own tile, which is a group of seeds that advance together. With several
devices, it splits the seeds of a tile among them.

An estimate has only one seed, so a team of workers shares its draws. Each worker takes some of the
chains or, if the draws are independent, a range of their keys. The draws are the same either way,
and only the order in which they are summed differs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.packing import Packed
from mdjax._base.trees import size_of, take
from mdjax._compiler.signatures import digest
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing.models import Parameters
from mdjax._loop.draws.chains import Sampler
from mdjax._loop.draws.draw import draw
from mdjax._loop.loop import Moved, Request, Stretch
from mdjax._loop.state import Blocks, ChainState
from mdjax._run.job import Job, PointModel
from mdjax._run.machine import Devices, Machine, Placement, Threads

_WAYS: dict[type, Packed] = {}  # a cache of `Stretch.ways_to_join`, for each packed layout
# A parameter with at most this many elements is copied for each point of a sweep.
_LARGEST_OWN = 2**10


class Arrangement(NamedTuple):
    """How some points of a call are laid out on the machine."""

    tiling: Tiling
    placement: Placement  # the devices that hold a tile
    everywhere: Placement  # all the call's devices, over which a team spreads
    workers: int  # the size of the team that shares one seed's draws
    tiles: int  # the number of tiles that advance at once

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points and of seeds in a tile."""
        return self.tiling.points, self.tiling.seeds * len(self.placement.devices)

    @staticmethod
    def of(job: Job, points: list[int], devices: Devices, machine: Machine) -> Arrangement:
        point, everywhere = job.points[points[0]], Placement(devices)
        threads = machine.threads_for(devices)
        if point.sampler.stages.factorises:
            # jaxlib's LAPACK calls wait for a free XLA thread. Leave one free, or they would wait
            # for ever.
            threads = max(threads - 1, 1)
        # With one seed, a team works through the points one at a time. If there is one device and
        # more points than threads, the points become the rows of tiles instead.
        is_alone = job.n_seeds == 1 and (len(points) <= threads or len(devices) > 1)
        workers = team_size(point.sampler, devices, threads) if is_alone else 1
        if job.n_seeds == 1 and (workers > 1 or not everywhere.spans_hosts):
            devices = tuple(d for d in devices if not Placement((d,)).spans_hosts)[:1]
        by_seed = min(threads, job.n_seeds)
        by_point = min(threads // by_seed, len(points)) if workers == 1 else 1
        tiling = machine.choose_tiling(
            point.sampler.stages,
            several_points=len(points) > 1 and len(devices) == 1 and not is_alone,
            seeds=-(-job.n_seeds // (len(devices) * by_seed)),
            chains=point.sampler.chains,
            workers=workers,
            state_size=size_of((job.blank_state(point), job.cells)),
            platform=devices[0].platform,
            traced=False,
        )
        return Arrangement(tiling, Placement(devices), everywhere, workers, by_seed * by_point)


def groups_of(points: tuple[PointModel, ...]) -> list[list[int]]:
    """Group the indices of the points that can share a tile.

    Such points have the same code and the same large arrays.
    """
    if len(points) == 1:
        return [[0]]
    groups: dict[Any, list[int]] = {}
    for number, (model, sampler) in enumerate(points):
        large = [x for x in jax.tree.leaves(model.parameters) if not is_small(x)]
        # Each trace has its own view or copy of a NumPy array, so those are compared by content.
        names = [digest(x) if isinstance(x, np.ndarray) else id(x) for x in large]
        groups.setdefault((id(sampler), *names), []).append(number)
    return [*groups.values()]


def team_size(sampler: Sampler, devices: Devices, threads: int) -> int:
    """Return how many workers one seed can keep busy."""
    if sampler.stages.costs["draw"].callbacks:
        return 1  # Python runs one callback at a time, and the user's code may rely on that.
    if not sampler.in_sequence:
        return len(devices) * threads
    if sampler.chains == 1:
        return 1
    return len(devices) if len(devices) > 1 else min(threads, sampler.chains)


Drawn = tuple[Packed, Blocks | None, Moved]


def draw_share(
    sampler: Sampler,
    tiling: Tiling,
    parameters: Parameters,
    worker: Int[Array, "1 2"],
    request: Request,
    current: ChainState,
) -> tuple[Stretch, Blocks | None, Moved]:
    """Draw one worker's share of a stretch. `worker` holds its index and the number of workers."""
    number, workers = jnp.unstack(worker[0])
    if sampler.chains > 1:
        first = number * current.last_draw.shape[1]
        stretch, blocks, moved = draw(sampler, tiling, parameters, request, current, first)
        chains = first + np.arange(current.last_draw.shape[1], dtype=np.int32)

        def among_all(own: Array | None, others: float) -> Array | None:
            if own is None:
                return None
            blank = jnp.full((1, sampler.chains, *own.shape[2:]), others, own.dtype)
            return blank.at[:, chains].set(own, mode="drop")

        details = stretch.details._replace(chain_sums=among_all(stretch.details.chain_sums, 0))
        stretch = stretch._replace(details=details, kept=among_all(stretch.kept, -np.inf))
        return stretch, blocks, moved
    unit = 1 if tiling.is_costly else tiling.chunk
    each = jax.lax.div(request.size + workers * unit - 1, workers * unit) * unit
    own = request._replace(
        first_key=Count(request.first_key.high, request.first_key.low + (number * each).view("u4")),
        size=jnp.clip(request.size - number * each, 0, each),
    )
    if thinning := own.thinning:
        position = thinning.position + Count.of_word(number * each)
        own = own._replace(thinning=thinning._replace(position=position))
    return draw(sampler, tiling, parameters, own, current)


def shares_of(
    workers: int, chains: int, devices: int, request: Packed, current: ChainState
) -> list[tuple[Any, ...]]:
    """Return the arguments of `draw_share`: one set per thread, or one set for all devices."""
    states = [current] * workers
    if chains > 1:
        # If the chains do not divide evenly, the spare places hold copies of the last chain and
        # draw nothing.
        numbers = np.minimum(np.arange(-(-chains // workers) * workers), chains - 1)
        leaves, structure = jax.tree.flatten(current)
        shared = [np.asarray(x).take(numbers.reshape(workers, -1), axis=1) for x in leaves]
        states = [jax.tree.unflatten(structure, [x[:, i] for x in shared]) for i in range(workers)]
    shares = [(np.array([[i, workers]], np.int32), request, x) for i, x in enumerate(states)]
    return shares if devices == 1 else [_concatenate(shares, axis=0)]


class Team(NamedTuple):
    """The loop's `draw` step, shared among workers that each run the compiled `draw_share`."""

    executable: Callable[..., Any]
    chains: int
    placement: Placement
    threads: Threads
    workers: int

    def draw(self, request: Packed, current: ChainState) -> Drawn:
        placement = self.placement
        first, *others = self._shares(request, current)
        if len(placement.devices) > 1:
            drawn = placement.fetch(self.executable(*placement.split(first)))
            return self._join([take(drawn, np.s_[i : i + 1]) for i in range(self.workers)])

        def draw_here(share: tuple[Any, ...]) -> Drawn:
            return placement.fetch(self.executable(*share))

        pending = [self.threads.submit(draw_here, share) for share in others]
        return self._join([draw_here(first), *(other.result() for other in pending)])

    def draw_alone(self, request: Packed, current: ChainState) -> Drawn:
        """Draw the whole stretch without other threads. Several devices still share it."""
        if len(self.placement.devices) > 1:
            return self.draw(request, current)
        if self.chains == 1:
            return self.executable(_alone(self.placement), request, current)
        parts = [self.executable(*share) for share in self._shares(request, current)]
        return self._join(self.placement.fetch(parts))

    def _shares(self, request: Packed, current: ChainState) -> list[tuple[Any, ...]]:
        return shares_of(self.workers, self.chains, len(self.placement.devices), request, current)

    def _join(self, parts: list[Drawn]) -> Drawn:
        stretches, blocks, moves = zip(*parts, strict=True)
        if self.chains > 1:
            moved = take(_concatenate(moves, axis=1), np.s_[:, : self.chains])
        else:
            with np.errstate(all="ignore"):
                terms = [sum(x[1:], x[0]) for x in zip(*(m.terms for m in moves), strict=True)]
            moved = moves[0]._replace(terms=terms)
        layout = type(stretches[0])
        if layout not in _WAYS:
            _WAYS[layout] = Packed.of(stretches[0].unpack().ways_to_join())
        stretch = layout(*map(_joined, _WAYS[layout], *stretches))
        return stretch, blocks[0] and Blocks.join([*blocks]), moved


@np.errstate(all="ignore")  # A non-finite draw is reported by a status, not a warning.
def _joined(ways: Array, *buffers: Array) -> Array:
    """Combine the workers' buffers entry by entry, as `Stretch.ways_to_join` says."""
    each = np.array(buffers)
    return np.where(ways > 0, each.max(0), np.where(ways, each.min(0), each.sum(0, each.dtype)))


@functools.cache
def _alone(placement: Placement) -> Array:
    """Return the (index, count) pair of a worker that has the whole stretch to itself."""
    return placement.share(np.array([[0, 1]], np.int32))


def _concatenate(trees: PyTree, *, axis: int) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def is_small(leaf: Any) -> bool:
    return bool(leaf.size <= _LARGEST_OWN)
