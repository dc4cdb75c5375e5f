"""Notice an outside simulator whose workers or calls share a seed.

Twelve different values in a row almost never recur by chance, even from a discrete law. Each such
run is hashed, and those with the smallest hashes are kept: a sample that holds every copy of its
members, however far apart they came, in constant memory.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_RUN = 12
_KEPT = 2**10  # hashes for each component
_COMPONENTS = 16
_SUSPICIOUS_SHARE = 0.02
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Repeats:
    def __init__(self, components: int) -> None:
        watched = min(components, _COMPONENTS)
        self._components, self._tail = components, np.zeros((0, watched))
        self._hashes = [np.zeros(0, np.uint64)] * watched
        self._limits = [np.uint64(2**64 - 1)] * watched

    def add(self, values: np.ndarray) -> None:
        values = np.concatenate([self._tail, values[:, :_COMPONENTS]])
        self._tail = values[1 - _RUN :].copy()
        if len(values) >= _RUN:
            for i, column in enumerate(values.T):
                self._add(i, np.ascontiguousarray(column))

    def to_arrays(self) -> dict[str, np.ndarray]:
        hashes = {f"hashes.{i}": x for i, x in enumerate(self._hashes)}
        return {"tail": self._tail, "limits": np.array(self._limits)} | hashes

    @staticmethod
    def of(components: int, arrays: dict[str, np.ndarray]) -> Repeats:
        repeats = Repeats(components)
        repeats._tail, repeats._limits = arrays["tail"], [*arrays["limits"]]
        repeats._hashes = [arrays[f"hashes.{i}"] for i in range(len(repeats._limits))]
        return repeats

    def found(self) -> np.ndarray:
        """For each component."""
        found = [len(np.unique(x)) < (1 - _SUSPICIOUS_SHARE) * len(x) for x in self._hashes]
        return np.pad(found, (0, self._components - len(found)))

    def _add(self, i: int, column: np.ndarray) -> None:
        words, runs = column.view(np.uint64), len(column) - _RUN + 1
        words = (words ^ (words >> np.uint64(32))) * _MIX
        words ^= words >> np.uint64(29)
        hashes = np.zeros(runs, np.uint64)
        for offset in range(_RUN):
            hashes += words[offset : offset + runs]
            hashes *= _MIX
        chosen = np.flatnonzero(hashes <= self._limits[i])
        # Smallest first and a part at a time, since most of a large batch need not be looked at.
        for part in np.array_split(chosen[np.argsort(hashes[chosen])], len(chosen) // _KEPT + 1):
            part = part[hashes[part] <= self._limits[i]]
            varied = np.diff(np.sort(sliding_window_view(column, _RUN)[part])).all(1)
            kept = np.sort(np.append(self._hashes[i], hashes[part[varied]]))[:_KEPT]
            self._hashes[i], self._limits[i] = (
                kept,
                kept[-1] if len(kept) == _KEPT else self._limits[i],
            )
