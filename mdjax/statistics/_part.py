"""The interface that each statistic implements within a run.

A statistic appends one component to each draw for each number in its value. The *inner rule*, which
is the one that the user chose, bounds the means of those components. A `Part` turns those bounds
into an estimate and an interval for the statistic.
"""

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
# The number of batches before a statistic has an estimate. The first two only set the coefficients
# of its components.
FIRST_ESTIMATE = 4

# A `Look` returns the inner rule's decision at `REFERENCE_Z`. All cells of a sweep share their
# draws, so the coefficients must not depend on the z of any one cell.
Look = Callable[[], Decision]


@dataclasses.dataclass(frozen=True)
class Part(abc.ABC):
    """One statistic's share of the work of a rule.

    Its methods see all components of a batch, but only its own histograms in `Batch.counts` and its
    own arrays in `Target.numbers`.
    """

    extra: Extra
    before: int  # The number of components before its own: the draw's, and those of earlier parts.
    after: int  # The number of components of later parts.

    @abc.abstractmethod
    def start(self) -> PyTree:
        """Return the part's memory before the first batch, as NumPy arrays."""

    @abc.abstractmethod
    def coefficients(self, memory: PyTree) -> PyTree:
        """Return the coefficients of the part's components, for the next batch."""

    @abc.abstractmethod
    def unready(self, memory: PyTree) -> Bool[Array, " values"]:
        """Return which values have no usable coefficients yet, and so are hidden from the rule."""

    @abc.abstractmethod
    def observe(self, memory: PyTree, batch: Batch, look: Look, target: Target) -> PyTree:
        """Return the part's memory after a batch, which the inner rule has already seen."""

    def retarget(self, memory: PyTree, batch: Batch, target: Target) -> Target:
        """Return the target that the inner rule should decide on."""
        return target

    def decide(self, memory: PyTree, decision: Decision, batch: Batch, target: Target) -> Decision:
        """Return the inner rule's decision, amended for this part's values."""
        return decision

    def restate(self, memory: PyTree, final: Batch) -> Batch:
        """Return a final batch with this part's components converted to its values' units."""
        return final

    def conclude(self, memory: PyTree, answer: Answer, final: Batch, target: Target) -> Answer:
        """Return the inner rule's answer, amended for this part's values."""
        return answer

    @property
    def columns(self) -> slice:
        return slice(self.before, self.before + self.extra.size)

    def own(self, by_component: Array) -> Array:
        """Select this part's components from an array over all components."""
        return by_component[..., self.columns]

    def placed(self, own: Array, others: Number | None = None) -> jax.Array:
        """Return an array over all components, with `own` in this part's and `others` elsewhere.

        By default the other components are 0.
        """
        edges = self.before, self.after
        padded = jnp.pad(own, [(0, 0)] * (own.ndim - 1) + [edges])
        if others is None:
            return padded
        return jnp.where(np.pad(np.ones(self.extra.size, bool), edges), padded, others)
