"""One statistic's part in a run: the components that it appends, and what it makes of them."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Number, PyTree
from mdjax.rules._protocol import Answer, Batch, Decision, Extra, Target

REFERENCE_Z = 2.0
FIRST_ESTIMATE = 4  # batches. The first two only show where to put the coefficients.

# The inner rule's decision at that z. Cells share their draws, so coefficients must not depend on
# any cell's own z.
Look = Callable[[], Decision]


@dataclasses.dataclass(frozen=True)
class Part(abc.ABC):
    """Its hooks see all components, but only its own counts, and its own numbers in the target."""

    extra: Extra
    before: int  # components of the draw, and of earlier parts
    after: int

    @abc.abstractmethod
    def start(self) -> PyTree:
        """Its memory before the first batch, as NumPy arrays."""

    @abc.abstractmethod
    def coefficients(self, memory: PyTree) -> PyTree:
        """Those of its extra components, for the next batch."""

    @abc.abstractmethod
    def unready(self, memory: PyTree) -> Bool[Array, " values"]:
        """The values whose coefficients are not ready, which the inner rule must not see."""

    @abc.abstractmethod
    def observe(self, memory: PyTree, batch: Batch, look: Look, target: Target) -> PyTree:
        """Its memory after a batch, which the inner rule has already seen."""

    def retarget(self, memory: PyTree, batch: Batch, target: Target) -> Target:
        """What the inner rule is asked."""
        return target

    def decide(self, memory: PyTree, decision: Decision, batch: Batch, target: Target) -> Decision:
        """The inner rule's decision, amended for its values."""
        return decision

    def restate(self, memory: PyTree, final: Batch) -> Batch:
        """A final batch, with its components in the units of its values."""
        return final

    def conclude(self, memory: PyTree, answer: Answer, final: Batch, target: Target) -> Answer:
        """The inner rule's answer, amended for its values."""
        return answer

    @property
    def columns(self) -> slice:
        return slice(self.before, self.before + self.extra.size)

    def own(self, by_component: Array) -> Array:
        return by_component[..., self.columns]

    def placed(self, own: Array, others: Number | None = None) -> jax.Array:
        """Among all components. By default the others are 0."""
        edges = self.before, self.after
        padded = jnp.pad(own, [(0, 0)] * (own.ndim - 1) + [edges])
        if others is None:
            return padded
        return jnp.where(np.pad(np.ones(self.extra.size, bool), edges), padded, others)
