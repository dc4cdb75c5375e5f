"""Run one tile of seeds from the host.

The steps of the loop are compiled separately, and a Python loop calls them. It returns after each
slice of about 0.2 s, so that the caller can report, save or stop.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array, Int, PyTree
from mdjax._base.packing import Packed, unpack
from mdjax._base.trees import byte_size, repeat, size_of, take
from mdjax._compiler import copies
from mdjax._compiler.analyses.costs import cost_of
from mdjax._compiler.program import Program
from mdjax._compiler.tracing.models import TracedModel
from mdjax._compiler.vectors.vector import Fence
from mdjax._loop.blocks import check
from mdjax._loop.budget import Time
from mdjax._loop.decide import decide
from mdjax._loop.draws.chains import Carrier, Sampler, carry, start
from mdjax._loop.draws.draw import draw
from mdjax._loop.loop import Moved, Pace, Steps, Stretch, Tile, Verdict, turn
from mdjax._loop.so_far import draws_made
from mdjax._loop.state import Cells
from mdjax._run.arrangement import Arrangement, Team, draw_share, is_small, shares_of
from mdjax._run.job import Job
from mdjax._run.machine import (
    Effort,
    Executable,
    Machine,
    Placement,
    Threads,
    Types,
    bound,
    compiled,
    pack,
    shaped_like,
    types_of,
)
from mdjax._run.params import Stacked, at_each_point
from mdjax.rules._protocol import Rule, Target

# On several hosts, a slice is this many turns. All hosts must take the same turns, whatever their
# clocks say.
_SLICE_TURNS = 8
_FEW_BYTES = 256  # If a tile's cells fit in this, the rule's steps are compiled without optimising.
# A model's `adapt` or `start` is compiled without optimising if its work, in the units of
# `analyses.costs`, is at most this.
_LITTLE_WORK = 2**24
# Each element of the model's state adds this to that work, so that a large state is always
# optimised.
_PER_ELEMENT = 2**12


# The arguments of each step that stay the same from one turn to the next, by the step's name.
Constants = dict[str, tuple[PyTree, ...]]

# A cache of the constants that are already on their devices. Placing one array takes as long as
# making thousands of draws.
_PLACED: dict[Any, Constants] = {}
_MOST_PLACED, _LARGEST_PLACED = 32, 2**14  # the most models in the cache; the most elements in one


@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    """A tile on its devices, with its compiled steps. Callers see only unpacked tiles.

    `advance` returns a new runner, so an old one can be fetched while the next slice is under way.
    Between slices the host reads only the cells and the counts of draws.
    """

    job: Job
    cells: Cells
    turns: int
    _machine: Machine
    _threads: Threads
    _arrangement: Arrangement
    _pace: Pace
    _programs: dict[str, Executable]
    _constants: Constants
    _packed: PyTree
    _readable: PyTree  # `_packed`, gathered on this host if it is spread over several

    @staticmethod
    def start(
        job: Job,
        machine: Machine,
        threads: Threads,
        points: tuple[int, ...],
        arrangement: Arrangement,
        uploads: Uploads,
        blank: Tile,
        restore: Callable[[Tile], None] = lambda tile: None,
    ) -> Runner:
        """Compile the steps for these points, and return a runner for the `blank` tile.

        The models' `start` runs first. `restore` may then overwrite the tile's states in place with
        saved ones.
        """
        models, placement = [job.points[i].model for i in points], arrangement.placement
        sampler = job.points[points[0]].sampler
        pace = sampler.pace(arrangement.tiling, arrangement.workers)
        of_models = _constants_of_models(models, arrangement.tiling.points)
        of_rule = {"decide": constants_of_rule(job.target, pace), "check": ()}
        types = types_of((of_models | of_rule, blank))
        programs = compile_steps(sampler, job.rule, arrangement, types)
        machine.on_compile(programs)
        copies.require(sampler.code)
        constants = uploads.place(models[0], of_models, arrangement) | placement.share(of_rule)

        tile, origin = blank, placement.split(pack(blank.origin))
        if "start" in programs:
            begin = bound(programs["start"], constants["start"])
            chains = placement.split(tile.state.chains, once=True)
            chains = threads.submit(lambda: placement.fetch(begin(origin, chains))).result()
            tile = tile._replace(state=tile.state._replace(chains=jax.tree.map(np.array, chains)))
        restore(tile)
        on_host = Tile(origin, *pack(tile[1:]))
        placed = Tile(origin, *placement.split(on_host[1:], once=True))
        compiled_for = machine, threads, arrangement, pace, programs, constants
        return Runner(job, tile.cells, 0, *compiled_for, placed, on_host)

    def advance(self, most_turns: float = math.inf, seconds: float = math.inf) -> Runner:
        """Run one slice of turns, and return the new runner.

        The slice ends early after `seconds`, or when the tile has taken `most_turns` in all.
        """
        machine, (tiling, placement, everywhere, workers, _) = self._machine, self._arrangement
        deadline = machine.now() + min(seconds, machine.slice_seconds)
        spans_hosts = everywhere.spans_hosts
        steps = alone = steps_of(self._programs, self._constants)
        if workers > 1:  # A cheap stretch is not worth sharing, so one worker draws it alone.
            chains = self.job.settings.chains
            team: Any = Team(steps.draw, chains, everywhere, self._threads, workers)
            steps, alone = steps._replace(draw=team.draw), steps._replace(draw=team.draw_alone)

        def size_of_next(tile: PyTree) -> int:
            request = placement.fetch(tile.request) if placement.spans_hosts else tile.request
            return max(request.field("size").tolist())

        tile, size = self._packed, size_of_next(self._packed)
        for turns in itertools.count(self.turns + 1):
            if machine.on_turn:
                machine.on_turn(size_of_next(tile))
            earlier, tile = tile, turn(alone if size <= tiling.cheap else steps, tile)
            # While stretches are cheap, the host starts each turn without waiting for the one
            # before, and so goes by the size of an earlier request.
            size = size_of_next(earlier)
            if not 0 < size <= tiling.cheap:
                size = size_of_next(tile)
            is_late = turns % _SLICE_TURNS == 0 if spans_hosts else machine.now() > deadline
            if is_late or size == 0 or turns >= most_turns:
                break
        # Gather the tile after every slice. All hosts must take part in a gather, but each decides
        # by its own clock when to write a checkpoint.
        readable = placement.fetch(tile) if placement.spans_hosts else tile
        cells = readable.cells.on_host()
        return dataclasses.replace(self, cells=cells, turns=turns, _packed=tile, _readable=readable)

    @functools.cached_property
    def tile(self) -> Tile:
        """The whole tile, fetched from its devices as NumPy arrays."""
        return unpack(jax.tree.map(np.asarray, self._readable))

    @property
    def batches(self) -> Int[Array, " seeds"]:
        """The number of complete batches in each seed's main path."""
        return self._readable.state.rule_state.read(lambda state: state.batch.t)

    @property
    def drawn(self) -> tuple[Int[Array, "seeds 1"], Int[Array, "seeds 1"]]:
        """Each seed's draws in its complete batches, and its draws since the last of them."""
        place = self._readable.state.rule_state.read(lambda state: (state.phase, state.position))
        return draws_made(self.job.rule, self.batches, *place)

    def under(self, time: Time, affordable: float = 0.0, longest: float = math.inf) -> Runner:
        """Return a runner with this state of the clock, and at most `longest` draws a stretch."""
        target, pace, packed = self.job.target, self._pace, self._packed
        pace = pace._replace(longest=np.int32(np.clip(longest, pace.chunk, pace.longest)))
        own = constants_of_rule(target._replace(budget=target.budget.at(time, affordable)), pace)
        constants = self._constants | {"decide": self._arrangement.placement.share(own)}
        if time is Time.UP:  # The next turn only closes the cells, and draws nothing.
            request = packed.request.on_host()
            request = pack(request._replace(size=0 * request.size))
            packed = packed._replace(request=self._arrangement.placement.split(request, once=True))
        return dataclasses.replace(self, _constants=constants, _packed=packed)


