"""What one seed has drawn, and what the rule remembers of it.

All cells of a seed read the same main path, and those that stop after the same batch read prefixes
of the same final batch.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.moments import Moments, merge
from mdjax._base.trees import float_dtype, select
from mdjax._flags import Flag
from mdjax._loop.cells import Cells
from mdjax._loop.kept import Kept
from mdjax._loop.power_sums import Scaling, to_moments
from mdjax._loop.stretch import Details, Request, Stretch
from mdjax._loop.trail import Trail, with_row
from mdjax._status import Status
from mdjax.rules._protocol import Batch, Rule, Target

_ZERO = Count.of(0)


class Phase(enum.IntEnum):
    """What a seed is drawing. The numbers are stored in files."""

    MAIN = 0  # the main path's next batch
    FINAL = 1  # the final batch that follows its latest
    BETWEEN = 2  # nothing: a batch has just ended


class Ledger(NamedTuple):
    phase: Int[Array, ""]  # a `Phase`
    position: Count  # draws made in this phase
    moments: Moments  # of those draws
    details: Details  # likewise
    scaling: Scaling
    batch: Batch  # the main path's latest
    memory: PyTree  # the rule's
    history: Float[Array, "batches 4 components"]  # mean, std, conditional and theoretical variance
    trail: Trail | None
    kept: Kept | None  # some draws of the pass that is under way

    @staticmethod
    def start(
        rule: Rule,
        cells: int,
        components: int,
        *,
        history: int,
        chains: int,
        trail: bool,
        kept: Kept | None = None,
    ) -> Ledger:
        zero, empty = np.zeros((), np.int32), Moments.empty(components)
        return Ledger(
            phase=np.asarray(Phase.MAIN, np.int32),
            position=_ZERO,
            moments=empty,
            details=Details.empty(rule, chains, components),
            scaling=Scaling.initial(components),
            batch=Batch(zero, empty, np.full(components, np.nan, float_dtype())),
            memory=rule.start(cells, components),
            history=np.full((history, 4, components), np.nan, float_dtype()),
            trail=Trail.empty(rule, history, components) if trail else None,
            kept=kept,
        )

    @property
    def finishing(self) -> Bool[Array, "..."]:
        return self.phase == int(Phase.FINAL)

    @property
    def so_far(self) -> Batch:
        """The draws of this phase."""
        return Batch(self.batch.t + 1, self.moments, self.batch.theoretical_variance, *self.details)

    def drawn(self, rule: Rule) -> Count:
        """On the main path, and in the phase that is under way."""
        since = select(self.phase == int(Phase.BETWEEN), _ZERO, self.position)
        return rule.traits.batches.end(self.batch.t) + since


class Entry(NamedTuple):
    kept: Bool[Array, ""]
    failure: Int[Array, " components"]  # the flags of a draw that was not finite; else 0


def enter(
    ledger: Ledger, request: Request, stretch: Stretch, chains: Int[Array, ""]
) -> tuple[Ledger, Entry]:
    """Add a stretch to the current phase, unless it must be drawn again.

    A stretch with a draw that is not finite is drawn again in halves until that draw stands alone,
    so the run ends with the key and the state that made it, and a resumed run meets it again.
    """
    size, suspects, repeatable = request.size, ledger.scaling.suspects, stretch.facts.repeatable
    unpaired = jnp.minimum(request.idle_chains, size) - (request.idle_chains == chains)
    n, unpaired = (x.astype(float_dtype()) for x in (size, unpaired))
    moments, scaling = to_moments(stretch.sums, n, ledger.scaling, stretch.outer, unpaired)

    bad = (size > 0) & ~stretch.sums.finite
    spoilt = bad.any()
    sound = (size > 0) & ~spoilt
    scaling = select(sound, scaling, ledger.scaling)
    kept, search = sound & (scaling.retries == 0), spoilt & (size > 1) & repeatable
    vanished = kept & (suspects == size)
    failed, kept = (spoilt & ~search) | vanished, kept & ~vanished
    failure = Flag.AT_FAULT.bits(bad | vanished) | Flag.LOCATED.bits(spoilt & repeatable)
    suspects = jnp.where(search, size, jnp.maximum(suspects - size * kept, 0) * ~failed)

    chain_sums = jax.tree.map(lambda x: x - x.mean(0), stretch.details.chain_sums)
    added = ledger._replace(
        position=ledger.position + Count.of_word(size),
        moments=merge(ledger.moments, moments),
        details=jax.tree.map(jnp.add, ledger.details, Details(chain_sums, stretch.details.counts)),
    )
    if ledger.kept and request.thinning:
        added = added._replace(kept=ledger.kept.with_stretch(stretch.kept, request.thinning, size))
    ledger = select(kept, added, ledger)._replace(scaling=scaling._replace(suspects=suspects))
    return ledger, Entry(kept, failure * failed)


def observe(
    rule: Rule, target: Target, ledger: Ledger, theoretical_variance: Float[Array, " components"]
) -> tuple[Ledger, Bool[Array, ""]]:
    """Show the rule a batch of the main path, if one is now complete; and say whether it was."""
    t, moments = ledger.batch.t, ledger.moments
    complete = (ledger.phase == int(Phase.MAIN)) & ledger.position.equals(
        rule.traits.batches.size(t + 1)
    )
    batch = ledger.so_far._replace(theoretical_variance=theoretical_variance)
    observed = ledger._replace(
        phase=np.int32(Phase.BETWEEN),
        batch=batch._replace(chain_sums=None, counts=None),
        memory=rule.observe(ledger.memory, batch, target),
    )
    row = [moments.mean, moments.std, moments.row("conditional"), theoretical_variance]
    history = with_row(ledger.history, jnp.where(complete, t, -1), row)
    return select(complete, observed, ledger)._replace(history=history), complete


def next_phase(rule: Rule, ledger: Ledger, cells: Cells) -> tuple[Ledger, Count]:
    """A final batch if any cell waits for one, else the main path; and how much of it is left."""
    waiting = cells.has(Status.FINISHING)
    finishing, active = waiting.any(), cells.open.any()
    phase = jnp.where(finishing, np.int32(Phase.FINAL), np.int32(Phase.MAIN))
    length = select(
        finishing, cells.n_final.smallest(waiting), rule.traits.batches.size(ledger.batch.t + 1)
    )
    fresh = active & ((phase != ledger.phase) | (length < ledger.position))
    begun = ledger._replace(
        phase=phase,
        position=_ZERO,
        moments=Moments.empty(cells.mean.shape[-1]),
        details=jax.tree.map(jnp.zeros_like, ledger.details),
        trail=ledger.trail and ledger.trail.without_final(),
    )
    ledger = select(fresh, begun, ledger)
    return ledger, select(active, length - ledger.position, _ZERO)
