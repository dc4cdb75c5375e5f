"""Choose how many seeds and draws to work on at once.

A tile is the set of seeds that advance together, and a point is one value of a sweep's `params`. A
lane is one chain of one seed. A chunk is the set of draws that are computed as one vector. A
stretch is the run of chunks that is drawn in one turn of the sampling loop. The recurrence, or
serial stage, is the part of a step that needs the previous draw's state.

Times are in the units of `analyses.costs`, and sizes are in array elements.
"""

from __future__ import annotations

from typing import NamedTuple

from mdjax._compiler.program import ELEMENTWISE
from mdjax._compiler.stages import Stages
from mdjax._compiler.vectors.vector import Fence


class Limits(NamedTuple):
    memory: int  # Most elements that one chunk may compute, with all intermediate values counted.
    cache: int  # Elements that a chunk's largest array should stay within.
    chunk_time: int  # Time for a chunk. It is limited since even a tiny batch costs a whole chunk.
    stretch_time: int  # Time for a stretch. It is limited since a stretch cannot be interrupted.
    draws: int  # Most draws in a chunk, over all chains of all seeds.
    chains: int  # Most chains that run at once, over all seeds.


# A CPU wants chunks that stay in cache; an accelerator wants enough work to fill it.
CPU = Limits(2**23, cache=2**16, chunk_time=2**22, stretch_time=2**32, draws=2**14, chains=256)
ACCELERATOR = Limits(2**27, 2**27, chunk_time=2**33, stretch_time=2**37, draws=2**22, chains=2**17)

_SUMMING = 16  # Elements that are computed to sum the powers of one component of a draw.
_CALLBACK = 2**20  # The time of one callback to Python.
# A chunk has at least this many draws, if memory and time allow. With fewer, the overhead of the
# loops dominates.
_FEWEST_DRAWS = 1024
# If a recurrence computes more elements than this, chunks longer than `_SHORT_CHUNK` save nothing.
_LONG_RECURRENCE = 24
_SHORT_CHUNK = 256
# Most chunks in a stretch. Each accumulator of the sums of powers adds up this many terms in the
# draws' own precision, so the limit bounds its rounding error.
_STRETCH_CHUNKS = 512
_MOST_POINTS = 32
_CHEAP = 2**23  # Work that takes less time than this is not worth waiting for, or sharing.
# The ratio between an accelerator's successive chunk sizes. It is large because each size is
# compiled separately.
_SHRINKING = 32
_COSTLY = 2**19  # A draw that takes this long, about 20 microseconds, counts as costly.
_COSTLY_CHUNK = 32  # Draws in a chunk of costly draws, enough to fill a CPU's vector units.
_SMALL = 2**12  # On an accelerator, shrinking a chunk of this many draws would save nothing.
# Most steps of a recurrence to unroll on an accelerator, where each iteration of a loop launches
# kernels.
_UNROLLED_ROWS = 32
_UNROLLED_OPERATIONS = 512
_THREADS = 2**14  # Threads that are needed to keep an accelerator busy.
_LONGEST_STRETCH = 2**30  # Most draws in a stretch, since they are counted in int32.
_FUSIBLE = ELEMENTWISE | {"broadcast_in_dim", "fence", "reshape", "squeeze"}


class Tiling(NamedTuple):
    points: int  # Points that a tile has room for.
    seeds: int  # Seeds of each point that draw side by side.
    chunk: int  # Draws that each chain of each seed makes in one chunk.
    stretch: int  # Most chunks in one stretch.
    cheap: int  # Up to this many draws of a seed are too quick to be worth waiting for, or sharing.
    # Whether the call is traced. It may then be vmapped, so inner loops need fixed lengths.
    traced: bool
    # A fence makes XLA store a value and not recompute it. This is its kind; only a CPU needs one.
    fence: Fence
    # Smaller chunk sizes, for a stretch that would not fill half of a larger chunk.
    smaller: tuple[int, ...] = ()
    unroll: int = 1  # Steps of a recurrence in one iteration of its loop.
    # Whether draws are costly. If so, a stretch is made of whole chunks, so that no draw is wasted.
    is_costly: bool = False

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
    """Return the tiling for a run with `seeds` seeds of each point.

    Each seed has a state of `state_size` elements, and `workers` workers share its draws.
    """
    on_cpu = platform == "cpu"
    limits, step = limits or (CPU if on_cpu else ACCELERATOR), stages.step
    components = step.avals[step.outputs[0]].size
    time, memory, widest, callbacks = stages.costs["draw"]
    time += _SUMMING * components + _CALLBACK * callbacks
    memory += _SUMMING * components

    # A while loop skips the draws that are not needed, so a large chunk wastes no time. It also
    # needs many draws, to even out their different numbers of iterations.
    quick = limits.draws if stages.skips_unwanted_draws else limits.chunk_time // time
    wanted = max(min(quick, limits.cache // max(widest, components)), _FEWEST_DRAWS)
    most = min(limits.draws, limits.memory // memory, limits.stretch_time // time)
    draws = _floor_to_power_of_two(min(wanted, most))

    # An accelerator makes a chunk's draws in parallel, so there a spare draw is costly only if it
    # calls back to Python.
    is_costly = time >= _COSTLY and (on_cpu or callbacks > 0)
    if is_costly and (callbacks or not stages.serial):
        seeds = 1  # Side by side, a seed that had finished would keep drawing with the others.

    own_chains = -(-chains // workers)
    seed_size = state_size + own_chains * stages.costs["fixed"].memory
    side_by_side = min(limits.chains, draws // 8 if stages.independent else draws)
    affordable = min(side_by_side // own_chains, limits.memory // seed_size)
    seeds = min(_floor_to_power_of_two(affordable), 1 << (seeds - 1).bit_length())
    # The room for points does not depend on how many there are, so that a sweep over more points
    # needs no new compilation.
    affordable = min(limits.chains // seeds, limits.memory // (_MOST_POINTS * seeds * seed_size))
    points = _floor_to_power_of_two(min(affordable, _MOST_POINTS)) if several_points else 1
    if points > 1 and seeds == 1 and on_cpu:  # Every point pays for a whole chunk in every turn.
        draws = min(draws, _FEWEST_DRAWS)

    chunk = _floor_to_power_of_two(draws // (seeds * own_chains))
    if stages.serial and (traced or stages.costs["serial"].memory > _LONG_RECURRENCE):
        chunk = min(chunk, _SHORT_CHUNK)
    # Each chunk size is compiled separately. A model with a callback gains much from having three
    # sizes, but a costly recurrence gains nothing from more than one.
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
    """Return how many chains each seed needs to keep an accelerator busy.

    A step without a recurrence needs only one, since all its draws can be made at once.
    """
    threads = seeds * max(stages.costs["serial"].widest, 1)
    return _floor_to_power_of_two(_THREADS // threads) if stages.serial else 1


def _smaller(chunk: int, lanes: int) -> tuple[int, ...]:
    if chunk == 1 or chunk * lanes <= _SMALL:
        return ()
    following = _floor_to_power_of_two(max(chunk // _SHRINKING, _SMALL // 4 // lanes))
    return (following, *_smaller(following, lanes))


def _unroll(stages: Stages) -> int:
    """Return how many steps of the recurrence to run in one iteration of its loop.

    XLA can fuse successive steps only if they work element by element. Otherwise the result is 1.
    """
    if not stages.serial or any(op.name not in _FUSIBLE for op in stages.serial):
        return 1
    return _floor_to_power_of_two(min(_UNROLLED_OPERATIONS // len(stages.serial), _UNROLLED_ROWS))


def _floor_to_power_of_two(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)