def steps_of(programs: dict[str, Executable], constants: Constants) -> Steps:
    """Bind each compiled step to its constants. A step with no program returns its first input."""
    steps = {name: bound(program, constants[name]) for name, program in programs.items()}
    return Steps(*(steps.get(name, lambda first, *_: first) for name in Steps._fields))


def constants_of_rule(target: Target, pace: Pace) -> tuple[Packed]:
    return (Packed.of(repeat((target, pace), 1)),)


def _constants_of_models(models: list[TracedModel], room: int) -> Constants:
    """Return the models' parameters for each step, for a tile with `room` for that many points."""
    parts: dict[str, list[PyTree]] = {
        "draw": [model.parameters._replace(adapt=[], start=[]) for model in models],
        "carry": [model.parameters.adapt for model in models],
        "start": [model.parameters.start for model in models],
    }
    return {name: (Stacked.of(x, room) if room > 1 else x[0],) for name, x in parts.items()}


class Uploads:
    """Keeps one device copy of each large array, which all tiles share.

    Arrays are recognised by their address, so this must not outlive the models that own them.
    """

    def __init__(self) -> None:
        self._large: dict[tuple[Placement, Hashable], Array] = {}

    def place(
        self, model: TracedModel, constants: Constants, arrangement: Arrangement
    ) -> Constants:
        """Put the constants on their devices. A single small model's are cached for later calls."""
        tiling, placement, everywhere, workers, _ = arrangement
        key = model.code, model.fingerprint, arrangement
        is_worth_keeping = tiling.points == 1 and size_of(model.parameters) <= _LARGEST_PLACED
        if is_worth_keeping:
            if key in _PLACED:
                return _PLACED[key]
            # Copy first: a placed array may share its memory with the caller's array, which the
            # caller may change or donate.
            constants = jax.tree.map(np.array, constants)
        where = {"draw": everywhere} if workers > 1 else {}
        placed = {name: self._share(where.get(name, placement), x) for name, x in constants.items()}
        if is_worth_keeping:
            if len(_PLACED) >= _MOST_PLACED:
                _PLACED.clear()
            _PLACED[key] = placed
        return placed

    def _share(self, placement: Placement, tree: PyTree) -> PyTree:
        def large(x: Array) -> Array:
            if (key := (placement, _address(x))) not in self._large:
                self._large[key] = placement.share(x)
            return self._large[key]

        small = placement.share(jax.tree.map(lambda x: x if is_small(x) else None, tree))
        return jax.tree.map(lambda x, placed: placed if is_small(x) else large(x), tree, small)


