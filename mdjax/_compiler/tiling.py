"""How many seeds and draws to work on at once."""

from __future__ import annotations

from typing import NamedTuple

from mdjax._compiler.program import ELEMENTWISE
from mdjax._compiler.stages import Stages
from mdjax._compiler.vectors.vector import Fence


class Limits(NamedTuple):
    memory: int  # array elements that one chunk may compute, all intermediates counted
    cache: int  # elements that the largest of them should stay within
    chunk_time: int  # Even a tiny batch costs a whole chunk.
    stretch_time: int  # A stretch cannot be interrupted.
    draws: int  # in a chunk, over all chains of all seeds
    chains: int  # of all seeds


# A CPU wants chunks that stay in cache; an accelerator wants enough work to fill it.
CPU = Limits(2**23, cache=2**16, chunk_time=2**22, stretch_time=2**32, draws=2**14, chains=256)
ACCELERATOR = Limits(2**27, 2**27, chunk_time=2**33, stretch_time=2**37, draws=2**22, chains=2**17)

_SUMMING = 16  # elements computed for each component of a draw
_CALLBACK = 2**20  # its time, in the units of `costs`
_FEWEST_DRAWS = 1024  # in a chunk, unless memory or time forbids: with fewer, loops are overhead
_LONG_RECURRENCE = 24  # elements; past this, a longer chunk saves nothing
_SHORT_CHUNK = 256
_STRETCH_CHUNKS = 512  # Each slot of the power sums adds up so many in the draws' own precision.
_MOST_POINTS = 32
_CHEAP = 2**23  # in the units of `costs`
_SHRINKING = 32  # from one of an accelerator's chunks to the next, since each is compiled
_COSTLY = 2**19  # in the units of `costs`: about 20 microseconds
_COSTLY_CHUNK = 32  # draws, which is enough to fill a CPU's vector units
_SMALL = 2**12  # draws, of which a smaller chunk would save nothing
_UNROLLED_ROWS = 32  # of a recurrence on an accelerator, where each turn of a loop starts kernels
_UNROLLED_OPERATIONS = 512
_THREADS = 2**14  # that keep an accelerator busy
_LONGEST_STRETCH = 2**30  # draws, which are counted in int32
_FUSIBLE = ELEMENTWISE | {"broadcast_in_dim", "fence", "reshape", "squeeze"}


class Tiling(NamedTuple):
    points: int  # of params, that a tile has room for
    seeds: int  # of each, which draw side by side
    chunk: int  # draws that each chain of each seed makes at once
    stretch: int  # most chunks between two looks at the rule
    cheap: int  # draws of a seed that take too little time to be worth waiting for, or sharing
    traced: bool  # the caller may vmap us, so inner loops need fixed lengths
    fence: Fence
    smaller: tuple[int, ...] = ()  # chunks, for a stretch that would not fill half of a larger one
    unroll: int = 1  # steps of a recurrence in one turn of its loop
    is_costly: bool = False  # If so, a stretch is whole chunks, and no draw is made in vain.

    @property
    def on_cpu(self) -> bool:
        return self.fence is not None


def choose_tiling(
    stages: Stages,
    *,
    several_points: bool = False,
    seeds: int,
    chains: int,
    workers: int = 1,
    state_size: int,
    platform: str,
    traced: bool,
    limits: Limits | None = None,
) -> Tiling:
    """Return the shapes of work for so many seeds of each point.

    Each seed has a state of `state_size` elements, and `workers` draw for it.
    """
    on_cpu = platform == "cpu"
    limits, step = limits or (CPU if on_cpu else ACCELERATOR), stages.step
    components = step.avals[step.outputs[0]].size
    time, memory, widest, callbacks = stages.costs["draw"]
    time += _SUMMING * components + _CALLBACK * callbacks
    memory += _SUMMING * components

    # An uneven loop skips the draws that nobody asked for, and needs many to even it out.
    quick = limits.draws if stages.skips_unwanted_draws else limits.chunk_time // time
    wanted = max(min(quick, limits.cache // max(widest, components)), _FEWEST_DRAWS)
    most = min(limits.draws, limits.memory // memory, limits.stretch_time // time)
    draws = _floor_to_power_of_two(min(wanted, most))

    # An accelerator makes a chunk's draws all at once, so there only a callback's are worth saving.
    is_costly = time >= _COSTLY and (on_cpu or callbacks > 0)
    if is_costly and (callbacks or not stages.serial):
        seeds = 1  # Side by side, a seed that has ended would draw on with the others.

    own_chains = -(-chains // workers)
    seed_size = state_size + own_chains * stages.costs["fixed"].memory
    side_by_side = min(limits.chains, draws // 8 if stages.independent else draws)
    affordable = min(side_by_side // own_chains, limits.memory // seed_size)
    seeds = min(_floor_to_power_of_two(affordable), 1 << (seeds - 1).bit_length())
    # Whatever their number, so that a sweep over more of them compiles nothing.
    affordable = min(limits.chains // seeds, limits.memory // (_MOST_POINTS * seeds * seed_size))
    points = _floor_to_power_of_two(min(affordable, _MOST_POINTS)) if several_points else 1
    if points > 1 and seeds == 1 and on_cpu:  # Each pays for a whole chunk in every turn.
        draws = min(draws, _FEWEST_DRAWS)

    chunk = _floor_to_power_of_two(draws // (seeds * own_chains))
    if stages.serial and (traced or stages.costs["serial"].memory > _LONG_RECURRENCE):
        chunk = min(chunk, _SHORT_CHUNK)
    # Each size of chunk is compiled apart. A callback gains much from three, and a costly
    # recurrence nothing from more than one.
    filling = _floor_to_power_of_two(_COSTLY_CHUNK // (seeds * own_chains))
    if is_costly and 2 * stages.costs["serial"].time > time:
        chunk = 1
    elif is_costly and not callbacks:
        chunk = min(chunk, filling)
    stretch = min(
        _STRETCH_CHUNKS,
        limits.stretch_time // (time * chunk * points * seeds * own_chains),
        _LONGEST_STRETCH // (chunk * max(chains, workers)),
    )
    cheap = _CHEAP // (time * points * seeds)
    tiling = Tiling(points, seeds, chunk, max(stretch, 1), cheap, traced, fence=None)
    if on_cpu:
        tiling = tiling._replace(fence="branch" if traced else "barrier")
    if is_costly:
        smaller = tuple(size for size in dict.fromkeys([filling, 1]) if size < chunk)
        return tiling._replace(smaller=smaller, is_costly=True)
    if on_cpu:
        return tiling
    return tiling._replace(smaller=_smaller(chunk, seeds * own_chains), unroll=_unroll(stages))


def chains_to_fill_an_accelerator(stages: Stages, seeds: int) -> int:
    """For each seed. Only a recurrence needs more than one."""
    threads = seeds * max(stages.costs["serial"].widest, 1)
    return _floor_to_power_of_two(_THREADS // threads) if stages.serial else 1


def _smaller(chunk: int, lanes: int) -> tuple[int, ...]:
    if chunk == 1 or chunk * lanes <= _SMALL:
        return ()
    following = _floor_to_power_of_two(max(chunk // _SHRINKING, _SMALL // 4 // lanes))
    return (following, *_smaller(following, lanes))


def _unroll(stages: Stages) -> int:
    """XLA can fuse successive steps only if each lane keeps to itself."""
    if not stages.serial or any(op.name not in _FUSIBLE for op in stages.serial):
        return 1
    return _floor_to_power_of_two(min(_UNROLLED_OPERATIONS // len(stages.serial), _UNROLLED_ROWS))


def _floor_to_power_of_two(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)
