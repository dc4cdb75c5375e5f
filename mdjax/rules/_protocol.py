"""The interface between the sampling loop and a stopping rule.

A rule consists of the functions `start`, `observe`, `decide` and `conclude`, a `bind` method and
its `Traits`. `Rule` says what each must do. A rule sees summaries of batches, and never a random
key or a model's state.

The loop draws one batch after another, and asks the rule after each whether to stop. These batches
are the *main path*. Many rules then take their estimate from one more batch, the *final batch*. A
*component* is one scalar of a draw, and a *cell* is one (eps, delta) pair of a sweep. A rule's
arrays broadcast to (cells, components).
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

# Equal draws count as constant only once an event with this probability would have occurred.
_RAREST = 1e-5


class Final(enum.Enum):
    """Where the estimate comes from once the rule stops."""

    REWIND = enum.auto()  # The last batch is drawn again, from the state before it.
    FRESH = enum.auto()  # A new batch is drawn, from the state after the last one.
    RESTART = enum.auto()  # Newly started chains make as many draws as the main path did.
    NONE = enum.auto()  # There is no final batch, so the estimate comes from the main path.


class Target(NamedTuple):
    """The accuracy that each cell asks of each component. A tolerance not given is 0."""

    judged: Bool[Array, "cells components"]  # Whether the component has any tolerance.
    eps: Float[Array, "cells components"]
    rtol: Float[Array, "cells components"]
    std_tol: Float[Array, "cells components"]
    delta: Float[Array, "cells 1"]  # The failure probability of each judged component.
    z: Float[Array, "cells 1"]  # A standard normal lies outside ±z with probability delta.
    chains: Int[Array, ""]  # The number of chains that share the draws.
    numbers: PyTree  # The arrays that the user's functions close over, as `UserCode` lists them.
    budget: Any  # The `Budget`, which only the loop reads.
    # The loop fills in these two fields from the model.
    constant: Bool[Array, " components"]  # Whether the model's code proves the component constant.
    watched: Bool[Array, ""]  # Whether the loop tests successive draws for dependence.

    def tolerance(
        self, mean: Number, uncertainty: Number, std: Number | None = None
    ) -> Float[Array, "cells components"]:
        """Return the loosest of the given tolerances, or infinity for a component with none.

        `rtol` is multiplied by |mean| - `uncertainty`, which is a lower bound on the size of the
        true mean. `std_tol` counts only if `std` is given.
        """
        absolute = self.eps if std is None else jnp.maximum(self.eps, self.std_tol * std)
        loosest = jnp.maximum(absolute, self.rtol * (jnp.abs(mean) - uncertainty))
        return jnp.where(self.judged, loosest, np.inf)

    @property
    def wait_for_rare_events(self) -> Float[Array, "cells 1"]:
        """The number of draws after which a component that has not varied counts as constant."""
        return -jnp.log(self.delta) / _RAREST

    def least_draws(self, min_samples: int | None, default: Number, std: Array) -> jax.Array:
        """Return the fewest draws at which a run may stop.

        This is `min_samples` if the user gave it. Otherwise it is `default`, raised for a component
        that has not varied yet, so that a rare event has time to occur.
        """
        unvaried = (std == 0) & self.judged & ~self.constant & (min_samples is None)
        wait = jnp.where(unvaried, self.wait_for_rare_events, 0)
        return jnp.maximum(float(min_samples or 0) or default, wait)


class Batch(NamedTuple):
    """What a rule sees of a batch of draws."""

    t: Int[Array, ""]  # The batch's number, counted from 1.
    moments: Moments
    theoretical_variance: Float[Array, " components"]  # NaN unless the model provides it.
    # The last two fields are not passed to `decide`. `chain_sums` holds the sum of each chain's
    # draws, less a constant that all chains share, and is present only if the rule compares several
    # chains. `counts` holds the histograms that the rule's `Extra` asks for.
    chain_sums: Float[Array, "chains components"] | None = None
    counts: Float[Array, "values bins"] | None = None


class Mixing(NamedTuple):
    """The convergence diagnostics of Markov chains."""

    burn_in: Float[Array, ""]  # The number of draws dropped from the start of each chain.
    ess: Float[Array, " components"]
    r_hat: Float[Array, " components"]


class Pool(NamedTuple):
    """The draws of the main path that an estimate rests on."""

    moments: Moments
    dropped: Int[Array, ""] | int = 0  # The number of early batches that are left out.
    mixing: Mixing | None = None


class Plan(NamedTuple):
    """A final batch whose size the rule chooses."""

    n_final: Float[Array, "cells 1"]
    half_width: Float[Array, "cells components"]  # The half-width that the final batch will give.
    least_pilot: Float[Array, " cells"]  # The fewest main-path draws at which the rule may stop.
    pilot: Pool  # The draws that the plan and the estimate so far rest on.


class Obstacle(NamedTuple):
    """An assumption of the rule that is not yet met, such as that the chains have mixed."""

    status: Int[Array, "..."]  # The `Status` if the run ends here, or 0 if the assumption is met.
    # The number of draws at which to give up. The loop raises it in proportion for more than 64
    # chains, and for a budget above the default.
    patience: Float[Array, ""]
    flags: Int[Array, "..."] | int = 0  # The specific cause, for the failed run's message.


class Decision(NamedTuple):
    """A rule's verdict after one batch.

    Its arrays broadcast to (cells, components). Only the first three fields are required.
    """

    stop: Bool[Array, "..."]  # A cell stops when this is true for all of its components.
    half_width: Float[Array, "..."]  # The half-width of the estimate so far.
    # The largest standard deviation that the rule allows for. A final batch that varies
    # significantly more is flagged.
    std: Float[Array, "..."]
    # The estimate so far. By default it is the mean of the latest batch.
    mean: Float[Array, "..."] | None = None
    # A forecast of the draws that the whole run needs. By default the loop extrapolates.
    n_needed: Float[Array, "..."] | None = None
    flags: Int[Array, "..."] | int = 0  # The diagnostic flags that the rule itself raises.
    failure: Int[Array, "..."] | None = None  # A `Status` that ends the run, or 0.
    plan: Plan | None = None  # By default, a final batch is as large as the latest.
    pool: Pool | None = None  # The draws behind the estimate. Set only if there is no final batch.
    obstacle: Obstacle | None = None
    rounding: Number = 0.0  # The rounding error of the estimate, beyond that of a plain mean.
    # A centre and a radius within which the answer almost surely lies. By default the loop uses a
    # region round the batch's mean.
    region: tuple[Float[Array, "..."], Float[Array, "..."]] | None = None
    # Whether the means are exact, because every row of a finite population has been drawn.
    is_exact: Bool[Array, ""] | bool = False
    # The standard deviation that `std_tol` multiplies, if it is not the component's own.
    deviation: Float[Array, "..."] | None = None

    def centre(self, batch: Batch) -> Float[Array, "..."]:
        return batch.moments.mean if self.mean is None else self.mean

    @property
    def behind(self) -> Pool | None:
        """The draws that the estimate so far rests on, or None if it is the latest batch alone."""
        return self.pool or (self.plan and self.plan.pilot)


class Answer(NamedTuple):
    """The estimate and half-width that a rule takes from a final batch."""

    mean: Float[Array, " components"]
    half_width: Float[Array, "cells components"]
    flags: Int[Array, "..."] | int = 0
    # The batch's moments in the units of the answer, if those differ from the batch's own.
    moments: Moments | None = None


@dataclasses.dataclass(frozen=True)
class Extra:
    """Extra components that a rule appends to each draw. This base class appends none.

    For example, to estimate a function of the means, a rule appends that function's linear
    approximation at each draw. Each extra component is a function of the draw and of some
    coefficients, which stay fixed during a batch. An array of draws has its components on the first
    axis, and its other axes broadcast with the last axes of the coefficients.
    """

    size: int = 0

    @property
    def is_weighted(self) -> bool:
        """Whether each draw adds its last component to the histograms, as a weight, and not 1."""
        return False

    @property
    def tables(self) -> tuple[int, int]:
        """The number of histograms to count the draws in, and the number of bins in each."""
        return 0, 0

    def any_coefficients(self) -> PyTree:
        """Return placeholder coefficients of the right shapes, as NumPy arrays."""
        return None

    def coefficients(self, memory: PyTree) -> PyTree:
        """Return the coefficients for the next batch, from the rule's memory."""
        return None

    def derive(self, coefficients: PyTree, draws: Array) -> Array:
        """Return the extra components of these draws. It works on NumPy and on JAX arrays."""
        return draws[:0]

    def locate(self, coefficients: PyTree, draws: Array) -> Array:
        """Return the bin of each draw in each histogram."""
        return draws[:0].astype(np.int32)

    def thresholds(self, coefficients: PyTree) -> Float[Array, "2"] | None:
        """Return where the lower and the upper tail begin, for a model that samples the tails."""
        return None


