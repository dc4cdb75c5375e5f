"""The steps of the loop, compiled apart for an eager call."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array, PyTree
from mdjax._base.trees import byte_size, repeat, size_of, take
from mdjax._compiler import copies
from mdjax._compiler.analyses.costs import cost_of
from mdjax._compiler.program import Program
from mdjax._compiler.tracing.models import Parameters, TracedModel
from mdjax._compiler.vectors.vector import Fence
from mdjax._loop.blocks import weigh
from mdjax._loop.budget import Budget
from mdjax._loop.decide import Pace, decide
from mdjax._loop.draws.chains import Carrier, Moved, carry, start
from mdjax._loop.draws.draw import draw
from mdjax._loop.draws.sampler import Sampler
from mdjax._loop.loop import Tile
from mdjax._loop.stretch import Stretch, Verdict
from mdjax._run.arrangement import Arrangement
from mdjax._run.executables import Effort, Executable, Types, bound, compiled, shaped_like, types_of
from mdjax._run.job import Job
from mdjax._run.machine import Placement
from mdjax._run.packing import Packed, pack
from mdjax._run.params import Stacked, at_each_point, is_small
from mdjax._run.team import draw_share, shares_of
from mdjax.rules._protocol import Rule, Target

_FEW_BYTES = 256  # of a tile's cells
_LITTLE_WORK = 2**24  # in the units of `costs`
_PER_ELEMENT = 2**12  # of a state, in the same units, so that only a small one counts as little

StepInputs = dict[str, tuple[PyTree, ...]]  # for each step, all that stays the same between turns
# From a budget and `Pace.longest`, a `decide` that knows the time.
Timed = Callable[[Budget, float], Callable[..., Any]]

_PLACED: dict[Any, StepInputs] = {}  # Placing one array takes as long as making thousands of draws.
_MOST_PLACED, _LARGEST_PLACED = 32, 2**14  # models; elements of one


class Uploads:
    """One copy of each large array, for all tiles. It must not outlive the models that own them."""

    def __init__(self) -> None:
        self._large: dict[tuple[Placement, Hashable], Array] = {}

    def share(self, placement: Placement, tree: PyTree) -> PyTree:
        def large(x: Array) -> Array:
            if (key := (placement, _address(x))) not in self._large:
                self._large[key] = placement.share(x)
            return self._large[key]

        small = placement.share(jax.tree.map(lambda x: x if is_small(x) else None, tree))
        return jax.tree.map(lambda x, placed: placed if is_small(x) else large(x), tree, small)


def _address(array: Array) -> Hashable:
    """Each point of a sweep has a view of its own of an array from NumPy."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.shape, array.strides, array.dtype
    return id(array)


def steps_by_name(
    job: Job, points: tuple[int, ...], arrangement: Arrangement, uploads: Uploads, tile: Tile
) -> tuple[dict[str, Callable[..., Any]], Timed]:
    """For a tile like this, of these points. Steps that would do nothing are left out."""
    sampler = job.points[points[0]].sampler
    pace = sampler.pace(arrangement.tiling, arrangement.workers)
    numbers = _numbers_of_models([job.points[i].model for i in points], arrangement, uploads)
    numbers = numbers | {
        "decide": arrangement.placement.share(numbers_of_rule(job.target, job.budget, pace)),
        "weigh": (),
    }
    executables = executables_of(sampler, job.rule, arrangement, types_of((numbers, tile)))
    copies.require(sampler.code)

    def timed(budget: Budget, longest: float) -> Callable[..., Any]:
        shorter = pace._replace(longest=np.int32(np.clip(longest, pace.chunk, pace.longest)))
        own = arrangement.placement.share(numbers_of_rule(job.target, budget, shorter))
        return bound(executables["decide"], own)

    steps = {name: bound(executable, numbers[name]) for name, executable in executables.items()}
    return steps, timed


def numbers_of_rule(target: Target, budget: Budget, pace: Pace) -> tuple[Packed]:
    return (Packed.of(repeat((target, budget, pace), 1)),)


