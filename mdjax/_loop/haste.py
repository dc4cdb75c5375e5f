"""A best effort against the clock: leave the main path early, and answer when time is up.

The host reads the clock, and says in `Criteria.spare` how many more draws it expects to afford.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.trees import select
from mdjax._flags import Flag
from mdjax._loop.cells import Cells
from mdjax._loop.ledger import Ledger, Phase
from mdjax._status import Status
from mdjax.rules._protocol import Rule


def reopened(rule: Rule, spare: Float[Array, ""], ledger: Ledger, cells: Cells) -> Cells:
    """Before any cell closes. When time is up, each takes the longer of its two passes."""
    waiting = cells.has(Status.FINISHING) & ~cells.n_final.equals(ledger.position)
    # One that left early may find time after all.
    doubtful = (spare == 0) | (_is_short(cells) & (spare < np.inf))
    cells = cells._replace(
        status=jnp.where(waiting & doubtful, np.int32(Status.RUNNING), cells.status)
    )
    if rule.traits.compares_chains:  # Part of a replicate is no replicate.
        return cells
    main = rule.traits.batches.end(ledger.batch.t)
    planned = (main + cells.n_final).to_float()
    ending = cells._replace(
        status=np.int32(Status.FINISHING),
        n_final=ledger.position,
        n_samples=main,
        n_needed=jnp.where(jnp.isnan(cells.n_needed), planned, cells.n_needed),
        flags=cells.flags | Flag.SHORT.bits(np.True_),
    )
    is_due = (spare == 0) & ledger.finishing & (main < ledger.position)
    return select(is_due & cells.has(Status.RUNNING), ending, cells)


def spare_of_each(spare: Float[Array, ""], ledger: Ledger, cells: Cells) -> Float[Array, " cells"]:
    """A cell leaves the main path only between batches, and stays away while nothing is known."""
    has_left = _is_short(cells) & ledger.finishing
    may_leave = (ledger.phase == int(Phase.BETWEEN)) & ~jnp.isnan(spare)
    staying = jnp.where(has_left, jnp.nan_to_num(spare, nan=1.0, posinf=np.inf), np.inf)
    return jnp.where(may_leave | (spare == 0), spare, staying)


def out_of_time(
    rule: Rule,
    spare: Float[Array, ""],
    ledger: Ledger,
    was_open: Bool[Array, " cells"],
    cells: Cells,
) -> Cells:
    """Those that fell short because time is up say so, and count all that they drew."""
    ended = cells._replace(status=np.int32(Status.MAX_TIME), n_samples=ledger.drawn(rule))
    return select((spare == 0) & was_open & cells.has(Status.MAX_SAMPLES), ended, cells)


def _is_short(cells: Cells) -> Bool[Array, " cells"]:
    return Flag.SHORT.of(cells.flags[:, 0])