@dataclasses.dataclass(frozen=True)
class Traits:
    """What a rule can do and what it needs, for the loop and the public calls to read.

    Attributes:
        batches: where each batch of the main path ends.
        final: where the estimate comes from once the rule stops.
        takes: which of "rtol", "std_tol", "statistic" and "population" the rule accepts, besides
            eps.
        needs: the optional functions of `Model` that the rule requires.
        needs_absolute_moment: whether its batches must include `Moments.absolute_skewness`.
        assumes_many_draws: whether its half-width treats the mean as normal, with no allowance for
            a small sample. If so, the loop warns when the draws are too few or too uneven for that.
        looks_anywhere: whether the rule can judge an incomplete batch, as when the budget or the
            draws told to `AskTell` run out. Such a rule has no final batch. It is shown the
            incomplete batch, and the memory that results is discarded.
        compares_chains: whether the rule judges by the spread between whole chains, so that the
            draws within one chain may be correlated.
        default_chains: the number of chains that a call runs if the user gives none.
        first_estimate: the number of batches after which the main path has an estimate.
        extra: the components that the rule appends to each draw.
        answer: the shape of what the rule estimates, if that is not the mean of the draws. The
            tolerances then apply to the extra components, one for each number in the answer.
        answer_name: the name under which a result prints that answer.
        answer_parts: the shapes of the statistics that make up that answer, in order.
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
    """What a call knows about its draws before it makes any."""

    chains: int
    draw: Layout | None  # The shape of a draw. `AskTell` has None until the first draws are told.
    can_plan: bool = True  # Whether the size needed for a final batch can be predicted.
    # The number of rows, if a finite set is drawn without replacement.
    population: int | None = None
    has_std_tol: bool = False


class UserCode(NamedTuple):
    """The arrays and the identity of the user's functions that a rule calls.

    A rule is a static argument under `jit`, so these are passed separately from it.
    """

    # The arrays that the functions close over. The rule gets them in `Target`.
    numbers: PyTree = ()
    fingerprint: str = ""
    own_numbers: Sequence[Any] = ()  # The arrays and literals that the user's own code supplied.
    # A custom rule's half-widths on fixed trial batches, which identify the rule in a saved run.
    widths: Sequence[str] = ()


class Rule(abc.ABC):
    """A stopping rule. Make one with a function of `mdjax.rules`.

    A subclass is a frozen dataclass of its settings, so that equal rules share their compiled code.
    Its *memory* is whatever it carries from one batch to the next. JAX traces `observe`, `decide`
    and `conclude` for one seed, and each call serves all cells of that seed.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    @abc.abstractmethod
    def traits(self) -> Traits:
        """What the rule can do, and what it needs."""

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        """Return the rule specialised to one call, and the `UserCode` of its functions.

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
        """Decide whether to stop after this batch, which `observe` has already seen.

        The loop may ask again about the same batch, with another target. The decision must be
        monotone: if a cell does not stop, no cell with tighter tolerances does. Continuing a run
        relies on that.
        """

    def conclude(self, memory: PyTree, final: Batch, half_width: Array, target: Target) -> Answer:
        """Return the answer from a final batch, for which `decide` predicted this half-width.

        The loop does not call it if the rule has no final batch. The estimate is unbiased as long
        as it is the batch's mean.
        """
        return Answer(final.moments.mean, half_width)
