"""The three rules of Wu and Kawai (arXiv:2510.22690)."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from mdjax import schedules
from mdjax._base.arrays import PyTree
from mdjax._base.checks import require_number
from mdjax._base.trees import float_dtype
from mdjax._diagnostics.flags import Flag
from mdjax._status import Status, status_where
from mdjax.rules._batches import Batches, entry
from mdjax.rules._protocol import Batch, Decision, Final, Rule, Target, Traits

Schedule = Callable[[int], float]
Inflation = Callable[[int], float] | float


def empirical(*, schedule: Schedule | None = None, inflation: Inflation | None = None) -> Rule:
    """Stop by Wu and Kawai's rule, using each batch's sample standard deviation.

    The rule stops at the first batch t with z * (v(t) + a(t)) / sqrt(n) <= eps. Here n is the size
    of the batch, v(t) is its sample standard deviation, a(t) is the inflation, and z is the
    two-sided normal quantile for delta. That batch is then drawn again with new keys, and its mean
    is the estimate.

    The estimate is unbiased, and coverage is asymptotic as eps -> 0. The rule can stop far too
    early on rare events.

    Args:
        schedule: a function from t to the total number of draws by the end of batch t. The default
            is t**5.
        inflation: the margin a(t) that is added to the standard deviation, in the units of the
            draws. Give a function of t or a constant. The default is 1/t.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.empirical()
        >>> print(f"{mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).mean:.1f}")
        0.5
    """
    return _make("empirical", schedule, inflation)


def conditional(*, schedule: Schedule | None = None, inflation: Inflation | None = None) -> Rule:
    """Stop by Wu and Kawai's rule, using the model's `conditional_variance`.

    The rule and its arguments are those of `empirical`, except that v(t)**2 is the average of
    `conditional_variance` over batch t.

    Examples:
        >>> model, rule = mdjax.models.arch1(), mdjax.rules.conditional()
        >>> print(mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).tau)
        9
    """
    return _make("conditional", schedule, inflation)


def theoretical(*, schedule: Schedule | None = None, inflation: Inflation | None = None) -> Rule:
    """Stop by Wu and Kawai's rule, using the model's `theoretical_variance`.

    The rule and its arguments are those of `empirical`, except that v(t)**2 is the
    `theoretical_variance` of batch t.

    Examples:
        >>> model, rule = mdjax.models.arch1(), mdjax.rules.theoretical()
        >>> print(mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).tau)
        9
    """
    return _make("theoretical", schedule, inflation)


@dataclasses.dataclass(frozen=True, repr=False)
class PaperRule(Rule):
    variance: str
    batches: Batches
    inflation: tuple[float, ...] = dataclasses.field(hash=False)
    options: str = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return f"{self.variance}({self.options})"

    @property
    def traits(self) -> Traits:
        needs = () if self.variance == "empirical" else (f"{self.variance}_variance",)
        return Traits(self.batches, Final.REWIND, takes=(), needs=needs)

    def decide(self, memory: PyTree, batch: Batch, target: Target) -> Decision:
        moments = batch.moments
        if self.variance == "empirical":
            std, fewest = moments.std, 2
        elif self.variance == "conditional":
            std, fewest = moments.conditional_std, 1
        else:
            std, fewest = jnp.sqrt(batch.theoretical_variance), 1
        inflation = entry(np.asarray(self.inflation, float_dtype()), batch.t - 1)
        half_width = target.z * (std + inflation) / jnp.sqrt(moments.n)
        return Decision(
            stop=(half_width <= target.eps) & (moments.n >= fewest),
            half_width=half_width,
            std=std + inflation,
            flags=Flag.INFLATION_DOMINATES.bits(inflation > std),
            failure=status_where(~jnp.isfinite(std), Status.INVALID_VARIANCE),
        )


def _make(variance: str, schedule: Schedule | None, inflation: Inflation | None) -> Rule:
    batches = _default_batches() if schedule is None else Batches.of(schedule)
    times = range(1, len(batches) + 1)
    if inflation is None:
        values = [1 / t for t in times]
    elif callable(inflation):
        values = [require_number(inflation(t), f"inflation({t})", at_least=0) for t in times]
    else:
        values = [require_number(inflation, "inflation", at_least=0)] * len(times)
    options = ", ".join(
        f"{name}={getattr(value, '__name__', value)}"
        for name, value in (("schedule", schedule), ("inflation", inflation))
        if value is not None
    )
    return PaperRule(variance, batches, tuple(values), options)


@functools.cache
def _default_batches() -> Batches:
    return Batches.of(schedules.power(5))
