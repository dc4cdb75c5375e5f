"""Add up a stretch's draws by block, for the test of dependence in `_loop/blocks.py`.

A *span* is an interval of successive draws of a seed, and a *block* is the part of a span that one
group of chains drew. The power sums already keep a running total of the draws. This module reads
that total about once per span and takes differences, which keeps the work out of the inner loop.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.trees import float_dtype
from mdjax._compiler.tiling import Tiling
from mdjax._loop.blocks import span_length
from mdjax._loop.draws.chains import Sampler
from mdjax._loop.draws.sums import RUN, Totals
from mdjax._loop.loop import Request
from mdjax._loop.state import Blocks


class Spans(NamedTuple):
    # The columns are the number of draws, and then the sum of each component.
    table: Float[Array, "seeds spans columns chains"]
    total: Float[Array, "seeds columns chains"]  # those columns, summed over all spans


class BlockSums:
    def __init__(
        self, sampler: Sampler, tiling: Tiling, request: Request, sizes: jax.Array
    ) -> None:
        """Prepare for a stretch. `sizes` counts each chain's draws, with shape (seeds, chains)."""
        self._sampler, self._request = sampler, request
        self._chunk, self._sizes = tiling.chunk, sizes
        # Only the model's own (*raw*) components have blocks. Those that a statistic appends change
        # their meaning between batches.
        self._raw = raw = sampler.code.draw.size
        self._scaling = request.shift[:, :raw], request.unit[:, :raw]
        self._span = span_length(request.before + request.size, sampler.blocks[-1])
        shortest = jnp.where(request.size > 0, self._span, np.inf).min()
        period = jnp.clip(shortest / (sampler.chains * tiling.chunk), 1, tiling.stretch)
        self.period = period.astype(np.int32)  # chunks between two calls of `add`

    def empty(self) -> Spans:
        (seeds, chains), (columns, _, spans) = self._sizes.shape, self._sampler.blocks
        table = jnp.zeros((seeds, spans, columns, chains), float_dtype())
        return Spans(table, table[:, 0])

    def add(self, earlier: Spans, totals: Totals, rows: jax.Array) -> Spans:
        """Add the draws made since the previous call to their spans.

        `rows` is the number of rows drawn so far, where a row is one draw of every chain. A long
        chunk may cover several spans, so if `totals` has the latest chunk's draws, they are
        assigned to spans `RUN` rows at a time.
        """
        request, sizes = self._request, self._sizes
        slots, draws = totals.powers.first[: self._raw], totals.draws
        sums = slots.reshape(len(slots), -1, sizes.size).sum(1)
        total = _by_seed(jnp.minimum(sizes, rows), sums)
        entries, firsts = (total - earlier.total)[None], (rows - self._chunk)[None]
        if draws is not None:
            runs = firsts + np.arange(0, self._chunk, RUN, dtype=np.int32)
            counts = jnp.clip(sizes - runs[:, None, None], 0, RUN)
            shift, unit = (jnp.repeat(x.T, sizes.shape[1], 1)[:, None, None] for x in self._scaling)
            y = (draws.reshape(len(draws), len(runs), RUN, -1) - shift) * (1 / unit)
            live = np.arange(RUN)[:, None] < counts.reshape(len(runs), 1, -1)
            latest = _by_seed(counts, jnp.where(live, y, 0).sum(2))
            entries = jnp.concatenate([entries - latest.sum(0), latest])
            firsts = jnp.append(jnp.maximum(firsts - RUN, 0), runs)

        last = jnp.maximum(request.size - 1, 0)
        offsets = jnp.minimum(firsts[:, None] * self._sampler.chains, last)
        spans = ((request.before + offsets) / self._span).astype(np.int32)
        return Spans(
            earlier.table.at[np.arange(len(sizes)), spans].add(entries, mode="clip"), total
        )

    def total(self, spans: Spans, chain: Array, squares: jax.Array) -> Blocks:
        """Return each seed's blocks, given the chains' indices and the sums of squared draws."""
        table, shape = jnp.moveaxis(spans.table, 1, -1), self._sampler.blocks
        if self._sampler.chains > 1:
            by_group = jnp.zeros((len(table), *shape), table.dtype)
            table = by_group.at[:, :, chain % shape[1]].add(table)
        return Blocks(table, jnp.stack([*self._scaling, squares[:, : self._raw]], axis=1))


def _by_seed(counts: jax.Array, sums: jax.Array) -> jax.Array:
    """Stack counts and sums into shape (..., seeds, columns, chains), as `Spans` has them.

    `counts` has shape (..., seeds, chains), and `sums` has one such array for each component.
    """
    sums = sums.reshape(-1, *counts.shape)
    return jnp.moveaxis(jnp.concatenate([counts[None].astype(sums.dtype), sums]), 0, -2)
