"""Tables of batch sizes, and the schedules that the built-in rules use.

A *schedule* is a function t -> m(t) that gives the total number of draws by the end of batch t. It
is evaluated once, with exact integers, and checked.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.count import LARGEST, Count
from mdjax._base.trees import FROM_0, float_dtype

MAX_BATCHES = 2**16
MAX_SAMPLES = 2**56


@dataclasses.dataclass(frozen=True)
class Batches:
    ends: tuple[int, ...]  # The running totals m(0) = 0, m(1), m(2), ...

    @staticmethod
    def of(schedule: Callable[[int], float]) -> Batches:
        if not callable(schedule):
            raise TypeError(
                "schedule must be a function from a batch's number to the total draws by its end, "
                f"such as mdjax.schedules.power(5); got {schedule!r}."
            )
        ends = [0]
        while ends[-1] <= MAX_SAMPLES and len(ends) <= MAX_BATCHES:
            t = len(ends)
            try:
                end = min(math.ceil(schedule(t)), LARGEST)
            except (OverflowError, ValueError) as error:
                raise ValueError(
                    f"schedule overflows or is NaN at t = {t}. Compute it with Python integers."
                ) from error
            if end <= ends[-1]:
                raise ValueError(
                    f"schedule must increase, but it gives {end} at t = {t}, after {ends[-1]}. It "
                    "should return the total number of draws by the end of batch t. If it "
                    "overflows, compute it with Python integers."
                )
            ends.append(end)
        middle = len(ends) // 2
        is_linear = ends[-1] - ends[middle] <= 1.001 * (ends[middle] - ends[middle // 2]) * 2
        if len(ends) > MAX_BATCHES and is_linear:
            raise ValueError(
                "schedule's batches do not grow, so none would be large enough for a small eps. "
                "It should return the total number of draws by the end of batch t, and grow "
                "faster than linearly, as mdjax.schedules.power(5) does."
            )
        return Batches(tuple(ends))

    def __hash__(self) -> int:
        return hash((len(self.ends), self.ends[-1]))

    def __len__(self) -> int:
        return len(self.ends) - 1

    def within(self, max_samples: int) -> int:
        """Return the number of whole batches that fit in a budget."""
        return bisect.bisect_right(self.ends, max_samples) - 1

    def end(self, t: Int[Array, "..."] | int) -> Count:
        """Return the total number of draws by the end of batch t, as an exact count."""
        return jax.tree.map(lambda words: entry(words, t), self._end_counts)

    def drawn(self, t: Int[Array, "..."]) -> Float[Array, "..."]:
        """Return the total number of draws by the end of batch t, as a float."""
        return entry(self._ends.astype(float_dtype()), t)

    def size(self, t: Int[Array, ""] | int) -> Count:
        """Return the number of draws in batch t, which is 0 past the last batch."""
        return jax.tree.map(lambda words: entry(words, t), self._size_counts)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        return np.array(self.ends, np.int64)

    @functools.cached_property
    def _end_counts(self) -> Count:
        return Count.of(self._ends)

    @functools.cached_property
    def _size_counts(self) -> Count:
        return Count.of(np.diff(self._ends, prepend=0, append=self.ends[-1]))


def entry(table: np.ndarray, index: Int[Array, "..."] | int) -> Array:
    """Return `table[index]`. A traced index past the end gives the last entry."""
    if isinstance(index, int):
        return table[index]
    if index.ndim:
        return jnp.take(table, index, mode="clip")
    return lax.dynamic_index_in_dim(table, index, keepdims=False, **FROM_0)


# Use this cache only for schedules that compare by value. A user's function may give other values
# from one call to the next.
cached_batches = functools.lru_cache(maxsize=32)(Batches.of)


@dataclasses.dataclass(frozen=True)
class SmallStart:
    """A schedule of `first` draws, then batches that add an eighth each, and at least 8 draws."""

    first: int

    def __call__(self, t: int) -> int:
        end = self.first
        for _ in range(t - 1):
            end += max(end // 8, 8)
        return end


@dataclasses.dataclass(frozen=True)
class SideBySide:
    """A schedule for several chains that all make the same number of draws.

    In each of the first `parts` batches, each chain makes `first` draws. Every later batch adds 1 /
    `parts` of the draws before it.
    """

    chains: int
    first: int
    parts: int

    def __call__(self, t: int) -> int:
        grown = max(t - self.parts, 0)
        length = self.first * min(t, self.parts) * (self.parts + 1) ** grown // self.parts**grown
        return self.chains * length


def steady_growth(t: int) -> int:
    """Return m(t) for eight batches of 128 draws, then batches that each add an eighth."""
    return 128 * t if t <= 8 else 1024 * 9 ** (t - 8) // 8 ** (t - 8)