def _address(array: Array) -> Hashable:
    """Identify an array by its memory, since each point of a sweep has its own NumPy view of it."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.shape, array.strides, array.dtype
    return id(array)


@functools.lru_cache(maxsize=256)
def compile_steps(
    sampler: Sampler, rule: Rule, arrangement: Arrangement, types: Types
) -> dict[str, Executable]:
    """Start compiling the loop's steps, leaving out those that would do nothing.

    Each step compiles in the background while the next is traced.
    """
    constants, tile = shaped_like(types)
    tiling, placement, everywhere, workers, tiles = arrangement
    code, chains, request = sampler.code, tile.state.chains, pack(tile.request)
    current, programs = chains.current, {}

    def add(name: str, step: Any, static: tuple[Any, ...], effort: Effort, *rows: PyTree) -> None:
        where = everywhere if step is draw_share else placement
        if tiling.points > 1:
            step, static = at_each_point, (step, static, tiling.points)
        types = types_of((constants[name], rows))
        programs[name] = compiled(step, static, types, where, effort, of_model=True)

    def effort_for(program: Program | None) -> Effort:
        """Choose the effort for `adapt` or `start`, which run far less often than `step`."""
        lanes = tiling.points * tiling.seeds * sampler.chains
        work = lanes * cost_of(program, program.operations).time if program else 0
        work += _PER_ELEMENT * size_of(current)
        return Effort.QUICK if work <= _LITTLE_WORK else Effort.FULL

    if workers > 1:
        share, *_ = shares_of(workers, sampler.chains, len(everywhere.devices), request, current)
        add("draw", draw_share, (sampler, tiling), Effort.FULL, *share)
    else:
        effort = Effort.FULL_ALONE if tiles == 1 else Effort.FULL
        add("draw", draw, (sampler, tiling), effort, request, current)
    programs |= compile_steps_of_rule(rule, tiling.seeds, placement, constants["decide"], tile)
    if current.state or sampler.in_sequence:
        carried = [current.state[i] for i in sampler.stages.carried]
        rows = chains, request, Moved(carried, *current[1:]), _no_verdict(rule, tile)
        add("carry", carry, (Carrier.of(sampler),), effort_for(code.adapt), *rows)
    if code.start is not None:
        static = code.start, sampler.restarts
        add("start", start, static, effort_for(code.start), pack(tile.origin), chains)
    return programs


def compile_steps_of_rule(
    rule: Rule, side_by_side: int, placement: Placement, constants: tuple[Any, ...], tile: Tile
) -> dict[str, Executable]:
    """Start compiling the steps that need no model: `decide`, and `check` if there are blocks."""
    origin, cells, (rule_state, _, blocks), request = tile
    seeds, components = rule_state.scaling.shift.shape
    details, kept = take((rule_state.details, rule_state.kept), 0)
    stretch = repeat(Stretch.empty(details, components, kept), seeds)
    effort = Effort.QUICK if byte_size(cells) <= _FEW_BYTES else Effort.BRISK
    types = types_of((constants, pack((origin, rule_state, cells, request, stretch))))
    static = rule, side_by_side, "barrier" if placement.devices[0].platform == "cpu" else None
    programs = {"decide": compiled(_decide, static, types, placement, effort)}
    if blocks is not None:
        rows = blocks, *pack((cells, request)), blocks.main, _no_verdict(rule, tile)
        types = types_of(((), rows))
        programs["check"] = compiled(check, (), types, placement, effort)
    return programs


def _decide(rule: Rule, side_by_side: int, fence: Fence, constants: Packed, *rows: Any) -> PyTree:
    return decide(rule, side_by_side, fence, *take(constants.unpack(), 0), *rows)


def _no_verdict(rule: Rule, tile: Tile) -> PyTree:
    seeds, cells = tile.cells.status.shape
    return pack(repeat(Verdict.empty(rule, cells), seeds))
