"""Append a statistic's components to a chunk's draws, and count the draws in its histograms.

A *lane* is one chain of one seed. A chunk consists of *rows*, each with one draw of every lane.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.trees import float_dtype
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.vectors.vector import store
from mdjax.rules._protocol import Extra

# The most weights of one chain to add into one float. With more, rounding would lose small ones.
_MOST_ADDED = 2**14


class ExtraSums:
    def __init__(
        self, extra: Extra, tiling: Tiling, coefficients: PyTree, sizes: jax.Array
    ) -> None:
        """Prepare for a stretch. `sizes` counts each chain's draws, with shape (seeds, chains).

        Each array in `coefficients` has one row for each seed.
        """
        self._extra, self._tiling, self._sizes = extra, tiling, sizes
        # With a single seed the draws need no axis of lanes, and XLA vectorises flat arrays best.
        self._lanes = sizes.size if len(sizes) > 1 else 1
        # A long chunk's weights are added into several copies of the bins, to limit rounding.
        self._copies = 1 << (tiling.chunk // _MOST_ADDED).bit_length() if extra.is_weighted else 1

        def by_lane(by_seed: jax.Array) -> jax.Array:
            return jnp.repeat(jnp.moveaxis(by_seed, 0, -1), self._lanes // len(sizes), -1)

        self._coefficients = jax.tree.map(lambda x: self._in_rows(by_lane(x)), coefficients)

    def extend(self, draws: jax.Array) -> jax.Array:
        derived = self._extra.derive(self._coefficients, self._in_rows(draws))
        derived = store(derived.reshape(self._extra.size, -1), self._tiling.fence)
        return jnp.concatenate([draws, derived])

    def no_counts(self) -> jax.Array | None:
        """Return empty histograms as one flat array, or None if the statistic has none.

        A spare last bin collects the draws that only pad a chunk beyond the end of the stretch.
        """
        size = self._copies * len(self._sizes) * math.prod(self._extra.tables)
        dtype = float_dtype() if self._extra.is_weighted else np.int32
        return jnp.zeros(size + 1, dtype) if size else None

    def count(self, counts: jax.Array, draws: jax.Array, done: jax.Array) -> jax.Array:
        """Add a chunk's draws to the histograms. `done` rows of the stretch precede the chunk."""
        extra, (seeds, chains), rows = self._extra, self._sizes.shape, self._tiling.chunk
        tables, bins = extra.tables
        places = extra.locate(self._coefficients, self._in_rows(draws)).reshape(tables, -1)
        numbers = np.arange(tables)[:, None] + tables * np.arange(seeds).repeat(chains)
        starts = (numbers * bins).astype(np.int32)
        live = (jnp.arange(rows, dtype=np.int32)[:, None] < self._sizes.ravel() - done).ravel()
        places += starts[:, :1] if seeds == 1 else jnp.tile(starts, rows)
        if self._copies > 1:
            row = jnp.arange(len(live), dtype=np.int32) // self._lanes
            places += (row & (self._copies - 1)) * (seeds * tables * bins)
        places = store(jnp.where(live, places, len(counts) - 1).ravel(), self._tiling.fence)
        inside: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        if extra.is_weighted:
            weights = jnp.tile(draws[-1], tables)
            return counts + jnp.zeros_like(counts).at[places].add(weights, **inside)
        return counts.at[places].add(1, **inside)

    def totals(self, counts: jax.Array) -> jax.Array:
        tables = counts[:-1].reshape(self._copies, -1, *self._extra.tables)
        return tables.sum(0, tables.dtype).astype(float_dtype())

    def _in_rows(self, flat: jax.Array) -> jax.Array:
        return flat if self._lanes == 1 else flat.reshape(*flat.shape[:-1], -1, self._lanes)
