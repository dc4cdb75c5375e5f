"""What the loop asks of a rule.

A rule sees summaries only. Its arrays broadcast to (cells, components): moments have one entry
for each component of a draw, and a target has one row for each (eps, delta) cell of a sweep.
"""

from __future__ import annotations

import abc
import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number, PyTree
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments
from mdjax.rules._batches import Batches

BATCHES_FOR_A_VIEW = 4  # before its components give an estimate; the first two are blind


class Final(enum.Enum):
    """Where the estimate comes from once the rule stops."""

    REWIND = enum.auto()  # the stopping batch, drawn again from the state before it
    FRESH = enum.auto()  # a new batch, drawn from the state after it
    RESTART = enum.auto()  # as many draws as the main path, from chains that are started anew
    NONE = enum.auto()  # the main path itself


class Target(NamedTuple):
    eps: Float[Array, "cells components"]  # 0 if not given
    rtol: Float[Array, "cells components"]  # likewise
    std_tol: Float[Array, "cells components"]  # likewise
    delta: Float[Array, "cells 1"]  # already divided among the components
    z: Float[Array, "cells 1"]
    chains: Int[Array, ""]  # that share the draws between them
    numbers: PyTree  # that a statistic closes over
    # The loop fills these in from the model.
    constant: Bool[Array, " components"]  # as its code shows
    watched: Bool[Array, ""]  # whether successive draws are compared

    @property
    def judged(self) -> Bool[Array, "cells components"]:
        """The components that have a tolerance: with a statistic, only those that it appends."""
        return self.eps < np.inf

    def tolerance(
        self, mean: Number, uncertainty: Number, std: Number | None = None
    ) -> Float[Array, "cells components"]:
        """The loosest of those given. rtol is taken of a lower bound on |mean|."""
        absolute = self.eps if std is None else jnp.maximum(self.eps, self.std_tol * std)
        return jnp.maximum(absolute, self.rtol * (jnp.abs(mean) - uncertainty))


class Batch(NamedTuple):
    t: Int[Array, ""]
    moments: Moments
    theoretical_variance: Float[Array, " components"]
    # `decide` gets none of these. A rule that is `by_chain` with several has the first.
    chain_sums: Float[Array, "chains components"] | None = None  # less a constant that all share
    counts: Float[Array, "values bins"] | None = None  # in the bins of its view


class Mixing(NamedTuple):
    burn_in: Float[Array, ""]  # draws dropped from each chain
    ess: Float[Array, " components"]
    r_hat: Float[Array, " components"]


class Pool(NamedTuple):
    """The draws of the main path that an estimate rests on."""

    moments: Moments
    dropped: Int[Array, ""] | int = 0  # the first batches, which it leaves out
    mixing: Mixing | None = None


class Plan(NamedTuple):
    """A final batch whose size the rule chooses."""

    n_final: Float[Array, "cells 1"]
    half_width: Float[Array, "cells components"]  # that it will give
    least_pilot: Float[Array, " cells"]  # draws of the main path before which it cannot stop
    pilot: Pool  # the draws that the plan and the estimate so far rest on


class Obstacle(NamedTuple):
    """An assumption that is not yet met."""

    status: Int[Array, "..."]  # the `Status` of a run that ends now; 0 if it is met
    patience: Float[Array, ""]  # draws at which to give up, for 64 chains on the default budget


class Decision(NamedTuple):
    """Its arrays broadcast to (cells, components). Only the first three are required."""

    stop: Bool[Array, "..."]  # the run stops when every component agrees
    half_width: Float[Array, "..."]  # of the estimate so far
    std: Float[Array, "..."]  # the most that the rule allows; a final batch above it raises a doubt
    mean: Float[Array, "..."] | None = None  # the estimate so far; by default, the latest batch's
    n_needed: Float[Array, "..."] | None = None  # all draws, as foreseen; by default, extrapolated
    flags: Int[Array, "..."] | int = 0  # doubts of the rule's own
    failure: Int[Array, "..."] | None = None  # a `Status` that ends the run; else 0
    plan: Plan | None = None  # By default, a final batch is as large as the latest.
    pool: Pool | None = None  # if, and only if, there is no final batch
    obstacle: Obstacle | None = None
    rounding: Number = 0.0  # the error that the dtype leaves in a statistic

    def centre(self, batch: Batch) -> Float[Array, "..."]:
        return batch.moments.mean if self.mean is None else self.mean

    @property
    def behind(self) -> Pool | None:
        """The draws behind the estimate so far, if they are more than the latest batch."""
        return self.pool or (self.plan and self.plan.pilot)


