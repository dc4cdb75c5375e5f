"""Batch schedules, for the `schedule=` argument of rules such as `rules.empirical()`.

A rule checks whether to stop at the end of each batch of draws, and a schedule says where those
ends are. For example, `power(3)` checks after 1, 8, 27, ... draws.

A schedule is any increasing function from the batch number t = 1, 2, ... to m(t), the total number
of draws made by the end of that batch. It is called with Python integers, and its values are
rounded up.
"""

import dataclasses
import math
from collections.abc import Callable

from mdjax._base.checks import require_number

__all__ = ["geometric", "power"]


def power(exponent: float) -> Callable[[int], float]:
    """Return the schedule m(t) = t ** exponent.

    Args:
        exponent: a number above 1 and below 64. Wu and Kawai's paper uses 5.

    Examples:
        >>> schedule = mdjax.schedules.power(3)
        >>> [round(schedule(t)) for t in (1, 2, 3)]
        [1, 8, 27]
    """
    exponent = require_number(exponent, "exponent", above=1, below=64)
    return _Power(int(exponent) if exponent.is_integer() else exponent)


def geometric(ratio: float = 2.0, *, first: int = 32) -> Callable[[int], float]:
    """Return a schedule whose batches grow by a constant factor.

    Args:
        ratio: the size of each batch over that of the one before. It must be above 1.
        first: the number of draws in the first batch.

    Examples:
        >>> schedule = mdjax.schedules.geometric(2, first=10)
        >>> [round(schedule(t)) for t in (1, 2, 3)]
        [10, 30, 70]
    """
    return _Geometric(
        require_number(ratio, "ratio", above=1), require_number(first, "first", at_least=1)
    )


@dataclasses.dataclass(frozen=True)
class _Power:
    exponent: float

    def __call__(self, t: int) -> float:
        return t**self.exponent

    def __repr__(self) -> str:
        return f"power({self.exponent})"


@dataclasses.dataclass(frozen=True)
class _Geometric:
    ratio: float
    first: float

    def __call__(self, t: int) -> float:
        return math.floor(self.first * (self.ratio**t - 1) / (self.ratio - 1) + 0.5)

    def __repr__(self) -> str:
        return f"geometric({self.ratio}, first={self.first:g})"
