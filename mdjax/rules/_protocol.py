"""What the driver asks of a rule.

A rule sees summaries only. Its arrays broadcast to (cells, components): moments have one entry
for each component of a draw, and a target has one row for each (eps, delta) cell of a sweep.
"""

from __future__ import annotations

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments
from mdjax._base.status import Status
from mdjax.rules._batches import Batches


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
    constant: Bool[Array, "#components"]  # components that the model's code shows to be so
    numbers: PyTree = ()  # that a statistic closes over
    watched: Bool[Array, ""] = np.False_  # whether successive draws are compared

    @property
    def judged(self) -> jax.Array:
        """The components that have a tolerance: with a statistic, only those that it appends."""
        return self.eps < np.inf

    def tolerance(self, mean: jax.Array, uncertainty: Array, std: Any = 0.0) -> jax.Array:
        """The loosest of those given. rtol is taken of a lower bound on |mean|."""
        # Constant draws meet any std_tol.
        of_std = jnp.maximum(self.std_tol * std, (self.std_tol > 0) * np.finfo(mean.dtype).tiny)
        return jnp.maximum(jnp.maximum(self.eps, of_std), self.rtol * (jnp.abs(mean) - uncertainty))


class Batch(NamedTuple):
    """The latest batch of the main path."""

    t: Int[Array, ""]
    moments: Moments
    theoretical_variance: Float[Array, " components"]
    # Only `observe` gets these, if the rule is `by_chain` with several, or its view has bins.
    chain_sums: Float[Array, "chains components"] | None = None  # less a constant that all share
    counts: Float[Array, "values bins"] | None = None


class Mixing(NamedTuple):
    burn_in: Float[Array, ""]  # draws dropped from each chain
    ess: Float[Array, " components"]
    r_hat: Float[Array, " components"]


class Decision(NamedTuple):
    stop: jax.Array  # the run stops when every component agrees
    half_width: jax.Array
    std: jax.Array  # the most that the rule allows for; a final batch above it raises a doubt
    n_final: jax.Array | None = None  # for Final.FRESH; by default, the latest batch's size
    n_needed: jax.Array | None = None  # all draws, as foreseen; by default, from `half_width`
    least_pilot: jax.Array | float = 0.0  # draws of the main path before which it cannot stop
    pooled: Moments | None = None  # for Final.NONE: the draws behind the estimate
    mean: jax.Array | None = None  # the estimate so far, if Final.NONE or it takes a statistic
    half_width_so_far: jax.Array | None = None  # of `mean`, if `half_width` is only a plan
    flags: jax.Array | int = 0  # doubts of the rule's own
    inflated: jax.Array | bool = False
    fault: jax.Array | bool = False  # ends the run with the rule's `fault` status
    dropped: jax.Array | int = 0  # for Final.NONE: the first batches, left out of the estimate
    mixing: Mixing | None = None
    # The `Status` of a run that ends now, where an assumption is not yet met; else 0.
    obstacle: jax.Array | int = 0
    patience: jax.Array | float = np.inf  # draws at which to give that up, on the default budget
    rounding: jax.Array | float = 0.0  # the error that the dtype leaves in a statistic


@dataclasses.dataclass(frozen=True)
class View(abc.ABC):
    """Components that a statistic appends to each draw, through a lens that a batch keeps fixed.

    Draws have their components first. Their other axes broadcast with the last ones of the lens.
    """

    size: int
    bins: ClassVar[int] = 0
    stored_name: ClassVar[str]  # Files know a run by it, so it outlives the name of the class.

    def identity(self) -> str:
        fields = (f"{x.name}={getattr(self, x.name)!r}" for x in dataclasses.fields(self))
        return f"{self.stored_name}({', '.join(fields)})"

    @abc.abstractmethod
    def derive(self, lens: PyTree, draws: Array) -> Any:
        """In NumPy or JAX, whichever it is given."""

    def locate(self, lens: PyTree, draws: Array) -> Any:
        """Each draw's bin, for each of the values."""
        raise NotImplementedError


class Rule(abc.ABC):
    """A stopping rule. Make one with a function of `mdjax.rules`."""

    final: ClassVar[Final]
    fault: ClassVar[Status] = Status.INVALID_VARIANCE
    asymptotic: ClassVar[bool] = True
    needs_absolute_moment: ClassVar[bool] = False
    takes_std_tol: ClassVar[bool] = False
    takes_statistic: ClassVar[bool] = False
    by_chain: ClassVar[bool] = False  # It compares whole chains, so their draws may be correlated.
    default_chains: ClassVar[int] = 1
    reports_mixing: ClassVar[bool] = False

    batches: Batches
    view: Any = None  # a `View`

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def needs(self) -> str | None:
        """The optional function of `Model` that the rule cannot do without."""
        return None

    @property
    def by_name(self) -> bool:
        """Whether the rule was given a dict with a value for each component."""
        return False

    def identity(self) -> list[Any]:
        """What a stored run must share with this rule, as plain values."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = [
            getattr(self, field.name)
            for field in fields
            if field.metadata.get("stored", field.compare)
        ]
        return [repr(self).partition("(")[0], *(getattr(x, "ends", x) for x in values)]

    def with_chains(self, chains: int) -> Rule:
        """The rule for so many chains. One that is `by_chain` gives each as many draws."""
        return self

    def for_draw(self, draw: Layout, *, relative: bool) -> Rule:
        """The rule for draws of this shape. It raises if it cannot serve them."""
        return self

    def start(self, cells: int, components: int) -> Any:
        """What the rule remembers before the first batch, as NumPy arrays."""
        return ()

    def observe(self, memory: PyTree, batch: Batch, target: Target) -> Any:
        """What it remembers after this batch."""
        return memory

    @abc.abstractmethod
    def decide(self, memory: PyTree, batch: Batch, target: Target) -> Decision:
        """Whether to stop after this batch, which `observe` has already seen."""

    def lens(self, memory: PyTree) -> Any:
        """For its view, during the next batch."""
        return None

    def project(self, memory: PyTree, tangent: Any) -> Any:
        """The memory, given a statistic's new tangent, if old tangents would mislead the rule."""
        return memory

    def finish(self, memory: PyTree, final: Moments, counts: Array, target: Target) -> jax.Array:
        """The estimate from a final batch."""
        return final.mean

    def inherit(self, memory: PyTree, cells: Any) -> Any:
        """Memories (one row a seed) for a new grid, whose cells continue the given old ones."""
        return memory