class Answer(NamedTuple):
    """From a final batch."""

    mean: Float[Array, " components"]
    half_width: Float[Array, "cells components"]
    flags: Int[Array, "..."] | int = 0
    moments: Moments | None = None  # in the units of the answer, if the batch's own are not


@dataclasses.dataclass(frozen=True)
class View(abc.ABC):
    """Components that a statistic appends to each draw, through a lens that a batch keeps fixed.

    Draws have their components first. Their other axes broadcast with the last ones of the lens.
    """

    size: int

    @property
    def is_weighted(self) -> bool:
        """Whether its histograms count each draw's last component, and not 1."""
        return False

    @property
    def tables(self) -> tuple[int, int]:
        """How many histograms it keeps of the draws, and their bins."""
        return 0, 0

    @abc.abstractmethod
    def any_lens(self) -> PyTree:
        """One of the right shape."""

    @abc.abstractmethod
    def derive(self, lens: PyTree, draws: Array) -> Array:
        """In NumPy or JAX, whichever it is given."""

    def locate(self, lens: PyTree, draws: Array) -> Array:
        """Each draw's bin, in each of the histograms."""
        raise NotImplementedError

    def tails(self, lens: PyTree) -> list[tuple[float, Array]]:
        """Each one's probability, negated for an upper tail, and where it is thought to begin."""
        return []

    def aim(self, lens: PyTree) -> jax.Array:
        """Where the rarest tail begins on each side, for a model that draws weighted points."""
        tails = sorted(self.tails(lens), key=lambda tail: abs(tail[0]))
        low = next((x for share, x in tails if share > 0), -np.inf)
        return jnp.stack([low, next((x for share, x in tails if share < 0), np.inf)])


class OwnCode(NamedTuple):
    """What a rule holds of the user's."""

    numbers: PyTree = ()  # that it closes over, which reach it in its target
    fingerprint: str | None = None
    own_numbers: Sequence[Any] = ()  # those of them, and of its literals, that the user wrote
    widths: list[str] | None = None  # on some fixed batches


class Rule(abc.ABC):
    """A stopping rule. Make one with a function of `mdjax.rules`."""

    batches: Batches
    final: Final
    takes: ClassVar[tuple[str, ...]] = ("rtol",)  # of rtol, std_tol and statistic
    default_chains: ClassVar[int] = 1  # With more, it compares whole chains.
    asymptotic: ClassVar[bool] = True
    needs_absolute_moment: ClassVar[bool] = False
    view: Any = None  # A statistic's rule has a `View`.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    # The method is these four functions.

    def start(self, cells: int, components: int) -> PyTree:
        """What the rule remembers before the first batch, as NumPy arrays."""
        return ()

    def observe(self, memory: PyTree, batch: Batch, target: Target) -> PyTree:
        """What it remembers after this batch of the main path."""
        return memory

    @abc.abstractmethod
    def decide(self, memory: PyTree, batch: Batch, target: Target) -> Decision:
        """Whether to stop after this batch, which `observe` has already seen."""

    def conclude(self, memory: PyTree, final: Batch, half_width: Array, target: Target) -> Answer:
        """The answer from a final batch, for which this half-width was foreseen."""
        return Answer(final.moments.mean, half_width)

    # These serve a statistic.

    def lens(self, memory: PyTree) -> PyTree:
        """For its view, during the next batch."""
        return None

    def project(self, memory: PyTree, gradient: Array, columns: slice) -> PyTree:
        """What it remembers, once these components are a new linear map of the first ones."""
        return memory

    def sequential(self) -> Rule:
        """The same with no final batch, if the size of that would have to be foreseen."""
        return self

    # The rest fit it to a call.

    def traced(self) -> tuple[Rule, OwnCode]:
        """With the user's functions as they are now, if it has any."""
        return self, OwnCode()

    @property
    def by_chain(self) -> bool:
        """Whether it compares whole chains, so that their draws may be correlated."""
        return self.default_chains > 1

    @property
    def needs(self) -> tuple[str, ...]:
        """The optional functions of `Model` that the rule cannot do without."""
        return ()

    def with_chains(self, chains: int) -> Rule:
        """The rule for so many chains. One that is `by_chain` gives each as many draws."""
        return self

    def for_draw(self, draw: Layout) -> Rule:
        """The rule for draws of this shape. It raises if it cannot serve them."""
        return self
