"""The driver's steps, compiled for an eager call, and the loop that runs them from the host."""

from __future__ import annotations

import itertools
import time
from typing import Any

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.progress import SLICE_SECONDS
from mdjax._base.trees import byte_size, repeat
from mdjax._calls.devices import Placement, Work, compile_step, thread_count
from mdjax._calls.team import Team, team_size
from mdjax._calls.threads import Threads
from mdjax._compiler.tiling import choose_tiling
from mdjax._compiler.tracing import Parameters
from mdjax._engine import chains
from mdjax._engine.blocks import weigh
from mdjax._engine.cells import Cells
from mdjax._engine.chains import Verdict
from mdjax._engine.drawing import draw_stretch
from mdjax._engine.driver import Path, Seeds, Steps, empty_request, turn
from mdjax._engine.grid import Goal
from mdjax._engine.sampler import Moved, Sampler
from mdjax._engine.settling import Pace, settle
from mdjax._engine.totals import Totals
from mdjax.rules._protocol import Rule

_LIGHT_BYTES = 256  # of a block's cells
_SLICE_TURNS = 8  # on several hosts, which must all take the same turns whatever their clocks say


class Kernel:
    """Advances a block of `width` seeds. `blocks` of them can advance at once.

    A sweep gives each core a block of its own, and splits a block's seeds among several devices.
    An estimate is one seed, whose draws a team shares.
    """

    def __init__(
        self,
        sampler: Sampler,
        rule: Rule,
        parameters: Parameters,
        goal: Goal,
        *,
        blank: tuple[Path, Cells],
        n_seeds: int,
        devices: tuple[Any, ...],
    ) -> None:
        self._rule, everywhere = rule, Placement(devices)
        self._in_lockstep = everywhere.spans_hosts
        workers = team_size(sampler, devices) if n_seeds == 1 else 1
        if n_seeds == 1 and (workers > 1 or not everywhere.spans_hosts):
            devices = tuple(d for d in devices if not Placement((d,)).spans_hosts)[:1]
        self._placement = placement = Placement(devices)
        self.blocks = min(thread_count(devices), n_seeds)
        self.threads = Threads(max(self.blocks, workers))
        tiling = choose_tiling(
            sampler.stages,
            seeds=-(-n_seeds // (len(devices) * self.blocks)),
            chains=sampler.chains,
            workers=workers,
            kept=blank,
            platform=devices[0].platform,
            traced=False,
        )
        self.width = tiling.seeds * len(devices)

        seeds = Seeds(*repeat((Count.of(0), *blank), self.width))
        path, request = seeds.path, empty_request(rule, seeds)
        cursor = path.chains.cursor
        light = byte_size(seeds.cells) <= _LIGHT_BYTES
        books = Work.LIGHT_BOOKKEEPING if light else Work.BOOKKEEPING
        settler = compile_step(
            settle,
            placement,
            static=(rule,),
            shared=(goal, Pace.of(sampler, tiling, workers=workers)),
            rows=(
                seeds.origin,
                (path.ledger, seeds.cells),
                request,
                Totals.blank(sampler, self.width),
            ),
            work=books,
        )

        drawer: Any
        if workers > 1:
            drawer = Team(sampler, tiling, parameters, everywhere, self.threads, (request, cursor))
        else:
            drawer = compile_step(
                draw_stretch,
                placement,
                static=(sampler, tiling),
                shared=(parameters, np.int32(0)),
                rows=(request, cursor),
                work=Work.DRAWING_ALONE if self.blocks == 1 else Work.DRAWING,
            )

        verdict = Verdict(*np.zeros((4, self.width), bool))
        weigher: Any = None
        if path.blocks is not None:
            stretch = (path.blocks.main, request.place, verdict.kept)
            evidence = (path.blocks, *stretch, seeds.cells.status, seeds.cells)
            weigher = compile_step(
                weigh, placement, static=(), shared=(), rows=evidence, work=books
            )

        # Without the step's own numbers, which may be large and may live on other devices.
        model: Any = {"static": (sampler,), "shared": (parameters._replace(step=[]),)}
        carrier, self._start = lambda chains, *_: chains, None
        if cursor.state or sampler.in_sequence:
            carried = [cursor.state[i] for i in sampler.stages.carried]
            moved = Moved(carried, cursor.rounding, cursor.last_draw)
            rows = (path.chains, request, moved, verdict)
            carrier = compile_step(chains.carry, placement, rows=rows, **model)
        if sampler.code.start is not None:
            fresh = (seeds.origin, path.chains)
            self._start = compile_step(chains.start, placement, rows=fresh, **model)
        self._steps = Steps(drawer, settler, weigher, carrier)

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
        seeds, request = placement.split((seeds, empty_request(self._rule, seeds)))
        for turns in itertools.count():
            seeds, request = turn(self._steps, seeds, request)
            if not placement.fetch(request.size).any():
                break
            late = turns >= _SLICE_TURNS if self._in_lockstep else time.monotonic() > deadline
            if turns and (late or turns == most_turns):
                break
        return placement.fetch(seeds)
