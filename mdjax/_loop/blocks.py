"""Sums of long blocks of draws, whose spread shows dependence at any lag.

If the draws share one conditional mean, a block of b of them has b times the variance of one,
however their volatility clusters. Each pass keeps 128 blocks: spans of time, for each group of
chains. When it outgrows them, neighbouring spans merge in pairs.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.binary import round_up
from mdjax._base.moments import ratio
from mdjax._base.reductions import reduce_each
from mdjax._base.trees import array_module, lean_tracing, lenient_promotion, select
from mdjax._diagnostics.flags import Flag, threshold
from mdjax._loop.loop import Request, Verdict
from mdjax._loop.state import Blocks, Cells, SeedBlocks

_BLOCKS = 128
_MOST_GROUPS = 16
_COARSER = 8  # spans that join for a second test, which sees what is slower still
_FEWEST = 8  # blocks worth a test
_HARMLESS_RATIO = 1.25  # turns 95% coverage into 92%
_TESTS = 2  # two-sided ones, as many as two lengths of block on two passes make one-sided
_ROUNDING = 1e-4  # of the sum of squares; a variance below this share is not known


def block_shape(chains: int, components: int) -> tuple[int, int, int]:
    """A count followed by a sum for each component, by group of chains and by span."""
    groups = min(1 << (chains.bit_length() - 1), _MOST_GROUPS)
    return 1 + components, groups, _BLOCKS // groups


def span_length(draws: Array, spans: int) -> Array:
    """The power of two at which this many spans just hold this many draws."""
    return round_up(array_module(draws).maximum(draws / spans, 1))


@lenient_promotion()
@lean_tracing()
def check(
    blocks: SeedBlocks, cells: Cells, request: Request, drawn: Blocks, verdict: Verdict
) -> tuple[SeedBlocks, Cells]:
    """Add each seed's stretch, and flag the cells for which it ended a dependent pass."""
    accepted, ended = verdict.accepted, verdict.concluded
    old = select(request.final, blocks.final, blocks.main)
    n = jnp.where(accepted, drawn.table[:, 0].sum((1, 2)), 0)
    old = old._replace(table=_make_room(old.table, request.before, n))
    new = select(accepted, jax.vmap(_add)(old, drawn, n), old)

    def inspect() -> jax.Array:
        spread = jax.vmap(_too_spread)(new)
        spread = jnp.pad(spread, [(0, 0), (0, cells.flags.shape[-1] - spread.shape[-1])])
        return Flag.AUTOCORRELATED.bits(ended[..., None] & spread[:, None])

    flags = lax.cond(ended.any(), inspect, lambda: jnp.zeros_like(cells.flags))
    blocks = select(request.final, blocks._replace(final=new), blocks._replace(main=new))
    return blocks, cells._replace(flags=cells.flags | flags)


def _make_room(tables: jax.Array, before: jax.Array, n: jax.Array) -> jax.Array:
    """Merge each seed's spans until `n` more draws fit."""
    spans = tables.shape[-1]
    wanted = span_length(before + n, spans)

    def halve(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        tables, length = state
        pairs = tables[..., ::2] + tables[..., 1::2]
        merged = jnp.concatenate([pairs, jnp.zeros_like(pairs)], axis=-1)
        return select(length < wanted, merged, tables), 2 * length

    start: Any = select(before > 0, (tables, span_length(before, spans)), (0.0, wanted))
    return lax.while_loop(lambda state: (state[1] < wanted).any(), halve, start)[0]


def _add(old: Blocks, new: Blocks, n: jax.Array) -> Blocks:
    started, counts = old.table[0].any(), new.table[:1]
    shift, unit, squares = jnp.where(started, old.scale, new.scale * np.array([[1], [1], [0]]))
    factor, offset = new.scale[1] / unit, (new.scale[0] - shift) / unit
    sums = new.table[1:] * factor[:, None, None]
    squares += new.scale[2] * factor**2 + offset * (2 * sums.sum((1, 2)) + n * offset)
    table = old.table + jnp.concatenate([counts, sums + counts * offset[:, None, None]])
    return Blocks(table, jnp.stack([shift, unit, squares]))


def _too_spread(blocks: Blocks) -> jax.Array:
    """Whether each component's blocks vary more than its single draws allow."""
    fine, squares = blocks.table.reshape(len(blocks.table), -1), blocks.scale[2][:, None]
    coarse = fine.reshape(len(fine), -1, _COARSER).sum(-1)
    both = jnp.stack([fine, jnp.pad(coarse, [(0, 0), (0, _BLOCKS - coarse.shape[1])])])
    counts, sums = jnp.broadcast_arrays(both[:, :1], both[:, 1:])
    n, filled, uneven, total = _sum_blocks(counts, jnp.sign(counts), counts**2, sums)
    of_draws = squares - total * ratio(total, n)
    of_draws = jnp.where(of_draws > _ROUNDING * squares, of_draws, 0)
    shares = ratio((sums - counts * ratio(total, n)) ** 2, of_draws)
    spread, lumpiness = _sum_blocks(shares, shares**2)

    # Under the assumption, the spread is about chi-square over its degrees of freedom. A few
    # volatile blocks count for fewer of them, which the blocks' own kurtosis shows.
    freedom = jnp.minimum(3 * ratio(spread**2, lumpiness), filled - 1)
    variance = ratio(2 / 9, freedom)  # of the cube root (Wilson and Hilferty 1931)
    z = threshold(len(squares), tests=_TESTS)
    limit = jnp.maximum((1 - variance + z * jnp.sqrt(variance)) ** 3, _HARMLESS_RATIO)
    return ((filled >= _FEWEST) & (spread > limit * (1 - ratio(uneven, n**2)))).any((0, 2))


def _sum_blocks(*arrays: jax.Array) -> list[jax.Array]:
    return [total[..., None] for total in reduce_each(arrays, ["sum"] * len(arrays), (2,))]
