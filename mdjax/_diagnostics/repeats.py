"""Notice an outside simulator whose workers, chains or calls share a seed.

Each chain's draws are read as moves: a new value, and how long the last one had lasted. Twelve
different moves in a row almost never recur by chance. Draws with few values seldom have such a run,
so twelve different groups of four moves count too. Each run is hashed, and those with the smallest
hashes are kept: a sample that holds every copy of its members, however far apart they came, in
constant memory.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdjax._base.arrays import Array, Float, Int, Shaped

_RUN, _GROUPS = 12, (1, 4)
_REMEMBERED = _RUN * max(_GROUPS) - 1  # moves of each chain, with which a later run may begin
_KEPT = 2**10  # hashes for each component
_COMPONENTS = 16
_SUSPICIOUS_SHARE = 0.02
_MIX = np.uint64(0x9E3779B97F4A7C15)
_NONE = np.uint64(2**64 - 1)  # fills the places that no hash has taken


class Repeats(NamedTuple):
    """One row for each component that is watched."""

    last: Float[Array, "*watched chains"]  # each chain's latest value
    lasted: Int[Array, "*watched chains"]  # the steps for which it has had that value
    moves: Shaped[Array, "*watched chains remembered"]  # hashed, the latest last; 0 where none is
    hashes: Shaped[Array, "*watched sample"]  # in order

    @staticmethod
    def empty(components: int, chains: int) -> Repeats:
        shape = min(components, _COMPONENTS), chains
        return Repeats(
            last=np.full(shape, np.nan),
            lasted=np.zeros(shape, np.int64),
            moves=np.zeros((*shape, _REMEMBERED), np.uint64),
            hashes=np.full((shape[0], _KEPT), _NONE),
        )

    def after(self, draws: np.ndarray) -> Repeats:
        """Of one row a draw, the chains in turn."""
        watched, chains = self.last.shape
        series = draws[:, :watched].reshape(-1, chains, watched).T
        rows = [_after(Repeats(*own), x) for *own, x in zip(*self, series, strict=True)]
        return Repeats(*map(np.stack, zip(*rows, strict=True)))

    def found(self, components: int) -> np.ndarray:
        """For each of so many components."""
        sample = [row[row != _NONE] for row in self.hashes]
        found = [len(np.unique(x)) < (1 - _SUSPICIOUS_SHARE) * len(x) for x in sample]
        return np.pad(found, (0, components - len(found)))


def _after(old: Repeats, series: Float[Array, "chains steps"]) -> Repeats:
    """For one component."""
    steps = np.arange(series.shape[1])
    has_moved = series != np.column_stack([old.last, series[:, :-1]])
    times = np.column_stack([-old.lasted, np.where(has_moved, steps, -old.lasted[:, None])])
    latest_move = np.maximum.accumulate(times, axis=1)
    waits = (steps - latest_move[:, :-1]).astype(np.uint64)
    new = _mixed(_mixed(np.ascontiguousarray(series).view(np.uint64)) + waits) | np.uint64(1)

    # The moves of all chains lie end to end, and a run must not cross from one to the next.
    table = np.column_stack([old.moves, new * has_moved])
    chain, column = np.nonzero(table)
    moves, hashes = table[chain, column], old.hashes
    for group in _GROUPS:
        span = _RUN * group
        if len(moves) >= span:
            is_new = (chain[: 1 - span] == chain[span - 1 :]) & (column[span - 1 :] >= _REMEMBERED)
            hashes = _with_runs(hashes, _rolling_hash(moves, group, 1), group, is_new)

    counts = np.count_nonzero(table, axis=1)[:, None]
    places = counts.cumsum(0) + np.arange(-_REMEMBERED, 0)
    remembered = np.where(places >= counts.cumsum(0) - counts, moves[places.clip(0)], np.uint64(0))
    return Repeats(series[:, -1], len(steps) - latest_move[:, -1], remembered, hashes)


def _with_runs(
    sample: np.ndarray, groups: np.ndarray, stride: int, wanted: np.ndarray
) -> np.ndarray:
    """Add the runs that start at the `wanted` groups, if all their groups differ."""
    hashes = _rolling_hash(groups, _RUN, stride)
    chosen = np.flatnonzero(wanted & (hashes <= sample[-1]))
    # Smallest first and a part at a time, since most of a large batch need not be looked at.
    for part in np.array_split(chosen[np.argsort(hashes[chosen])], len(chosen) // _KEPT + 1):
        part = part[hashes[part] <= sample[-1]]
        is_varied = np.diff(np.sort(groups[part[:, None] + stride * np.arange(_RUN)])).all(1)
        sample = np.sort(np.append(sample, hashes[part[is_varied]]))[:_KEPT]
    return sample


def _rolling_hash(words: np.ndarray, length: int, stride: int) -> np.ndarray:
    """Of each `length` words that lie `stride` apart."""
    hashes = np.zeros(len(words) - stride * (length - 1), np.uint64)
    for offset in range(0, stride * length, stride):
        hashes += words[offset : offset + len(hashes)]
        hashes *= _MIX
    return hashes


def _mixed(words: np.ndarray) -> np.ndarray:
    words = (words ^ (words >> np.uint64(32))) * _MIX
    return words ^ (words >> np.uint64(29))
