"""Estimate each mean and interval from the draws, and judge whether they are precise enough.

The probability that any estimate misses its tolerance is at most the sum of the probabilities that
each does. The run can therefore stop once that sum is under delta. This takes fewer draws than
giving every estimate an equal share of delta.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.normal import host_two_sided_z
from mdjax.mcmc import _convergence

LARGEST_R_HAT = 1.01
FEWEST_STEPS = 8  # A summary needs at least this many draws of each chain.
_ENDS = 2.0  # The ends of an interval get this many times the mean's tolerance.
# A quantity counts as constant if its range is at most this many gaps between adjacent floats.
_ROUNDING = 4
# This share of delta is set aside to cap the error bars. An estimate that is far more precise than
# its tolerance then gets an error bar that shows it.
_SLACK = 0.01
# Standard errors are themselves noisy, so each is multiplied by 1 + _UNSURE / sqrt(ess).
_UNSURE = 2.0
# The number of draws divided by their kurtosis is roughly how many draws the variance rests on. A
# quantity with fewer than this is flagged as heavy-tailed.
_FEWEST_CARRIERS = 5
# A tail whose estimated Pareto shape is above this is flagged. The variance is infinite from a
# shape of 0.5 on, but the estimate is noisy.
_HEAVIEST_TAIL = 0.7
_BLOCK = 2**20  # About how many numbers are processed at once, which limits the memory used.


class Goal(NamedTuple):
    """What the user asked for. A tolerance that was not given is 0."""

    eps: Float[Array, " components"]
    rtol: Float[Array, " components"]
    std_tol: Float[Array, " components"]
    delta: float
    interval: float | None  # The probability inside each credible interval.

    @property
    def levels(self) -> list[float]:
        return [] if self.interval is None else [(1 - self.interval) / 2, (1 + self.interval) / 2]


class Summary:
    """The estimates from a set of draws, and their errors.

    An array with an axis of `estimates` has one row for the mean, then one for each end of the
    interval. A *component* is one scalar quantity of a draw.
    """

    def __init__(self, draws: Float[Array, "chains steps components"], goal: Goal) -> None:
        self._draws, self._goal = draws, goal
        low, high = draws.min((0, 1)).astype(float), draws.max((0, 1)).astype(float)
        self.spacing = np.finfo(draws.dtype).eps * np.maximum(-low, high)
        self.is_constant = high - low <= _ROUNDING * self.spacing
        quantities = max((~self.is_constant).sum(), 1) * (1 + len(goal.levels))
        self._z = host_two_sided_z(goal.delta / quantities)
        self._largest_z = host_two_sided_z(_SLACK * goal.delta / quantities)
        parts = self._by_blocks(functools.partial(_estimate, levels=goal.levels, z=self._z))
        self.value, errors, self.ess, self.std = parts
        # The first axis holds the standard errors below and above each estimate.
        self._errors = np.where(self.is_constant, 0, errors)

    def _by_blocks(
        self, function: Callable[[np.ndarray], tuple[np.ndarray, ...]]
    ) -> list[np.ndarray]:
        chains, steps, components = self._draws.shape
        width = max(_BLOCK // (chains * steps), 1)
        blocks = (self._draws[..., i : i + width] for i in range(0, components, width))
        parts = [function(np.ascontiguousarray(np.moveaxis(x, -1, 0))) for x in blocks]
        return [np.concatenate(each, -1) for each in zip(*parts, strict=True)]

    @functools.cached_property
    def r_hat(self) -> Float[Array, " components"]:
        (values,) = self._by_blocks(lambda block: (_convergence.r_hat(block),))
        return np.where(self.is_constant, 1.0, values)

    @functools.cached_property
    def has_a_heavy_tail(self) -> Bool[Array, " components"]:
        """Whether the variance rests on a few draws, or the tail is too heavy for a finite one."""
        (flags,) = self._by_blocks(lambda block: (_has_a_heavy_tail(block),))
        return flags & ~self.is_constant

    @functools.cached_property
    def tolerance(self) -> Float[Array, "estimates components"]:
        goal = self._goal
        # `rtol` multiplies a lower confidence bound on the estimate's absolute value.
        size = np.maximum(np.abs(self.value) - self._z * self._errors.max(0), 0)
        loosest = np.maximum(np.maximum(goal.eps, goal.std_tol * self.std), goal.rtol * size)
        return loosest * np.array([1] + [_ENDS] * len(goal.levels))[:, None]

    @functools.cached_property
    def relative_errors(self) -> Float[Array, "2 estimates components"]:
        """The standard errors, divided by the tolerances."""
        with np.errstate(all="ignore"):
            return np.where(self._errors > 0, self._errors / self.tolerance, 0)

    @functools.cached_property
    def excess(self) -> float:
        """The least multiple of the tolerances that all estimates meet together, by bisection.

        The estimates are precise enough once it is at most 1.
        """
        from scipy.special import ndtr

        errors = self.relative_errors[self.relative_errors > 0]
        low, high = 0.0, float(errors.max(initial=0)) * self._largest_z
        while high - low > 1e-4 * high:
            middle = (low + high) / 2
            is_safe = ndtr(-middle / errors).sum() <= (1 - _SLACK) * self._goal.delta
            low, high = (low, middle) if is_safe else (middle, high)
        return high

    @property
    def half_width(self) -> Float[Array, "estimates components"]:
        """Error bars that all hold together, with probability 1 - delta."""
        if np.isinf(self.excess):
            return self._z * self._errors.max(0)
        return np.minimum(self.excess * self.tolerance, self._largest_z * self._errors.max(0))

    @property
    def is_enough(self) -> bool:
        return self.excess <= 1 and self.r_hat.max() <= LARGEST_R_HAT


def _estimate(draws: np.ndarray, levels: list[float], z: float) -> tuple[np.ndarray, ...]:
    """Return the estimates, standard errors, effective sizes and standard deviations.

    `draws` has the shape (components, chains, steps).
    """
    rows = draws.reshape(len(draws), -1)
    mean = rows.mean(1, dtype=float)
    deviations = rows - mean[:, None]
    std = np.sqrt((deviations**2).mean(1))
    scores = (deviations / np.where(std > 0, std, 1)[:, None]).astype(np.float32)
    sizes = [_convergence.effective_size(scores.reshape(draws.shape))]
    values, errors = [mean], [np.stack([std / np.sqrt(sizes[0])] * 2)]
    ordered = np.sort(rows) if levels else rows
    for level in levels:
        value = _order_statistic(ordered, np.full(len(rows), level))
        size = _convergence.effective_size((draws <= value[:, None, None]).astype(np.float32))
        # Two order statistics enclose the quantile, so no density has to be estimated.
        reach = z * np.sqrt(level * (1 - level) / size)
        ends = np.stack([_order_statistic(ordered, level + side * reach) for side in (-1, 1)])
        is_enclosed = reach < min(level, 1 - level)
        errors.append(np.where(is_enclosed, np.abs(ends - value) / z, np.inf))
        values.append(value)
        sizes.append(size)
    widened = np.stack(errors, 1) * (1 + _UNSURE / np.sqrt(sizes))
    return np.stack(values), widened, np.stack(sizes), std


def _has_a_heavy_tail(draws: np.ndarray) -> np.ndarray:
    rows = draws.reshape(len(draws), -1)
    count, sizes = rows.shape[1], np.abs(rows - rows.mean(1, keepdims=True, dtype=float))
    tail = np.sort(sizes)[:, -min(int(3 * count**0.5), count // 2) :]
    with np.errstate(all="ignore"):
        squares = (sizes / tail[:, -1:]) ** 2
        carriers = squares.sum(1) ** 2 / (squares**2).sum(1)
        hill_shape = np.log(tail / tail[:, :1]).mean(1)
    # Hill's estimate means nothing for a quantity with few values, such as an indicator.
    is_continuous = (np.diff(tail) > 0).sum(1) > tail.shape[1] / 4
    return (carriers < _FEWEST_CARRIERS) | (is_continuous & (hill_shape > _HEAVIEST_TAIL))


def _order_statistic(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    count = ordered.shape[1]
    ranks = np.clip((shares * count).astype(int), 0, count - 1)
    return ordered[np.arange(len(ordered)), ranks].astype(float)
