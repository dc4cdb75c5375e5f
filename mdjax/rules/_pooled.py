"""The classical sequential rule of Chow and Robbins, and of Glynn and Whitt."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp

from mdjax._base.checks import require_integer
from mdjax._base.moments import Moments, merge
from mdjax.rules._batches import MAX_SAMPLES, Batches, cached_batches, steady_growth
from mdjax.rules._protocol import Batch, Decision, Final, Pool, Rule, Target, Traits


def pooled(*, min_samples: int = 1024) -> Rule:
    """Stop once the usual normal interval of all draws is narrow enough, and return their mean.

    The test is z * s / sqrt(n) <= eps, where s is the standard deviation of the n draws so far and
    z is the two-sided normal quantile for delta. Every draw is in the estimate, so the cost is
    close to what you would need if you knew the variance beforehand. The estimate is biased,
    because the same draws decide when to stop. Coverage is asymptotic as eps -> 0.

    Args:
        min_samples: the fewest draws at which the run may stop.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.uniform), mdjax.rules.pooled()
        >>> print(f"{mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).mean:.1f}")
        0.5
    """
    least = require_integer(min_samples, "min_samples", at_least=2, below=MAX_SAMPLES)
    return Pooled(least, cached_batches(steady_growth))


@dataclasses.dataclass(frozen=True, repr=False)
class Pooled(Rule):
    min_samples: int
    batches: Batches

    @property
    def traits(self) -> Traits:
        return Traits(self.batches, Final.NONE, takes=("rtol", "std_tol"))

    def __repr__(self) -> str:
        return f"pooled(min_samples={self.min_samples})"

    def start(self, cells: int, components: int) -> Moments:
        return Moments.empty(components)

    def observe(self, memory: Moments, batch: Batch, target: Target) -> Moments:
        return merge(memory, batch.moments)

    def decide(self, memory: Moments, batch: Batch, target: Target) -> Decision:
        half_width = target.z * memory.std / jnp.sqrt(memory.n)
        tolerance = target.tolerance(memory.mean, half_width, memory.std)
        stop = (half_width <= tolerance) & (tolerance > 0) & (memory.n >= float(self.min_samples))
        return Decision(stop, half_width, memory.std, memory.mean, pool=Pool(memory))
