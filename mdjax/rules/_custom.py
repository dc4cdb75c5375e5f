"""A user's own rule, from a half-width."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax import schedules
from mdjax._base.arrays import Array, PyTree
from mdjax._base.moments import Moments, merge
from mdjax._base.trees import float_dtype, repeat
from mdjax._model import require_function
from mdjax._status import Status, status_where
from mdjax.rules._batches import Batches
from mdjax.rules._formula import Formula, Summary, has_grown, trace_formula
from mdjax.rules._protocol import (
    Batch,
    Decision,
    Final,
    Pool,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)

_FINALS = {"regenerate": Final.REWIND, "fresh": Final.FRESH, "none": Final.NONE}
_PAPERS = schedules.power(5)


def custom(
    half_width: Callable[[Any, Any, jax.Array], Any],
    *,
    init: PyTree = None,
    update: Callable[[Any, Any], Any] | None = None,
    schedule: Callable[[int], float] = _PAPERS,
    final: Literal["regenerate", "fresh", "none"] = "regenerate",
) -> Rule:
    """Stop at the first batch whose `half_width(memory, batch, delta)` is within the tolerance.

    Both functions are JAX code for one component of a draw, so all that they see is scalar, and
    `delta` is already divided among the components. The guarantee is whatever your width earns.

    `batch` holds floats: its number `t`, from 1; its size `n`; all draws so far, `drawn`; its
    `mean`, `std`, `skewness`, `kurtosis`, lag-one `autocorrelation`, `low` and `high`; and its
    `conditional_variance` and `theoretical_variance`, if the model has them.

    Args:
        half_width: returns a number that does not grow with `delta`, or infinity to go on. A
            batch of one draw never stops the run.
        init: the memory before the first batch: any pytree of numbers.
        update: `(memory, batch) -> memory`, applied to each batch before `half_width` is.
        schedule: t -> m(t), the total drawn by the end of batch t.
        final: where the estimate comes from. "regenerate": the stopping batch, drawn again from
            the state before it. "fresh": a new batch of that size, from the state after it. Both
            are unbiased. "none": all draws so far, whose mean is biased by the stop.

    Examples:
        >>> def paper(memory, batch, delta):
        ...     z = -jax.scipy.special.ndtri(delta / 2)
        ...     return z * (batch.std + 1 / batch.t) / jnp.sqrt(batch.n)
        >>> model, rule = mdjax.models.arch1(), mdjax.rules.custom(paper)
        >>> print(mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).tau)
        9
    """
    require_function(half_width, "half_width")
    if update is not None:
        require_function(update, "update")
    if not isinstance(final, str) or final not in _FINALS:
        raise ValueError(f'final must be "regenerate", "fresh" or "none"; got {final!r}.')
    options = [
        getattr(half_width, "__name__", "function"),
        *[f"schedule={getattr(schedule, '__name__', schedule)}"] * (schedule != _PAPERS),
        *[f"final={final!r}"] * (final != "regenerate"),
    ]
    functions = half_width, update, init
    return Custom(Batches.of(schedule), _FINALS[final], ", ".join(options), functions)


class CustomMemory(NamedTuple):
    own: list[Array]  # the leaves of the user's, with one row a component
    pooled: Moments | None  # if there is no final batch


@dataclasses.dataclass(frozen=True, repr=False)
class Custom(Rule):
    batches: Batches
    final: Final
    options: str = dataclasses.field(compare=False)
    given: Any  # the user's functions and first memory; once they are traced, a `Formula`

    def __repr__(self) -> str:
        return f"custom({self.options})"

    def __hash__(self) -> int:
        return hash((self.batches, self.final))  # A memory may hold arrays.

    @property
    def traits(self) -> Traits:
        needs = self.given.variances if isinstance(self.given, Formula) else ()
        return Traits(self.batches, self.final, takes=("rtol", "std_tol"), needs=needs)

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        formula, code = trace_formula(*self.given)
        return dataclasses.replace(self, given=formula), code

    def start(self, cells: int, components: int) -> CustomMemory:
        pooled = Moments.empty(components) if self.final is Final.NONE else None
        return CustomMemory(repeat(self.given.init, components), pooled)

    def observe(self, memory: CustomMemory, batch: Batch, target: Target) -> CustomMemory:
        update = functools.partial(self.given.updated, target.numbers)
        own = jax.vmap(update)(memory.own, self._summary(batch))
        return CustomMemory(own, memory.pooled and merge(memory.pooled, batch.moments))

    def decide(self, memory: CustomMemory, batch: Batch, target: Target) -> Decision:
        of_cell = jax.vmap(functools.partial(self.given.width, target.numbers), (0, 0, None))
        deltas = jnp.concatenate([target.delta[:, 0], target.delta[:, 0] / 2])
        widths = jax.vmap(of_cell, (None, None, 0))(memory.own, self._summary(batch), deltas)
        width, surer = jnp.split(widths, 2)

        seen = memory.pooled or batch.moments
        tolerance, counts = target.tolerance(seen.mean, width, seen.std), batch.moments.n >= 2
        is_invalid = counts & (~(width >= 0) | has_grown(surer, width))
        decision = Decision(
            stop=(width <= tolerance) & (tolerance > 0) & counts,
            half_width=width,
            std=width * jnp.sqrt(seen.n) / target.z,
            failure=status_where(is_invalid, Status.INVALID_WIDTH),
        )
        if memory.pooled is None:
            return decision
        return decision._replace(std=seen.std, mean=seen.mean, pool=Pool(seen))

    def _summary(self, batch: Batch) -> Summary:
        moments, ones = batch.moments, np.ones(len(batch.moments.n), float_dtype())
        return Summary(
            t=batch.t * ones,
            drawn=self.batches.drawn(batch.t) * ones,
            conditional_variance=moments.row("conditional"),
            theoretical_variance=batch.theoretical_variance,
            **{name: getattr(moments, name) for name in Summary._fields if hasattr(Moments, name)},
        )
