"""The state of one seed, an independent run, between two turns of the loop.

A cell is one (eps, delta) of a seed. All cells of a seed share its main path, the batches on which
the rule decides when to stop. Cells that stop after the same batch also share a final batch, and
each uses as many of its first draws as it needs. Saved files store all of this state.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.moments import Moments
from mdjax._base.power_sums import Scaling
from mdjax._base.trees import FROM_0, float_dtype, put, repeat, select, take
from mdjax._diagnostics.flags import Flag
from mdjax._loop.kept import Kept
from mdjax._status import Status
from mdjax.rules._protocol import Batch, Decision, Final, Mixing, Rule, Target

_ZERO = Count.of(0)
OBSTACLES = (Status.NOT_MIXED, Status.SINGULAR)  # failures that a larger budget may overcome
_DOUBLINGS = 24  # the most rows in `Intervals.final`
# `with_row` rewrites a whole table of at most this many rows. A sweep has such tables, and there a
# write at an index would become a scatter.
_SHORT = 8
# `with_row` also rewrites a whole table of at most this many elements, for which one kernel costs
# less than the three that an indexed write takes.
_SMALL = 2**10


class Cells(NamedTuple):
    """The status of each cell, and its answer once it has one."""

    status: Int[Array, " cells"]  # a `Status`
    tau: Int[Array, " cells"]  # the batches of the main path when the cell was last judged
    n_final: Count  # the draws that the estimate uses
    n_samples: Count  # all draws, including the final batch once it is complete
    # A forecast of all draws, while running or if the budget ran out.
    n_needed: Float[Array, " cells"]
    mean: Float[Array, "cells components"]  # the main path's estimate while the cell is open
    half_width: Float[Array, "cells components"]
    std: Float[Array, "cells components"]  # the rule's value, until the final batch gives its own
    batch_mean: Float[Array, "cells components"]  # the mean of the main path's batch `tau`
    flags: Int[Array, "cells components"]  # bits of `Flag`
    mixing: Float[Array, "cells 3 components"] | None = None  # if the rule reports `Mixing`

    @staticmethod
    def start(cells: int, components: int, *, mixing: bool = False) -> Cells:
        nan = np.full(components, np.nan, float_dtype())
        cell = Cells(
            status=np.asarray(Status.RUNNING, np.int32),
            tau=np.zeros((), np.int32),
            n_final=_ZERO,
            n_samples=_ZERO,
            n_needed=nan[0],
            mean=nan,
            half_width=nan,
            std=nan,
            batch_mean=nan,
            flags=np.zeros(components, np.int32),
            mixing=np.stack([nan] * len(Mixing._fields)) if mixing else None,
        )
        return repeat(cell, cells)

    @property
    def open(self) -> Bool[Array, "..."]:
        return self.has(Status.RUNNING) | self.has(Status.FINISHING)

    @property
    def answered(self) -> Bool[Array, "..."]:
        """Whether each cell has an estimate that met its tolerance or is a best effort."""
        return self.has(Status.OK) | (self.exhausted & Flag.SHORT.of(self.flags[..., 0]))

    @property
    def shown(self) -> Bool[Array, "..."]:
        """Whether each cell has an estimate to show, counting provisional ones."""
        return self.answered | (self.open & Flag.SO_FAR.of(self.flags[..., 0]))

    @property
    def exhausted(self) -> Bool[Array, "..."]:
        return self.has(Status.MAX_SAMPLES) | self.has(Status.MAX_TIME)

    def has(self, status: Status) -> Bool[Array, "..."]:
        return self.status == int(status)

    def where(self, chosen: Bool[Array, "..."], other: Cells) -> Cells:
        """Return a NumPy copy in which the chosen cells are taken from `other`."""
        copy = jax.tree.map(np.array, self)
        put(copy, chosen, take(other, chosen))
        return copy


def fail(cells: Cells, n_samples: Count, flags: Int[Array, " components"]) -> Cells:
    """Return every cell as it would end after a non-finite draw."""
    return cells._replace(
        status=np.int32(Status.NON_FINITE),
        n_final=_ZERO,
        n_samples=n_samples,
        n_needed=np.nan,
        mean=np.nan,
        half_width=np.nan,
        std=np.nan,
        flags=jnp.broadcast_to(flags, cells.flags.shape),
    )


def refuse(cells: Cells, valid: Bool[Array, "cells components"]) -> Cells:
    """End the cells whose tolerance is invalid. A traced tolerance cannot be checked earlier."""
    status = jnp.where(valid.all(-1), cells.status, np.int32(Status.INVALID_TOLERANCE))
    return cells._replace(status=status, flags=Flag.AT_FAULT.bits(~valid))


class Phase(enum.IntEnum):
    """What a seed is drawing. The numbers are stored in files."""

    MAIN = 0  # the main path's next batch
    FINAL = 1  # the final batch, after the main path's latest batch
    BETWEEN = 2  # nothing, because a batch has just ended


class Details(NamedTuple):
    """Sums that only some rules need, as `Batch` describes them. Those not needed are None."""

    chain_sums: Float[Array, "chains components"] | None
    counts: Float[Array, "values bins"] | None

    @staticmethod
    def empty(rule: Rule, chains: int, components: int) -> Details:
        extra, summed = rule.traits.extra, rule.traits.compares_chains and chains > 1
        return Details(
            np.zeros((chains, components), float_dtype()) if summed else None,
            np.zeros(extra.tables, float_dtype()) if extra.tables[0] else None,
        )


class Intervals(NamedTuple):
    """How an estimate's interval narrowed, for its plot. Rows that were not reached are NaN."""

    main: Float[Array, "batches 2 components"]  # the centre and half-width after each batch
    # The final batch's count, mean and half-width so far, for each doubling of the draws.
    final: Float[Array, "doublings 3 components"]

    @staticmethod
    def empty(rule: Rule, batches: int, components: int) -> Intervals:
        # Other kinds of final batch are no longer than the main path, so they need no rows.
        doublings = min(batches, _DOUBLINGS) if rule.traits.final is Final.FRESH else 0
        shapes = (batches, 2, components), (doublings, 3, components)
        return Intervals(*(np.full(shape, np.nan, float_dtype()) for shape in shapes))

    def after_batch(self, batch: Batch, decision: Decision) -> Intervals:
        row = [decision.centre(batch).ravel(), decision.half_width.ravel()]
        return self._replace(main=with_row(self.main, batch.t - 1, row))

    def during_final(
        self, finishing: Bool[Array, ""], pilot: Float[Array, ""], moments: Moments, target: Target
    ) -> Intervals:
        """Record the final batch's interval so far, in the row for the current doubling.

        `pilot` is the number of draws in the main path.
        """
        if not len(self.final):
            return self
        n = moments.n
        row = [n, moments.mean, target.z[0] * moments.std / jnp.sqrt(n)]
        doubling = jnp.minimum(jnp.log2(1 + n[0] / pilot) + 0.5, len(self.final) - 1)
        index = jnp.where(finishing, doubling.astype(np.int32), -1)
        return self._replace(final=with_row(self.final, index, row))

    def without_final(self) -> Intervals:
        return self._replace(final=jnp.full_like(self.final, np.nan))


