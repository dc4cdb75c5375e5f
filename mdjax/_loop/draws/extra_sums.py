"""Append a statistic's components to a chunk's draws, and count the draws in its bins."""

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

_MOST_ADDED = 2**14  # weights of a chain, to one float, before its rounding would lose small ones


class ExtraSums:
    def __init__(
        self, extra: Extra, tiling: Tiling, coefficients: PyTree, sizes: jax.Array
    ) -> None:
        """Each of (seeds, chains) draws `sizes` times, and each seed has its own `coefficients`."""
        self._extra, self._tiling, self._sizes = extra, tiling, sizes
        # A lone seed's draws stay flat, which XLA vectorises best.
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
        """Flat, with one more place for the draws that are not live."""
        size = self._copies * len(self._sizes) * math.prod(self._extra.tables)
        dtype = float_dtype() if self._extra.is_weighted else np.int32
        return jnp.zeros(size + 1, dtype) if size else None

    def count(self, counts: jax.Array, draws: jax.Array, done: jax.Array) -> jax.Array:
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
