"""The public quantile and expected shortfall, and the choice of a `Part` to compute each."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from mdjax._base.checks import require_number
from mdjax._base.layout import Layout
from mdjax._base.trees import is_traced
from mdjax.rules._protocol import Rule
from mdjax.statistics._part import Part
from mdjax.statistics._quantile import Exceeds, InTheTail, Inverted, OrderStatistics
from mdjax.statistics._shortfall import Excess, PooledShortfall, SketchedShortfall, TrackedShortfall


def quantile(p: Any) -> Tail:
    """Return a `statistic=` that estimates the p-quantile of each component of a draw.

    The p-quantile is the least x with P(draw <= x) >= p. The run stops once two order statistics
    that enclose it are close enough, so no density is needed. Coverage is asymptotic as eps -> 0,
    and the estimate is not unbiased.

    Under `planned()`, each draw must fall below the quantile with probability p whatever the past,
    as independent draws do. Under `steady_state()` the result is a quantile of the stationary
    distribution. Under `replicated()` it is a quantile of the integrand at a uniform point, and
    with `models.importance_sampling` it is a quantile of `payoff(Z)`.

    Args:
        p: a probability, or a list of them. A list gives the value a leading axis.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.exponential), mdjax.rules.planned()
        >>> tail = mdjax.statistics.quantile(0.95)
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1, statistic=tail)
        >>> round(float(result.value))
        3
    """
    return Tail("quantile", _read_levels(p), np.ndim(p) == 1)


def expected_shortfall(p: Any) -> Tail:
    """Return a `statistic=` that estimates the mean of the draws beyond their p-quantile.

    The tail is the upper one, with probability 1 - p, so draws should be losses: negate them if
    they are gains. The value is q + E[max(draw - q, 0)] / (1 - p), where q is the p-quantile. The
    estimate makes the same assumptions as `quantile`, and also needs a finite fourth moment.

    Args:
        p: a probability, or a list of them. A list gives the value a leading axis.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.exponential), mdjax.rules.planned()
        >>> tail = mdjax.statistics.expected_shortfall(0.95)
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1, statistic=tail)
        >>> round(float(result.value))
        4
    """
    return Tail("expected_shortfall", _read_levels(p), np.ndim(p) == 1)


def _read_levels(p: Any) -> tuple[float, ...]:
    if not is_traced(p) and (np.ndim(p) > 1 or np.size(p) == 0):
        raise ValueError(f"p must be a probability, or a list of at least one; got {p!r}.")
    given = [p] if is_traced(p) or np.ndim(p) == 0 else p
    return tuple(require_number(x, "p", above=0, below=1) for x in given)


@dataclasses.dataclass(frozen=True, repr=False)
class Tail:
    name: str
    levels: tuple[float, ...]
    listed: bool

    def __repr__(self) -> str:
        return f"{self.name}({list(self.levels) if self.listed else self.levels[0]})"

    def layout(self, draw: Layout) -> Layout:
        """Return the shape of the statistic's value, for draws of this shape."""
        levels = (len(self.levels),) * self.listed
        shapes = tuple(levels + shape for shape in draw.shapes)
        return Layout(draw.structure, shapes, None if self.listed else draw.names)

    def part(self, rule: Rule, draw: Layout, weighted: bool, before: int, after: int) -> Part:
        """Return the `Part` that computes this statistic under `rule`.

        If the draws are `weighted`, their own components are followed by the unweighted quantity
        and by the weight.
        """
        numbers = np.arange(draw.size) + weighted * draw.size
        columns = jax.tree.leaves(Layout(draw.structure, draw.shapes).unflatten(numbers))
        pairs = [(int(i), p) for leaf in columns for p in self.levels for i in np.ravel(leaf)]
        sources, levels = zip(*pairs, strict=True)
        fields = len(pairs), sources, levels, weighted
        is_tracked = weighted or rule.traits.compares_chains
        if self.name != "quantile":
            if is_tracked:
                return TrackedShortfall(Excess(*fields), before, after, rule.traits.batches)
            kind = PooledShortfall if rule.traits.looks_anywhere else SketchedShortfall
            return kind(Excess(*fields), before, after)
        if is_tracked:
            return Inverted(InTheTail(*fields), before, after, rule.traits.batches)
        return OrderStatistics(Exceeds(*fields), before, after, getattr(rule, "min_samples", None))