def _numbers_of_models(
    models: list[TracedModel], arrangement: Arrangement, uploads: Uploads
) -> StepInputs:
    first, placement, room = models[0], arrangement.placement, arrangement.tiling.points
    is_worth_keeping = room == 1 and size_of(first.parameters) <= _LARGEST_PLACED
    key = (first.code, first.fingerprint, arrangement) if is_worth_keeping else None
    if key in _PLACED:
        return _PLACED[key]
    if key:  # A placed array may share its memory with the caller's, who may change or donate it.
        models = [first._replace(parameters=jax.tree.map(np.array, first.parameters))]

    def placed(where: Placement, part: Callable[[Parameters], PyTree]) -> tuple[PyTree]:
        each = [part(model.parameters) for model in models]
        return uploads.share(where, (Stacked.of(each, room) if room > 1 else each[0],))

    of_draws = arrangement.everywhere if arrangement.workers > 1 else placement
    numbers: StepInputs = {
        "draw": placed(of_draws, lambda x: x._replace(adapt=[], start=[])),
        "carry": placed(placement, lambda x: x.adapt),
        "start": placed(placement, lambda x: x.start),
    }
    if key:
        if len(_PLACED) >= _MOST_PLACED:
            _PLACED.clear()
        _PLACED[key] = numbers
    return numbers


@functools.lru_cache(maxsize=256)
def executables_of(
    sampler: Sampler, rule: Rule, arrangement: Arrangement, types: Types
) -> dict[str, Executable]:
    """Each compiles while the next is traced, so the slowest come first."""
    numbers, tile = shaped_like(types)
    tiling, placement, everywhere, workers, tiles = arrangement
    code, chains, request = sampler.code, tile.state.chains, pack(tile.request)
    current, executables = chains.current, {}

    def add(name: str, step: Any, static: tuple[Any, ...], effort: Effort, *rows: PyTree) -> None:
        where = everywhere if step is draw_share else placement
        if tiling.points > 1:
            step, static = at_each_point, (step, static, tiling.points)
        types = types_of((numbers[name], rows))
        executables[name] = compiled(step, static, types, where, effort, of_model=True)

    def effort_for(program: Program | None) -> Effort:
        """A function of the states runs far less often than the step."""
        lanes = tiling.points * tiling.seeds * sampler.chains
        work = lanes * cost_of(program, program.operations).time if program else 0
        return (
            Effort.QUICK if work + _PER_ELEMENT * size_of(current) <= _LITTLE_WORK else Effort.FULL
        )

    if workers > 1:
        share, *_ = shares_of(workers, sampler.chains, len(everywhere.devices), request, current)
        add("draw", draw_share, (sampler, tiling), Effort.FULL, *share)
    else:
        effort = Effort.FULL_ALONE if tiles == 1 else Effort.FULL
        add("draw", draw, (sampler, tiling), effort, request, current)
    executables |= executables_of_rule(rule, tiling.seeds, placement, numbers["decide"], tile)
    if current.state or sampler.in_sequence:
        carried = [current.state[i] for i in sampler.stages.carried]
        rows = chains, request, Moved(carried, *current[1:]), _no_verdict(rule, tile)
        add("carry", carry, (Carrier.of(sampler),), effort_for(code.adapt), *rows)
    if code.start is not None:
        static = code.start, sampler.restarts
        add("start", start, static, effort_for(code.start), pack(tile.origin), chains)
    return executables


def executables_of_rule(
    rule: Rule, side_by_side: int, placement: Placement, numbers: tuple[Any, ...], tile: Tile
) -> dict[str, Executable]:
    """The steps that know no model: `decide`, and `weigh` if the tile has blocks."""
    origin, cells, (ledger, _, passes), request = tile
    seeds, components = ledger.scaling.shift.shape
    details, kept = take((ledger.details, ledger.kept), 0)
    stretch = repeat(Stretch.empty(details, components, kept), seeds)
    effort = Effort.QUICK if byte_size(cells) <= _FEW_BYTES else Effort.BRISK
    types = types_of((numbers, pack((origin, ledger, cells, request, stretch))))
    static = rule, side_by_side, "barrier" if placement.devices[0].platform == "cpu" else None
    executables = {"decide": compiled(_decide, static, types, placement, effort)}
    if passes is not None:
        types = types_of(
            ((), (passes, *pack((cells, request)), passes.main, _no_verdict(rule, tile)))
        )
        executables["weigh"] = compiled(weigh, (), types, placement, effort)
    return executables


def _decide(rule: Rule, side_by_side: int, fence: Fence, numbers: Packed, *rows: Any) -> PyTree:
    return decide(rule, side_by_side, fence, *take(numbers.unpack(), 0), *rows)


def _no_verdict(rule: Rule, tile: Tile) -> PyTree:
    seeds, cells = tile.cells.status.shape
    return pack(repeat(Verdict.empty(rule, cells), seeds))
