"""Append a statistic's components to a chunk's draws, and count the draws in its bins."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.trees import float_dtype
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.vectors.vector import store
from mdjax.rules._protocol import View

_COPIES = 4


class Viewer:
    def __init__(self, view: View, tiling: Tiling, lens: PyTree, sizes: jax.Array) -> None:
        """Each of (seeds, chains) draws `sizes` times, and each seed has its own `lens`."""
        self._view, self._tiling, self._sizes = view, tiling, sizes
        # A lone seed's draws stay flat, which XLA vectorises best.
        self._lanes = sizes.size if len(sizes) > 1 else 1
        # Most draws fall in one bin, and each would wait for the last to be counted there.
        self._copies = _COPIES if len(sizes) * view.size == 1 else 1

        def by_lane(by_seed: jax.Array) -> jax.Array:
            return jnp.repeat(jnp.moveaxis(by_seed, 0, -1), self._lanes // len(sizes), -1)

        self._lens = jax.tree.map(lambda x: self._in_rows(by_lane(x)), lens)

    def extend(self, draws: jax.Array) -> jax.Array:
        derived = self._view.derive(self._lens, self._in_rows(draws))
        derived = store(derived.reshape(self._view.size, -1), self._tiling.fence)
        return jnp.concatenate([draws, derived])

    def no_counts(self) -> jax.Array | None:
        """Flat, with one more place for the draws that are not live."""
        size = self._copies * len(self._sizes) * self._view.size * self._view.bins
        return jnp.zeros(size + 1, np.int32) if size else None

    def count(self, counts: jax.Array, draws: jax.Array, done: jax.Array) -> jax.Array:
        view, (seeds, chains), rows = self._view, self._sizes.shape, self._tiling.chunk
        bins = view.locate(self._lens, self._in_rows(draws)).reshape(view.size, -1)
        tables = np.arange(view.size)[:, None] + view.size * np.arange(seeds).repeat(chains)
        starts = (tables * view.bins).astype(np.int32)
        live = (jnp.arange(rows, dtype=np.int32)[:, None] < self._sizes.ravel() - done).ravel()
        places = bins + (starts[:, :1] if seeds == 1 else jnp.tile(starts, rows))
        if self._copies > 1:
            places += (jnp.arange(places.size, dtype=np.int32) & (self._copies - 1)) * view.bins
        places = store(jnp.where(live, places, len(counts) - 1).ravel(), self._tiling.fence)
        return counts.at[places].add(1, mode="promise_in_bounds", wrap_negative_indices=False)

    def totals(self, counts: jax.Array) -> jax.Array:
        tables = counts[:-1].reshape(self._copies, -1, self._view.size, self._view.bins)
        return functools.reduce(jnp.add, jnp.unstack(tables)).astype(float_dtype())

    def _in_rows(self, flat: jax.Array) -> jax.Array:
        return flat if self._lanes == 1 else flat.reshape(*flat.shape[:-1], -1, self._lanes)