def with_row(
    table: Float[Array, "rows columns components"], index: Int[Array, ""], row: list[Array]
) -> Float[Array, "rows columns components"]:
    """Return the table with `row` written at `index`, or unchanged if the index is outside it."""
    if len(table) <= _SHORT or table.size <= _SMALL:
        here = jnp.arange(len(table), dtype=np.int32) == index
        return jnp.where(here[:, None, None], jnp.stack(row), table)
    place: Any = {"index": index, "axis": 0, **FROM_0}
    old = lax.dynamic_index_in_dim(table, keepdims=False, **place)
    inside = index.astype(np.uint32) < len(table)
    return lax.dynamic_update_index_in_dim(table, jnp.where(inside, jnp.stack(row), old), **place)


class RuleState(NamedTuple):
    """What one seed has drawn, and what its rule remembers. It knows nothing of the model."""

    phase: Int[Array, ""]  # a `Phase`
    position: Count  # draws made in this phase
    moments: Moments  # the moments of this phase's draws
    details: Details  # further sums of this phase's draws
    scaling: Scaling
    batch: Batch  # the main path's latest complete batch
    memory: PyTree  # what the rule remembers, from `Rule.start` and `Rule.observe`
    history: Float[Array, "batches 4 components"]  # mean, std, conditional and theoretical variance
    intervals: Intervals | None
    kept: Kept | None  # a thinned sample of the draws, if the call has `keep_draws`

    @staticmethod
    def start(rule: Rule, cells: int, components: int, *, history: int, chains: int) -> RuleState:
        zero, empty = np.zeros((), np.int32), Moments.empty(components)
        return RuleState(
            phase=np.asarray(Phase.MAIN, np.int32),
            position=_ZERO,
            moments=empty,
            details=Details.empty(rule, chains, components),
            scaling=Scaling.initial(components),
            batch=Batch(zero, empty, np.full(components, np.nan, float_dtype())),
            memory=rule.start(cells, components),
            history=np.full((history, 4, components), np.nan, float_dtype()),
            intervals=None,
            kept=None,
        )

    @property
    def finishing(self) -> Bool[Array, "..."]:
        return self.phase == int(Phase.FINAL)

    @property
    def so_far(self) -> Batch:
        """The draws of the current phase, as a `Batch`."""
        return Batch(self.batch.t + 1, self.moments, self.batch.theoretical_variance, *self.details)

    def drawn(self, rule: Rule) -> Count:
        """Return the draws in the main path's complete batches, plus those of the current phase."""
        since = select(self.phase == int(Phase.BETWEEN), _ZERO, self.position)
        return rule.traits.batches.end(self.batch.t) + since


