"""Detect an outside simulator whose workers, chains or calls share a seed.

Each chain's draws are read as moves. A move is a new value, together with the number of steps for
which the old value had lasted. A run of twelve different moves almost never recurs by chance. Draws
that take few values seldom have such a run, so twelve different groups of four moves count as a run
too.

Each run is hashed, and only the smallest hashes are kept. That sample takes constant memory, and it
holds every copy of each run in it, however far apart the copies came.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdjax._base.arrays import Array, Float, Int, Shaped

_RUN, _GROUPS = 12, (1, 4)  # The groups in a run, and the moves in a group of each kind.
_REMEMBERED = _RUN * max(_GROUPS) - 1  # Moves kept for each chain, in which a later run may begin.
_KEPT = 2**10  # Hashes kept for each component.
_COMPONENTS = 16  # Only the first components are watched.
_SUSPICIOUS_SHARE = 0.02  # A component is flagged if more of its hashes than this are duplicates.
_MIX = np.uint64(0x9E3779B97F4A7C15)
_NONE = np.uint64(2**64 - 1)  # Fills the places that no hash has taken.


class Repeats(NamedTuple):
    """The state of the search for repeats, with one row for each component that is watched."""

    last: Float[Array, "*watched chains"]  # Each chain's latest value.
    lasted: Int[Array, "*watched chains"]  # The steps for which each chain has had that value.
    moves: Shaped[Array, "*watched chains remembered"]  # Hashed moves, latest last, or 0 if none.
    hashes: Shaped[Array, "*watched sample"]  # The smallest hashes of runs, in increasing order.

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
        """Return the state after these draws, whose rows come from each chain in turn."""
        watched, chains = self.last.shape
        series = draws[:, :watched].reshape(-1, chains, watched).T
        rows = [_after(Repeats(*own), x) for *own, x in zip(*self, series, strict=True)]
        return Repeats(*map(np.stack, zip(*rows, strict=True)))

    def found(self, components: int) -> np.ndarray:
        """Return whether each component has repeats. One that is not watched gives False."""
        sample = [row[row != _NONE] for row in self.hashes]
        found = [len(np.unique(x)) < (1 - _SUSPICIOUS_SHARE) * len(x) for x in sample]
        return np.pad(found, (0, components - len(found)))


def _after(old: Repeats, series: Float[Array, "chains steps"]) -> Repeats:
    """Return one component's state after its new draws."""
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
    # Take the smallest hashes first, in parts, so that most of a large batch can be skipped.
    for part in np.array_split(chosen[np.argsort(hashes[chosen])], len(chosen) // _KEPT + 1):
        part = part[hashes[part] <= sample[-1]]
        is_varied = np.diff(np.sort(groups[part[:, None] + stride * np.arange(_RUN)])).all(1)
        sample = np.sort(np.append(sample, hashes[part[is_varied]]))[:_KEPT]
    return sample


def _rolling_hash(words: np.ndarray, length: int, stride: int) -> np.ndarray:
    """Return a hash for each position, of the `length` words from there that lie `stride` apart."""
    hashes = np.zeros(len(words) - stride * (length - 1), np.uint64)
    for offset in range(0, stride * length, stride):
        hashes += words[offset : offset + len(hashes)]
        hashes *= _MIX
    return hashes


def _mixed(words: np.ndarray) -> np.ndarray:
    words = (words ^ (words >> np.uint64(32))) * _MIX
    return words ^ (words >> np.uint64(29))
