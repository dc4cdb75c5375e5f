"""A statistic is served by a rule of its own, built round the one that the user chose.

Its view appends one component to each draw for each number in the statistic's value. Only those
carry a tolerance, and in a result their means give way to the value.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from mdjax._base.arrays import PyTree
from mdjax._base.moments import Moments
from mdjax.rules._protocol import Batch, Rule

_INHERITED = ("batches", "default_chains", "final")


@dataclasses.dataclass(frozen=True, repr=False)
class Around(Rule):
    inner: Rule

    def __post_init__(self) -> None:
        for name in _INHERITED:
            object.__setattr__(self, name, getattr(self.inner, name))

    def __repr__(self) -> str:
        return repr(self.inner)

    def identity(self) -> list[Any]:
        return [*self.inner.identity(), self.view.identity()]

    @abc.abstractmethod
    def lens(self, memory: PyTree) -> PyTree:
        """For its view, during the next batch."""


def without_blind(batch: Batch, blind: jax.Array) -> Batch:
    """With no draws in the appended components whose lens was not yet ready."""
    table = batch.moments.table
    blind = jnp.pad(blind, (table.shape[-1] - len(blind), 0))
    return batch._replace(moments=Moments(jnp.where(blind, 0, table)))