class Blocks(NamedTuple):
    """Sums of long runs of successive draws, which `blocks.py` tests for dependence."""

    table: Float[Array, "columns groups spans"]  # a count, then a sum for each component
    scale: Float[Array, "3 raw"]  # the draws' shift and unit, and their sum of squares

    @staticmethod
    @np.errstate(all="ignore")  # A non-finite draw is reported by a status, not a warning.
    def join(parts: list[Blocks]) -> Blocks:
        """Combine, on the host, the blocks that several workers drew for one stretch."""
        scale = np.array(parts[0].scale)
        scale[:, 2] = np.sum([part.scale[:, 2] for part in parts], axis=0)
        return Blocks(np.sum([part.table for part in parts], axis=0), scale)


class SeedBlocks(NamedTuple):
    main: Blocks  # all batches of the main path
    final: Blocks

    @staticmethod
    def empty(shape: tuple[int, int, int]) -> SeedBlocks:
        blocks = Blocks(np.zeros(shape, float_dtype()), np.ones((3, shape[0] - 1), float_dtype()))
        return SeedBlocks(blocks, blocks)


class ChainState(NamedTuple):
    """The state of each chain in the middle of a batch. Arrays have an axis of chains in front."""

    state: list[Array]
    rounding: list[Array]  # the rounding error so far of each leaf that the step only adds to
    last_draw: Float[Array, "chains components"]


class Chains(NamedTuple):
    """The model's state in each chain: at present, and at both ends of the latest batch."""

    current: ChainState
    after: list[Array]  # the model's state after the latest batch and its adaptation
    # The state from which a final batch starts, if the rule rewinds or restarts the chains. It is
    # the state before the latest batch, or a second start. For other rules the list is empty.
    before: list[Array]


class SeedState(NamedTuple):
    """Everything that a seed needs in order to continue, apart from its cells."""

    rule_state: RuleState
    chains: Chains
    blocks: SeedBlocks | None  # None if the draws are not tested for dependence
