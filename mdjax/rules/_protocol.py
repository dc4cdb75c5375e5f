"""What the loop asks of a rule.

A rule is four functions, a `bind` and its `Traits`; `Rule` says what each must do. It sees
summaries of batches, and never a key or a model's state. Its arrays broadcast to (cells,
components): moments have one entry for each component of a draw, and a target has one row for each
(eps, delta) cell of a sweep.
"""

from __future__ import annotations

import abc
import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, Number, PyTree
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments
from mdjax.rules._batches import Batches

_RAREST = 1e-5  # Draws count as constant only once an event this likely would have shown.


class Final(enum.Enum):
    """Where the estimate comes from once the rule stops."""

    REWIND = enum.auto()  # the stopping batch, drawn again from the state before it
    FRESH = enum.auto()  # a new batch, drawn from the state after it
    RESTART = enum.auto()  # as many draws as the main path, from chains that are started anew
    NONE = enum.auto()  # the main path itself


class Target(NamedTuple):
    """What each cell asks of each component. A tolerance that was not given is 0."""

    judged: Bool[Array, "cells components"]  # whether the component has a tolerance at all
    eps: Float[Array, "cells components"]
    rtol: Float[Array, "cells components"]
    std_tol: Float[Array, "cells components"]
    delta: Float[Array, "cells 1"]  # already divided among the components
    z: Float[Array, "cells 1"]  # The normal law has delta beyond ±z.
    chains: Int[Array, ""]  # that share the draws between them
    numbers: PyTree  # that the user's functions close over, as `UserCode` lists them
    budget: Any  # a `Budget`, which only the loop reads
    # The loop fills these in from the model.
    constant: Bool[Array, " components"]  # as its code shows
    watched: Bool[Array, ""]  # whether successive draws are compared

    def tolerance(
        self, mean: Number, uncertainty: Number, std: Number | None = None
    ) -> Float[Array, "cells components"]:
        """The error that is allowed: the loosest of those given, and any if none is judged.

        rtol is taken of a lower bound on |mean|, and std_tol counts only if there is a `std`.
        """
        absolute = self.eps if std is None else jnp.maximum(self.eps, self.std_tol * std)
        loosest = jnp.maximum(absolute, self.rtol * (jnp.abs(mean) - uncertainty))
        return jnp.where(self.judged, loosest, np.inf)

    @property
    def wait_for_rare_events(self) -> Float[Array, "cells 1"]:
        """The draws after which a component that has not varied counts as constant."""
        return -jnp.log(self.delta) / _RAREST

    def least_draws(self, min_samples: int | None, default: Number, std: Array) -> jax.Array:
        """Return the fewest to stop at. Unless the user has said, equal draws wait for an event."""
        unvaried = (std == 0) & self.judged & ~self.constant & (min_samples is None)
        wait = jnp.where(unvaried, self.wait_for_rare_events, 0)
        return jnp.maximum(float(min_samples or 0) or default, wait)


class Batch(NamedTuple):
    """What a rule sees of a batch of draws."""

    t: Int[Array, ""]  # its number, from 1
    moments: Moments
    theoretical_variance: Float[Array, " components"]  # NaN unless the model has one
    # `decide` gets neither of these. The first needs a rule that compares several chains.
    chain_sums: Float[Array, "chains components"] | None = None  # less a constant that all share
    counts: Float[Array, "values bins"] | None = None  # in the histograms of the extra components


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
    flags: Int[Array, "..."] | int = 0  # the particular cause, for the message of such a run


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
    rounding: Number = 0.0  # the error that the dtype leaves in the estimate, beyond a mean's
    # Where the answer surely lies, as a centre and a radius; by default, near the batch's mean.
    region: tuple[Float[Array, "..."], Float[Array, "..."]] | None = None
    is_exact: Bool[Array, ""] | bool = False  # The means have no error, since a set is used up.
    # The standard deviation that `std_tol` is a share of, if that is not each component's own.
    deviation: Float[Array, "..."] | None = None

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
class Extra:
    """Components that a rule adds to each draw. This class adds none.

    Each is a function of the draw and of some coefficients, which stay fixed during a batch. Draws
    have their components first, and their other axes broadcast with the coefficients' last ones.
    """

    size: int = 0

    @property
    def is_weighted(self) -> bool:
        """Whether its histograms count each draw's last component, and not 1."""
        return False

    @property
    def tables(self) -> tuple[int, int]:
        """How many histograms of the draws it wants, and how many bins each has."""
        return 0, 0

    def any_coefficients(self) -> PyTree:
        """Some of the right shape, as NumPy arrays."""
        return None

    def coefficients(self, memory: PyTree) -> PyTree:
        """Those for the next batch, from what the rule remembers."""
        return None

    def derive(self, coefficients: PyTree, draws: Array) -> Array:
        """The extra components of these draws, in NumPy or JAX, whichever it is given."""
        return draws[:0]

    def locate(self, coefficients: PyTree, draws: Array) -> Array:
        """Each draw's bin, in each of the histograms."""
        return draws[:0].astype(np.int32)

    def thresholds(self, coefficients: PyTree) -> Float[Array, "2"] | None:
        """For a model that draws weighted points: those below and above which it should draw."""
        return None


