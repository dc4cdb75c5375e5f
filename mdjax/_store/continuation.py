"""Carry an earlier run's work over to a new call.

A *cell* is one pair of a tolerance and a delta, for one seed. A seed's *main path* is the series of
batches from which the rule decides when to stop, and all cells of that seed share it.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.trees import put, take
from mdjax._diagnostics.flags import Flag
from mdjax._loop.budget import Budget, reopen
from mdjax._loop.state import OBSTACLES, Cells, Phase, SeedState
from mdjax._status import Status
from mdjax._store import schema
from mdjax._store.record import Grid, Record, SavedRun
from mdjax.rules._protocol import Final, Rule


def carry_over(
    earlier: SavedRun, new: Record, rule: Rule, template: SeedState, *, keeps_draws: bool
) -> tuple[Any, SeedState]:
    """Fill in `new.cells` from the earlier run. Return the seeds that continue, and their states.

    The main path only moves forward, so a seed starts again if one of its unfinished cells might
    have stopped at an earlier batch. Whether a seed continues or starts again, it ends as it would
    in a run that was made directly with the new settings.

    There are two exceptions, in which the run makes the most of the draws that it has. One is a
    best effort with a smaller budget. The other is `keeps_draws`, which says that the run has no
    time or no means to make the draws again.
    """
    old, resumable = earlier.record, earlier.resumable
    known, wanted = _cell_settings(old.grid), _cell_settings(new.grid)
    position = {row.tobytes(): i for i, row in enumerate(known)}
    # For each new cell, find the old cell with the same tolerances and delta, or -1 if there is
    # none.
    twin = np.array([position.get(row.tobytes(), -1) for row in wanted])
    n_old = len(old.cells.status)
    put(new.cells, np.s_[:n_old, twin >= 0], take(old.cells, np.s_[:, twin[twin >= 0]]))

    upgraded = old.settings.versions[0] != new.settings.versions[0]
    seeds, states = resumable.seeds, _restore_states(resumable.states, template, upgraded=upgraded)
    can_go_on = np.ones(len(seeds), bool)
    lacks_blocks = template.blocks is not None and "blocks.main.table" not in resumable.states
    if rule.traits.compares_chains and lacks_blocks:
        # Before format version 4, a replicate's successive draws were not checked for dependence,
        # so the file lacks the block sums for that.
        can_go_on[:] = False
    is_told = new.key is None  # Told draws cannot be made again, so their seed always goes on.
    if (twin < 0).any():
        # A new cell can join the path only if it is at least as tight as all the old cells. It then
        # would not have stopped before any of them.
        can_go_on &= (wanted[twin < 0] <= known.min(0)).all() or is_told
        can_go_on &= states.rule_state.batch.t <= old.cells.tau[seeds].max(-1)
        # A new cell's final batch may interrupt a batch of the main path, which is then drawn
        # again. Clear the block sums of such a seed, so that no draws count twice.
        rule_state = states.rule_state
        midway = (rule_state.phase == Phase.MAIN) & (rule_state.position.to_numpy() > 0)
        if states.blocks is not None and rule.traits.final is not Final.NONE:
            main = states.blocks.main
            main = main._replace(table=main.table * ~midway[:, None, None, None])
            states = states._replace(blocks=states.blocks._replace(main=main))
    was, now = (Budget.of(run.settings.max_samples, run.settings.best_effort) for run in (old, new))
    t = states.rule_state.batch.t
    can_go_on &= reopen(rule.traits, was, now, new.cells, seeds, t, keeps_draws=keeps_draws)

    # Reopen the cells that a time limit or an interruption affected, so that they are judged again.
    cells, bits = new.cells, new.cells.flags[..., 0]
    again = cells.has(Status.MAX_TIME) | (cells.open & (Flag.SO_FAR.of(bits) | Flag.SHORT.of(bits)))
    is_latest = cells.tau[seeds] >= t[:, None]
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
        """Pass a rule's memory on to the new cells, if it has one row for each cell.

        `of_one` and `of_two` are blank memories for one and two cells. Their shapes differ
        only in that case.
        """
        return remembered if of_one.shape == of_two.shape else remembered[:, parents]

    blanks = (rule.start(cells, components) for cells in (1, 2))
    memory = jax.tree.map(inherited, states.rule_state.memory, *blanks)
    states = states._replace(rule_state=states.rule_state._replace(memory=memory))
    return seeds[can_go_on], take(states, can_go_on)


def _restore_states(named: dict[str, Any], blank: SeedState, *, upgraded: bool) -> SeedState:
    """Return the stored states with the structure of `blank`, and one row for each seed."""
    seeds, wanted = len(named["ledger.phase"]), schema.named_arrays(blank)
    sums = [name for name in {*named, *wanted} if name.startswith("cursor.rounding")]
    if not all(name in named and name in wanted for name in sums):
        # Another release tracked the rounding errors of different running sums in the model's
        # state. Start these corrections afresh, which loses less than one rounding of each sum.
        named = {name: leaf for name, leaf in named.items() if name not in sums}
    optional = schema.OPTIONAL + schema.OF_THE_MODEL * upgraded
    fresh = {
        name: np.repeat(leaf[None], seeds, axis=0)
        for name, leaf in wanted.items()
        if name.startswith("frame.suspects") or (name.startswith(optional) and name not in named)
    }
    if missing_names := wanted.keys() - named.keys() - fresh.keys():
        lacking = ", ".join(sorted(missing_names))
        raise ValueError(f"The earlier run is damaged: it lacks {lacking}.")
    states = jax.tree.unflatten(jax.tree.structure(blank), map((named | fresh).get, wanted))

    def lengthened(rows: np.ndarray, like: np.ndarray) -> np.ndarray:
        missing = len(like) - rows.shape[1]  # A larger budget has more batches.
        edges = [(0, 0), (0, max(missing, 0)), (0, 0), (0, 0)]
        return np.pad(rows, edges, constant_values=np.nan)[:, : len(like)]

    rule_state = states.rule_state
    history = lengthened(rule_state.history, blank.rule_state.history)
    intervals = jax.tree.map(lengthened, rule_state.intervals, blank.rule_state.intervals)
    return states._replace(rule_state=rule_state._replace(history=history, intervals=intervals))


def _cell_settings(grid: Grid) -> np.ndarray:
    """Return each cell's tolerances and delta as one row, in which smaller means stricter."""
    target = grid.target()
    return np.column_stack([target.eps, target.rtol, target.std_tol, target.delta])
