"""The driver's steps, compiled for an eager call, and the loop that runs them from the host."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.progress import SLICE_SECONDS
from mdjax._base.trees import byte_size, repeat
from mdjax._calls.devices import Devices, Placement, Work, compile_step, thread_count
from mdjax._calls.run import Run
from mdjax._calls.team import Team, team_size
from mdjax._calls.threads import Threads
from mdjax._compiler import copies
from mdjax._compiler.tiling import Tiling, choose_tiling
from mdjax._engine import chains
from mdjax._engine.blocks import weigh
from mdjax._engine.cells import Cells
from mdjax._engine.chains import Verdict
from mdjax._engine.drawing import draw_stretch
from mdjax._engine.driver import Path, Seeds, Steps, empty_request, turn
from mdjax._engine.sampler import Moved, Request
from mdjax._engine.settling import Pace, settle
from mdjax._engine.totals import Totals

_LIGHT_BYTES = 256  # of a block's cells
_SLICE_TURNS = 8  # on several hosts, which must all take the same turns whatever their clocks say


class Kernel:
    """Advances a block of `width` seeds. `blocks` of them can advance at once.

    A sweep gives each core a block of its own, and splits a block's seeds among several devices.
    An estimate is one seed, whose draws a team shares.
    """

    def __init__(self, run: Run, devices: Devices) -> None:
        self._run, self._everywhere = run, Placement(devices)
        self._workers = team_size(run.sampler, devices) if run.n_seeds == 1 else 1
        if run.n_seeds == 1 and (self._workers > 1 or not self._everywhere.spans_hosts):
            devices = tuple(d for d in devices if not Placement((d,)).spans_hosts)[:1]
        self._placement = Placement(devices)
        self.blocks = min(thread_count(devices), run.n_seeds)
        self.threads = Threads(max(self.blocks, self._workers))
        tiling = choose_tiling(
            run.sampler.stages,
            seeds=-(-run.n_seeds // (len(devices) * self.blocks)),
            chains=run.sampler.chains,
            workers=self._workers,
            kept=(run.path, run.cells),
            platform=devices[0].platform,
            traced=False,
        )
        self.width = tiling.seeds * len(devices)

        seeds = Seeds(*repeat((Count.of(0), run.path, run.cells), self.width))
        request, verdict = empty_request(run.rule, seeds), Verdict(*np.zeros((4, self.width), bool))
        self._steps = Steps(  # The slowest to compile comes first.
            settle=self._compile_settling(seeds, request, tiling),
            draw=self._compile_drawing(seeds, request, tiling),
            weigh=self._compile_weighing(seeds, request, verdict),
            carry=self._compile_carrying(seeds, request, verdict),
        )
        self._start = None
        if run.sampler.code.start is not None:
            self._start = self._compile_on_states(chains.start, seeds.origin, seeds.path.chains)
        copies.require(run.sampler.code)

    def started(self, origin: Count, paths: Path) -> Path:
        """A block's blank paths, after the model's `start`."""
        if self._start is None:
            return paths
        placement, start = self._placement, self._start
        work = self.threads.submit(lambda: start(*placement.split((origin, paths.chains))))
        return paths._replace(chains=jax.tree.map(np.array, placement.fetch(work.result())))

    def advance(self, seeds: Seeds, most_turns: int | None = None) -> Seeds:
        """One slice of work, short enough that the caller can report, save and be stopped."""
        placement, deadline = self._placement, time.monotonic() + SLICE_SECONDS
        seeds, request = placement.split((seeds, empty_request(self._run.rule, seeds)))
        for turns in itertools.count():
            seeds, request = turn(self._steps, seeds, request)
            if not placement.fetch(request.size).any():
                break
            in_lockstep = self._everywhere.spans_hosts
            late = turns >= _SLICE_TURNS if in_lockstep else time.monotonic() > deadline
            if turns and (late or turns == most_turns):
                break
        return placement.fetch(seeds)

    def _compile_settling(self, seeds: Seeds, request: Request, tiling: Tiling) -> Any:
        run, totals = self._run, Totals.blank(self._run.sampler, self.width)
        return compile_step(
            settle,
            self._placement,
            static=(run.rule,),
            shared=(run.criteria, Pace.of(run.sampler, tiling, workers=self._workers)),
            rows=(seeds.origin, seeds.path.ledger, seeds.cells, request, totals),
            work=_bookkeeping(seeds.cells),
        )

    def _compile_drawing(self, seeds: Seeds, request: Request, tiling: Tiling) -> Any:
        sampler, parameters = self._run.sampler, self._run.model.parameters
        rows = (request, seeds.path.chains.current)
        if self._workers > 1:
            return Team(sampler, tiling, parameters, self._everywhere, self.threads, example=rows)
        return compile_step(
            draw_stretch,
            self._placement,
            static=(sampler, tiling),
            shared=(parameters, np.int32(0)),
            rows=rows,
            work=Work.DRAWING_ALONE if self.blocks == 1 else Work.DRAWING,
        )

    def _compile_weighing(self, seeds: Seeds, request: Request, verdict: Verdict) -> Any:
        if (blocks := seeds.path.blocks) is None:
            return None
        rows = (blocks, blocks.main, request.place, verdict.kept, seeds.cells.status, seeds.cells)
        work = _bookkeeping(seeds.cells)
        return compile_step(weigh, self._placement, static=(), shared=(), rows=rows, work=work)

    def _compile_carrying(self, seeds: Seeds, request: Request, verdict: Verdict) -> Any:
        sampler, current = self._run.sampler, seeds.path.chains.current
        if not (current.state or sampler.in_sequence):
            return lambda chains, *_: chains
        carried = [current.state[i] for i in sampler.stages.carried]
        moved = Moved(carried=carried, terms=current.rounding, last_draw=current.last_draw)
        return self._compile_on_states(chains.carry, seeds.path.chains, request, moved, verdict)

    def _compile_on_states(self, step: Callable[..., Any], *rows: Any) -> Callable[..., Any]:
        # Without the step's own numbers, which may be large and may live on other devices.
        shared = (self._run.model.parameters._replace(step=[]),)
        static = (self._run.sampler,)
        return compile_step(step, self._placement, static=static, shared=shared, rows=rows)


def _bookkeeping(cells: Cells) -> Work:
    return Work.LIGHT_BOOKKEEPING if byte_size(cells) <= _LIGHT_BYTES else Work.BOOKKEEPING