@dataclasses.dataclass(frozen=True)
class Traits:
    """What a rule can do, and what it needs. The loop and the calls read nothing else of it.

    Attributes:
        batches: where each batch of the main path ends.
        final: where the estimate comes from once the rule stops.
        takes: which of "rtol", "std_tol", "statistic" and "population" it accepts, besides eps.
        needs: the optional functions of `Model` that it cannot do without.
        needs_absolute_moment: whether its batches need `Moments.absolute_skewness`.
        assumes_many_draws: whether its half-width takes their mean to be normal, with no allowance
            for few draws. If so, the loop warns of draws that are too few or too uneven for that.
        looks_anywhere: whether it can judge part of a batch, where a budget or the told draws end.
            It then has no final batch, and is shown that part without remembering it.
        compares_chains: whether it judges by the spread of whole chains, so that the draws within
            one may be correlated.
        default_chains: how many chains a call runs unless it is told.
        first_estimate: the batches after which its main path has an estimate.
        extra: the components that it adds to each draw.
        answer: the shape of what it estimates, if that is not the draws' mean. The tolerances then
            refer to its extra components, which stand for the answer's.
        answer_name: what a result calls that answer.
        answer_parts: the shapes of the statistics that make up that answer, in its order.
    """

    batches: Batches
    final: Final
    takes: tuple[str, ...] = ("rtol",)
    needs: tuple[str, ...] = ()
    needs_absolute_moment: bool = False
    assumes_many_draws: bool = True
    looks_anywhere: bool = False
    compares_chains: bool = False
    default_chains: int = 1
    first_estimate: int = 1
    extra: Extra = dataclasses.field(default_factory=Extra)
    answer: Layout | None = None
    answer_name: str | None = None
    answer_parts: tuple[Layout, ...] = ()


class Problem(NamedTuple):
    """What a call knows of its draws, before it makes any."""

    chains: int
    draw: Layout | None  # `AskTell` does not know it until the first draws are told.
    can_plan: bool = True  # whether the size that a final batch needs can be foreseen
    population: int | None = None  # the size of a set that is drawn without replacement
    has_std_tol: bool = False


class UserCode(NamedTuple):
    """What a rule holds of a user's functions. A rule is static, so their arrays travel apart."""

    numbers: PyTree = ()  # that they close over, which reach the rule in its target
    fingerprint: str = ""
    own_numbers: Sequence[Any] = ()  # those of them, and of the literals, that the user wrote
    widths: Sequence[str] = ()  # that the rule's own half-width gave on some fixed batches


class Rule(abc.ABC):
    """A stopping rule. Make one with a function of `mdjax.rules`.

    A subclass is a frozen dataclass of its settings, since equal rules share their compiled code.
    Its four functions are traced by JAX for one seed, and serve all of that seed's cells at once.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    @abc.abstractmethod
    def traits(self) -> Traits:
        """What the rule can do, and what it needs."""

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        """Return the rule fitted to one call, and what it holds of the user's functions.

        This is the place to match settings to a draw's names, to size batches for the chains, and
        to trace a user's function. It raises `ValueError` if the rule cannot serve the problem.
        """
        return self, UserCode()

    def start(self, cells: int, components: int) -> PyTree:
        """Return the memory before the first batch, as NumPy arrays whose shapes never change.

        An array that depends on the tolerances must have one row for each cell.
        """
        return ()

    def observe(self, memory: PyTree, batch: Batch, target: Target) -> PyTree:
        """Return the memory after this batch of the main path. Each batch is observed once."""
        return memory

    @abc.abstractmethod
    def decide(self, memory: PyTree, batch: Batch, target: Target) -> Decision:
        """Say whether to stop after this batch, which `observe` has already seen.

        It may be asked again about the same batch, under another target. It must be monotone: if a
        cell does not stop, no tighter one does. Continuing a run relies on that.
        """

    def conclude(self, memory: PyTree, final: Batch, half_width: Array, target: Target) -> Answer:
        """Return the answer from a final batch, for which `decide` foresaw this half-width.

        It is not called if the rule has no final batch. The estimate is unbiased as long as it is
        the batch's mean.
        """
        return Answer(final.moments.mean, half_width)
