"""Carry an earlier run's work over to a new call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.axes import Axis, points_of
from mdjax._base.layout import Layout
from mdjax._base.trees import put, take
from mdjax._compiler.tracing.models import TracedModel
from mdjax._flags import Flag
from mdjax._loop.budget import Budget, reopen
from mdjax._loop.cells import OBSTACLES, Cells
from mdjax._loop.grid import Grid
from mdjax._loop.ledger import Phase
from mdjax._loop.loop import SeedState
from mdjax._status import Status
from mdjax._store import schema
from mdjax._store.identity import is_the_same_model, is_the_same_rule
from mdjax._store.record import Identity, Record, SavedRun, Settings
from mdjax.rules._protocol import Rule

_BUILD_ON_IT = "To build on it, pass resume=mdjax.load(path) and a new checkpoint path"


def at_points(
    earlier: SavedRun, axes: tuple[Axis, ...], *, keep_all: bool
) -> list[SavedRun | None]:
    """The part of an earlier run at each point of a new call, or None where it has none."""
    if not earlier.resumables:
        raise earlier.refusal(
            "cannot be continued: it passed through jit, vmap, indexing or AskTell",
            "Start afresh",
        )
    known = earlier.record.settings.axes
    if [axis.name for axis in known] != [axis.name for axis in axes]:
        names = ", ".join(axis.name for axis in known)
        raise earlier.refusal(f"comes from a call with params {names or 'left out'}")
    rows = {tuple(point.values()): row for row, point in enumerate(points_of(known))}
    wanted = [rows.get(tuple(point.values())) for point in points_of(axes)]
    if keep_all and not set(rows.values()) <= set(wanted):
        raise earlier.refusal("has points that params now lacks", _BUILD_ON_IT)

    def part(row: int) -> SavedRun | None:
        if not earlier.resumables[row].was_traced:
            return None
        record = take(earlier.record, np.unravel_index(row, earlier.record.shape))
        return SavedRun(record, earlier.resumables[row : row + 1], earlier.source)

    return [row if row is None else part(row) if axes else earlier for row in wanted]


def require_told(earlier: SavedRun) -> None:
    at_points(earlier, (), keep_all=True)  # It refuses a file that cannot be continued.
    if (verb := _verb(earlier.record.settings)) != "AskTell":
        raise earlier.refusal(f"comes from {verb}")


def check_compatible(
    earlier: SavedRun,
    new: Record,
    model: TracedModel | None,
    identity: Identity,
    *,
    same_grid: bool,
    draw_opening: Callable[[], Identity],
) -> None:
    """Told draws have no model, and no opening to draw."""
    old, stored, refuse = earlier.record, earlier.resumable.identity, earlier.refusal
    was, now = old.settings, new.settings
    if _verb(was) != _verb(now):
        raise refuse(f"comes from {_verb(was)}")
    if was.key_type != now.key_type or not _are_equal(old.key, new.key):
        raise refuse("comes from another key")
    for name in ("chains", "keep_draws"):
        if getattr(was, name) != getattr(now, name):
            raise refuse(f"comes from a run with {name}={getattr(was, name)}")
    traces_alike = _traces_alike(was, now)
    is_same = (
        was.value is None or now.value is None or _arrays_of(was.value) == _arrays_of(now.value)
    )
    if not (is_same and is_the_same_rule(stored, identity, traces_alike=traces_alike)):
        raise refuse(
            f"comes from another rule or statistic: {was.rule}, {was.statistic or 'the mean'}"
        )
    if old.cells.mean.dtype != new.cells.mean.dtype:
        raise refuse(f"was computed in {old.cells.mean.dtype}", "Set jax_enable_x64 as it was")
    if was.draw.shapes != now.draw.shapes or not is_the_same_model(
        stored, identity, model, draw_opening, traces_alike=traces_alike
    ):
        raise refuse(
            "comes from another model: its code, parameters, initial state or statistic differ"
        )
    if same_grid and not all(map(_are_equal, old.grid, new.grid)):
        raise refuse("comes from another grid of tolerances and deltas", _BUILD_ON_IT)
    if (was.n_seeds or 0) > (now.n_seeds or 0):
        raise refuse(f"has a larger n_seeds, {was.n_seeds:,}", "Raise n_seeds")
    if was.max_samples > now.max_samples and not (now.best_effort and now.n_seeds is None):
        close = "best_effort=True" + " and max_time=0" * (now.n_seeds is not None)
        remedy = f"Raise max_samples; or, to close the run on what it has drawn, pass {close}"
        raise refuse(f"has a larger max_samples, {was.max_samples:,}", remedy)


def _arrays_of(layout: Layout) -> Any:
    """Their names and shapes. A stored layout has lost its classes, so those cannot be compared."""
    return layout.paths(), layout.shapes


def _verb(settings: Settings) -> str:
    if settings.key_type is None:
        return "AskTell"
    return "estimate" if settings.n_seeds is None else "sweep"


def _traces_alike(was: Settings, now: Settings) -> bool:
    """Whether the releases of mdjax and JAX are the same."""
    return was.versions[:2] == now.versions[:2]


def _are_equal(a: Any, b: Any) -> bool:
    """Arrays, or None."""
    return np.array_equal(a, b)


def carry_over(
    earlier: SavedRun, new: Record, rule: Rule, template: SeedState, *, keeps_draws: bool
) -> tuple[Any, SeedState]:
    """Fill in `new.cells` from the earlier run; return the seeds that go on, and their states.

    The main path only moves forward, so a seed starts again if one of its open cells might have
    stopped at an earlier batch. Either way the outcome is that of a direct run, unless a best
    effort has a smaller budget, or `keeps_draws` because it has no time or no means to make them
    again. It then makes the most of what has been drawn.
    """
    old, resumable = earlier.record, earlier.resumable
    known, wanted = _cell_settings(old.grid), _cell_settings(new.grid)
    position = {row.tobytes(): i for i, row in enumerate(known)}
    twin = np.array([position.get(row.tobytes(), -1) for row in wanted])
    n_old = len(old.cells.status)
    put(new.cells, np.s_[:n_old, twin >= 0], take(old.cells, np.s_[:, twin[twin >= 0]]))

    upgraded = old.settings.versions[0] != new.settings.versions[0]
    seeds, states = resumable.seeds, _restore_states(resumable.states, template, upgraded=upgraded)
    can_go_on = np.ones(len(seeds), bool)
    lacks_blocks = template.blocks is not None and "blocks.main.table" not in resumable.states
    if rule.traits.compares_chains and lacks_blocks:
        can_go_on[:] = False  # Before version 4, successive draws of replicates were not compared.
    if (twin < 0).any():
        # A cell tighter than all the old ones would have run on wherever one of them did.
        can_go_on &= (wanted[twin < 0] <= known.min(0)).all()
        can_go_on &= states.ledger.batch.t <= old.cells.tau[seeds].max(-1)
        # Their final batches may interrupt a main batch, whose blocks would then count twice.
        ledger = states.ledger
        midway = (ledger.phase == Phase.MAIN) & (ledger.position.to_numpy() > 0)
        if states.blocks is not None:
            main = states.blocks.main._replace(
                table=states.blocks.main.table * ~midway[:, None, None, None]
            )
            states = states._replace(blocks=states.blocks._replace(main=main))
    was, now = (Budget.of(run.settings.max_samples, run.settings.best_effort) for run in (old, new))
    can_go_on &= reopen(
        rule.traits, was, now, new.cells, seeds, states.ledger.batch.t, keeps_draws=keeps_draws
    )

    # What the clock or a pause did to a cell is undone by judging it again.
    cells, bits = new.cells, new.cells.flags[..., 0]
    again = cells.has(Status.MAX_TIME) | (cells.open & (Flag.SO_FAR.of(bits) | Flag.SHORT.of(bits)))
    is_latest = cells.tau[seeds] == states.ledger.batch.t[:, None]
    again[seeds] |= np.isin(cells.status[seeds], OBSTACLES) & is_latest & can_go_on[:, None]
    cells.status[again] = Status.RUNNING
    cells.flags[again] &= ~np.int32(1 << Flag.SO_FAR)

    restarted = np.ones(len(new.cells.status), bool)
    restarted[seeds[can_go_on]] = False
    components = new.settings.components
    blank = Cells.start(1, components, mixing=new.cells.mixing is not None)
    put(new.cells, new.cells.open & restarted[:, None], take(blank, 0))

    tightest = np.lexsort(known.T[::-1])[0]
    parents = np.where(twin >= 0, twin, tightest)

    def inherited(remembered: Array, of_one: Array, of_two: Array) -> Array:
        """What a rule remembers for each cell apart passes to the cells that continue it."""
        return remembered if of_one.shape == of_two.shape else remembered[:, parents]

    blanks = (rule.start(cells, components) for cells in (1, 2))
    memory = jax.tree.map(inherited, states.ledger.memory, *blanks)
    states = states._replace(ledger=states.ledger._replace(memory=memory))
    return seeds[can_go_on], take(states, can_go_on)


def _restore_states(named: dict[str, Any], blank: SeedState, *, upgraded: bool) -> SeedState:
    """Paths, one row a seed, shaped like this blank one."""
    seeds, wanted = len(named["ledger.phase"]), schema.named_arrays(blank)
    sums = [name for name in {*named, *wanted} if name.startswith("cursor.rounding")]
    if not all(name in named and name in wanted for name in sums):
        # Another release saw other sums in the state. What they had lost is under one rounding.
        named = {name: leaf for name, leaf in named.items() if name not in sums}
    optional = schema.OPTIONAL + schema.OF_THE_MODEL * upgraded
    fresh = {
        name: np.repeat(leaf[None], seeds, axis=0)
        for name, leaf in wanted.items()
        if name.startswith("frame.suspects") or (name.startswith(optional) and name not in named)
    }
    if missing_names := wanted.keys() - named.keys() - fresh.keys():
        raise ValueError(
            f"The earlier run is damaged: it lacks {', '.join(sorted(missing_names))}."
        )
    states = jax.tree.unflatten(
        jax.tree.structure(blank), [(named | fresh)[name] for name in wanted]
    )

    def lengthened(rows: np.ndarray, like: np.ndarray) -> np.ndarray:
        missing = len(like) - rows.shape[1]  # A larger budget has more batches.
        edges = [(0, 0), (0, max(missing, 0)), (0, 0), (0, 0)]
        return np.pad(rows, edges, constant_values=np.nan)[:, : len(like)]

    ledger = states.ledger
    history, trail = jax.tree.map(
        lengthened, (ledger.history, ledger.trail), (blank.ledger.history, blank.ledger.trail)
    )
    return states._replace(ledger=ledger._replace(history=history, trail=trail))


def _cell_settings(grid: Grid) -> np.ndarray:
    """One row a cell, in which a smaller entry asks for more."""
    target = grid.target()
    return np.column_stack([target.eps, target.rtol, target.std_tol, target.delta])
