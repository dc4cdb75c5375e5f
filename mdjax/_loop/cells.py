"""How each cell stands. A cell is one (eps, delta) of a seed."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.count import Count
from mdjax._base.trees import float_dtype, put, repeat, take
from mdjax._flags import Flag
from mdjax._status import Status
from mdjax.rules._protocol import Mixing

_ZERO = Count.of(0)
OBSTACLES = (Status.NOT_MIXED, Status.SINGULAR)  # that a larger budget may overcome


class Cells(NamedTuple):
    """One row a cell."""

    status: Int[Array, " cells"]  # a `Status`
    tau: Int[Array, " cells"]
    n_final: Count
    n_samples: Count
    n_needed: Float[Array, " cells"]  # if the budget fell short, or as foreseen while it runs
    mean: Float[Array, "cells components"]  # the main path's, while the cell is open
    half_width: Float[Array, "cells components"]
    std: Float[Array, "cells components"]  # the plan's, until the final batch gives its own
    batch_mean: Float[Array, "cells components"]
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
        """Whether there is an estimate: one that met its tolerance, or a best effort."""
        return self.has(Status.OK) | (self.starved & Flag.SHORT.of(self.flags[..., 0]))

    @property
    def shown(self) -> Bool[Array, "..."]:
        """The same, or the estimate so far of a run that is unfinished."""
        return self.answered | (self.open & Flag.SO_FAR.of(self.flags[..., 0]))

    @property
    def starved(self) -> Bool[Array, "..."]:
        return self.has(Status.MAX_SAMPLES) | self.has(Status.MAX_TIME)

    def has(self, status: Status) -> Bool[Array, "..."]:
        return self.status == int(status)

    def where(self, chosen: Bool[Array, "..."], other: Cells) -> Cells:
        """A copy on the host, with the chosen cells from the `other`."""
        copy = jax.tree.map(np.array, self)
        put(copy, chosen, take(other, chosen))
        return copy


def fail(cells: Cells, n_samples: Count, flags: Int[Array, " components"]) -> Cells:
    """Every cell as it would end on a draw that is not finite."""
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
    """End those whose tolerance was traced, so that the call could not check it, and is wrong."""
    status = jnp.where(valid.all(-1), cells.status, np.int32(Status.INVALID_TOLERANCE))
    return cells._replace(status=status, flags=Flag.AT_FAULT.bits(~valid))
