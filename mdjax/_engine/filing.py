"""File the sums of a stretch's draws in blocks.

The power sums already hold their total, so that is read about once a span, outside the hot loop.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.trees import float_dtype
from mdjax._compiler.tiling import Tiling
from mdjax._engine.blocks import Blocks, span_length
from mdjax._engine.sampler import Request, Sampler

RUN = 64  # A longer chunk may outlast a span, so it is filed in runs of this many rows.


class Filed(NamedTuple):
    table: Float[Array, "seeds spans 1+components chains"]  # a count, then the sums
    total: Float[Array, "seeds 1+components chains"]  # the same, over all spans


class Filer:
    def __init__(
        self, sampler: Sampler, tiling: Tiling, request: Request, sizes: jax.Array
    ) -> None:
        """Each of (seeds, chains) draws `sizes` times."""
        self._sampler, self._chunk, self._request, self._sizes = (
            sampler,
            tiling.chunk,
            request,
            sizes,
        )
        self._span = span_length(request.place.before + request.size, sampler.blocks[-1])
        shortest = jnp.where(request.size > 0, self._span, np.inf).min()
        period = jnp.clip(shortest / (sampler.chains * tiling.chunk), 1, tiling.stretch)
        self.period = period.astype(np.int32)  # chunks between two filings

    def empty(self) -> Filed:
        (seeds, chains), (columns, _, spans) = self._sizes.shape, self._sampler.blocks
        table = jnp.zeros((seeds, spans, columns, chains), float_dtype())
        return Filed(table, table[:, 0])

    def file(self, filed: Filed, slots: jax.Array, draws: Array, rows: jax.Array) -> Filed:
        """After so many `rows`, from the running first sums and any draws that were kept."""
        request, sizes = self._request, self._sizes
        sums = slots.reshape(len(slots), -1, sizes.size).sum(1)
        total = _by_seed(jnp.minimum(sizes, rows), sums)
        entries, firsts = (total - filed.total)[None], (rows - self._chunk)[None]
        if draws is not None:
            runs = firsts + np.arange(0, self._chunk, RUN, dtype=np.int32)
            counts = jnp.clip(sizes - runs[:, None, None], 0, RUN)
            shift, unit = (
                jnp.repeat(x.T, sizes.shape[1], 1)[:, None, None] for x in request.scaling[:2]
            )
            y = (draws.reshape(len(draws), len(runs), RUN, -1) - shift) * (1 / unit)
            live = np.arange(RUN)[:, None] < counts.reshape(len(runs), 1, -1)
            latest = _by_seed(counts, jnp.where(live, y, 0).sum(2))
            entries = jnp.concatenate([entries - latest.sum(0), latest])
            firsts = jnp.append(jnp.maximum(firsts - RUN, 0), runs)

        offsets = jnp.minimum(
            firsts[:, None] * self._sampler.chains, jnp.maximum(request.size - 1, 0)
        )
        spans = ((request.place.before + offsets) / self._span).astype(np.int32)
        return Filed(filed.table.at[np.arange(len(sizes)), spans].add(entries, mode="clip"), total)

    def blocks(self, filed: Filed, chain: jax.Array, squares: jax.Array) -> Blocks:
        """Each seed's, given the numbers of the chains and the running sums of squares."""
        table, shape = jnp.moveaxis(filed.table, 1, -1), self._sampler.blocks
        if self._sampler.chains > 1:
            table = (
                jnp.zeros((len(table), *shape), table.dtype).at[:, :, chain % shape[1]].add(table)
            )
        return Blocks(table, jnp.stack([*self._request.scaling[:2], squares], axis=1))


def _by_seed(counts: jax.Array, sums: jax.Array) -> jax.Array:
    """From (..., seeds, chains) and the same for each component, to a `Filed`'s last three axes."""
    sums = sums.reshape(-1, *counts.shape)
    return jnp.moveaxis(jnp.concatenate([counts[None].astype(sums.dtype), sums]), 0, -2)
