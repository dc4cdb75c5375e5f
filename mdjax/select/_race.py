"""Decide which designs stay in the race. `best`, `above` and `AskTell` all use this NumPy code.

Every design is evaluated on the same seeds 0, 1, 2, ..., one *round* of draws at a time. The
*leader* has the best mean among the designs with the most draws, and the others are its *rivals*.
After each round, a rival leaves if the draws rule out that it is `eps` better than the leader. With
a threshold, each design is compared with the threshold instead. The leader or the threshold is
called the *reference*. docs/methods/selection.md says why this gives the guarantee.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int
from mdjax._base.checks import read_switch, require_integer, require_number
from mdjax._base.normal import unseen_size

MOST_DRAWS = 2**32
_PARTS = 16  # A round adds 1 / _PARTS of a design's draws so far, and at least two draws.
# A design's first `_SINGLES` draws are stored one by one. To save memory, each later round is
# stored as only `_BLOCKS` sums.
_SINGLES, _BLOCKS = 256, 4

# The test mixes likelihood ratios for several alternatives, and each `_SHARES` array holds their
# weights. In `_GAPS`, a rival trails by a multiple of `eps`. In `_EFFECTS`, the gap is a multiple
# of the standard deviation, whatever `eps` is.
_GAPS, _GAP_SHARES = np.array([0.2, 1.0, 3.0]), np.array([0.16, 0.54, 0.04])
_EFFECTS, _EFFECT_SHARES = 1.4 / 2 ** np.arange(12), 0.26 / (np.arange(1, 13) * np.arange(2, 14))
# The variance includes this many imagined differences, as far from the mean as the furthest real
# one.
_AT_THE_EXTREME = 0.5
# The standard deviation grows by this times the adverse skewness times (lead + eps).
_FOR_THE_SKEW = 0.8
# The log evidence must also reach a floor, which starts at `_EARLY_EVIDENCE` and has halved after
# `_EARLY_DRAWS` draws.
_EARLY_EVIDENCE, _EARLY_DRAWS = 12.0, 20.0
_ROUNDING = 1e-5  # Two values count as equal if they are within this share of the draws' range.
# A design counts as discrete if more than this share of successive draws are equal.
_DISCRETE = 0.1
# A design whose differences are all equal stays until an outcome of this probability would have
# been seen, with probability 1 - delta.
_MISSED_SHARE = 0.15


class Goal(NamedTuple):
    """What the user asked for. Without a `threshold`, the designs are compared with each other."""

    eps: float
    delta: float
    threshold: float | None
    minimize: bool
    min_samples: int

    @staticmethod
    def read(eps: float, delta: float, threshold: float | None, minimize: bool, least: int) -> Goal:
        return Goal(
            require_number(eps, "eps", above=0),
            require_number(delta, "delta", above=0, below=1),
            None if threshold is None else require_number(threshold, "threshold"),
            read_switch(minimize, "minimize"),
            require_integer(least, "min_samples", at_least=5, below=MOST_DRAWS),
        )


@functools.lru_cache(maxsize=8)
def _schedule(first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a design's total draws after each round, and the first seed of each stored sum."""
    ends, edges = [first], {*range(_SINGLES + 1), *np.linspace(0, first, _SINGLES + 1).astype(int)}
    while ends[-1] <= MOST_DRAWS:
        ends.append(ends[-1] + max(ends[-1] // _PARTS, 2))
        edges.update(np.linspace(ends[-2], ends[-1], _BLOCKS + 1).astype(int))
    return np.array(ends), np.array(sorted(edges))


class Differences(NamedTuple):
    """Statistics of each design's draws less the reference's, over its complete rounds."""

    n: Int[Array, " designs"]
    mean: Float[Array, " designs"]
    variance: Float[Array, " designs"]
    freedom: Float[Array, " designs"]  # The degrees of freedom of the variance.
    # This field and those below use only the first `_SINGLES` differences.
    skewness: Float[Array, " designs"]
    reach: Float[Array, " designs"]  # The greatest distance of one difference from the mean.
    ties: Float[Array, " designs"]  # The share of successive differences that are equal.


@dataclasses.dataclass
class Race:
    """The state of a selection: each design's draws so far, and whether it is still undecided."""

    goal: Goal
    # Each column sums the draws of one range of seeds, as `_schedule` lays them out.
    sums: Float[Array, "designs columns"]
    extremes: Float[Array, "2 designs"]  # Each design's lowest and highest draw.
    n: Int[Array, " designs"]
    due: Int[Array, " designs"]  # The draws that each design must have when this round ends.
    racing: Bool[Array, " designs"]  # Whether each design was undecided after the last round.
    leader: int = 0
    judged_against: int | None = None  # The leader that the dropped designs were compared with.

    @staticmethod
    def start(goal: Goal, designs: int) -> Race:
        extremes = np.array([[np.inf], [-np.inf]]).repeat(designs, 1)
        n, racing = np.zeros(designs, np.int64), np.ones(designs, bool)
        columns = np.searchsorted(_schedule(goal.min_samples)[1], goal.min_samples)
        return Race(goal, np.zeros((designs, columns)), extremes, n, n + goal.min_samples, racing)

    def under(self, goal: Goal) -> Race:
        """Return a copy of the race that keeps its draws and continues towards a new goal."""
        race = dataclasses.replace(copy.deepcopy(self), goal=goal, judged_against=None)
        if race.has_ended:
            race._judge()
        return race

    @property
    def has_ended(self) -> bool:
        return bool((self.n == self.due).all())

    def ask(self, most: int) -> tuple[Int[Array, " draws"], Int[Array, " draws"]]:
        """Return the designs and seeds of the next evaluations of this round, in order."""
        designs, counts = self._next(most)
        return designs.repeat(counts), _ranges(self.n[designs], counts)

    def tell(self, draws: Float[Array, " draws"]) -> None:
        """Record the draws of the first pairs that `ask` lists, and judge a completed round."""
        designs, counts = self._next(len(draws))
        edges, before = _schedule(self.goal.min_samples)[1], self.n[designs]
        first, last = (
            np.searchsorted(edges, x, "right") - 1 for x in (before, before + counts - 1)
        )
        if (lacking := last.max() + 1 - self.sums.shape[1]) > 0:
            self.sums = np.pad(self.sums, [(0, 0), (0, lacking + self.sums.shape[1] // 4)])

        starts, spans = np.cumsum(counts) - counts, last + 1 - first
        rows, columns = designs.repeat(spans), _ranges(first, spans)
        pieces = starts.repeat(spans) + np.maximum(edges[columns] - before.repeat(spans), 0)
        sums = self.sums[rows, columns] + np.add.reduceat(draws, pieces, dtype=float)
        low, high = self.extremes[:, designs]
        low = np.minimum(low, np.minimum.reduceat(draws, starts))
        high = np.maximum(high, np.maximum.reduceat(draws, starts))
        # Assign in one statement, so that Ctrl-C leaves these draws recorded wholly or not at all.
        new = sums, (low, high), before + counts
        self.sums[rows, columns], self.extremes[:, designs], self.n[designs] = new
        if self.has_ended:
            self._judge()

    def _next(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the designs of the next `most` evaluations, and how many of them each gets."""
        totals = np.minimum(np.cumsum(self.due - self.n), most)
        counts = np.diff(totals, prepend=0)
        return np.flatnonzero(counts), counts[counts > 0]

    def _judge(self) -> None:
        """End a round: choose the leader, drop the decided designs, and plan the next round."""
        goal, n, ends = self.goal, self.n, _schedule(self.goal.min_samples)[0]
        leader, racing, has_rivals = self.leader, self.racing.copy(), goal.threshold is None
        if has_rivals:
            longest = np.flatnonzero(n == n.max())
            leader = int(longest[np.argmax(self.sums[longest].sum(1) * (-1) ** goal.minimize)])
        # Dropped designs must be tested against the new leader too.
        if leader != self.judged_against:
            racing[:] = True
        racing[leader] &= not has_rivals
        rivals = np.flatnonzero(racing)
        racing[rivals] = ~self._is_decided(rivals, leader)

        goes_on = racing.copy()
        if has_rivals:
            goes_on[leader], racing[leader] = (racing & (n == n[leader])).any(), True
        due = np.where(goes_on, ends[np.searchsorted(ends, n, "right")], n)
        self.leader, self.judged_against, self.racing, self.due = leader, leader, racing, due

    def _is_decided(self, designs: np.ndarray, leader: int) -> Bool[Array, " designs"]:
        """Return whether each design can leave the race.

        A rival can leave once the draws rule out that it is `eps` better than the leader. With a
        threshold, they must rule out that its mean is `eps` beyond the threshold on the side
        opposite to its estimate.
        """
        goal, seen = self.goal, self.differences(designs, leader)
        sign = (-1) ** (not goal.minimize) if goal.threshold is None else np.sign(seen.mean)
        lead = sign * seen.mean
        tests = max(len(self.n) - (goal.threshold is None), 1)
        needed = np.log(tests / goal.delta)

        # If most differences are equal, a rare and large one may not have appeared yet. For
        # discrete draws, the range of the draws suggests how large it could be.
        is_discrete = self._own_ties(designs) > _DISCRETE
        span = self._span(designs, leader)
        unseen = np.where(span > 0, span, unseen_size(self.extremes[0, designs]))
        rare = seen.ties**2 * needed / 2 * np.maximum(seen.reach, unseen * is_discrete) ** 2
        error = np.sqrt(seen.n * seen.variance + _AT_THE_EXTREME * seen.reach**2 + rare) / seen.n
        # A short sample understates a long tail, which matters if that tail would reduce the lead
        # (Hall 1992).
        against = np.maximum(-sign * seen.skewness, 0) * (1 - seen.ties)
        error += _FOR_THE_SKEW * against * np.maximum(lead + goal.eps, 0) / np.sqrt(seen.n)
        needed = np.maximum(needed, _EARLY_EVIDENCE * _EARLY_DRAWS / (_EARLY_DRAWS + seen.n))
        is_too_soon = (seen.ties == 1) & ((1 - _MISSED_SHARE) ** seen.n > goal.delta)
        return (_evidence(lead, error, seen, goal.eps) >= needed) & ~is_too_soon

    def differences(self, designs: np.ndarray, leader: int | None) -> Differences:
        """Summarise how these designs' draws differ from a reference.

        The reference is the threshold if there is one. Otherwise it is the leader's draw on the
        same seed, or 0 if `leader` is None.
        """
        ends, edges = _schedule(self.goal.min_samples)
        is_paired = self.goal.threshold is None and leader is not None
        drawn = np.minimum(self.n[designs], self.n[leader]) if is_paired else self.n[designs]
        n = ends[np.maximum(np.searchsorted(ends, drawn, "right") - 1, 0)]
        columns = np.searchsorted(edges, n.max(initial=0))
        sizes = np.diff(edges[: columns + 1]) * (edges[:columns] < n[:, None])
        reference = self.sums[leader, :columns] if is_paired else sizes * (self.goal.threshold or 0)
        sums = (self.sums[designs, :columns] - reference) * (sizes > 0)

        mean, squared_sizes = sums.sum(1) / n, (sizes.astype(float) ** 2).sum(1)
        residuals = sums - sizes * mean[:, None]
        variance = (residuals**2).sum(1) / (n - squared_sizes / n)
        singles = residuals[:, :_SINGLES]
        ties = _share_of_ties(singles, n, self._span(designs, leader if is_paired else None))
        second, third = ((singles**power).sum(1) for power in (2, 3))
        skewness = third * np.sqrt(np.minimum(n, _SINGLES)) / np.maximum(second**1.5, 1e-300)
        freedom = n.astype(float) ** 2 / squared_sizes - 1
        return Differences(
            n, mean, variance, freedom, skewness, abs(singles).max(1, initial=0), ties
        )

    def _own_ties(self, designs: np.ndarray) -> np.ndarray:
        n = self.n[designs]
        singles = self.sums[designs, : min(n.max(initial=0), _SINGLES)]
        return _share_of_ties(singles, n, self._span(designs, None))

    def _span(self, designs: np.ndarray, leader: int | None) -> np.ndarray:
        """Return the range of each design's draws, or the leader's range if that is wider."""
        spans = np.maximum(self.extremes[1] - self.extremes[0], 0)
        is_paired = self.goal.threshold is None and leader is not None
        return np.maximum(spans[designs], spans[leader] if is_paired else 0)


def _evidence(lead: np.ndarray, error: np.ndarray, seen: Differences, eps: float) -> np.ndarray:
    """Return the log of a mixture of likelihood ratios against a true lead of -eps or less."""
    excess, freedom = np.maximum(lead + eps, 0), seen.freedom
    t = excess / np.maximum(error, 1e-12 * (excess + eps))
    # Convert Student's t to the normal deviate with about the same tail probability.
    z = (freedom - 1) * np.sqrt(np.log1p(t**2 / freedom) / (freedom - 1.5))
    at_gaps = np.outer(z / np.maximum(excess, 1e-12 * eps), eps * (1 + _GAPS))
    bets = np.column_stack([at_gaps, np.outer(np.sqrt(seen.n), _EFFECTS)])
    logs = np.log(np.append(_GAP_SHARES, _EFFECT_SHARES)) + bets * (z[:, None] - bets / 2)
    return np.logaddexp.reduce(logs, 1)


def _share_of_ties(singles: np.ndarray, n: np.ndarray, span: np.ndarray) -> np.ndarray:
    pairs = np.minimum(n, _SINGLES) - 1
    is_equal = abs(np.diff(singles)) <= _ROUNDING * span[:, None] + 1e-12 * abs(singles[:, 1:])
    return (is_equal & (np.arange(is_equal.shape[1]) < pairs[:, None])).sum(1) / pairs


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Concatenate `arange(start, start + count)` for each start and count."""
    return np.arange(counts.sum()) + (starts - (np.cumsum(counts) - counts)).repeat(counts)
