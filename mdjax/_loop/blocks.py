"""Detect dependence between draws, at any lag, from the sums of long blocks of successive draws.

If the draws share one conditional mean, the sum of b of them has b times the variance of one,
however their volatility clusters. Block sums that vary more than that show dependence.

The main path and the final batch each keep 128 blocks. The chains are divided into groups, and a
block is one span of time in one group. When the draws outgrow the spans, neighbouring spans merge
in pairs.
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
_COARSER = 8  # A second test joins this many blocks into one, to detect slower dependence.
_FEWEST = 8  # A test needs at least this many blocks with draws in them.
_HARMLESS_RATIO = 1.25  # A smaller variance ratio is ignored. This one cuts 95% coverage to 92%.
# Two block lengths on each of the main path and the final batch make four one-sided tests, which
# raise as many false alarms as two two-sided tests.
_TESTS = 2
_ROUNDING = 1e-4  # A variance below this share of the sum of squares may be rounding error.


def block_shape(chains: int, components: int) -> tuple[int, int, int]:
    """Return the shape of `Blocks.table`: a count and a sum per component, by group and span."""
    groups = min(1 << (chains.bit_length() - 1), _MOST_GROUPS)
    return 1 + components, groups, _BLOCKS // groups


def span_length(draws: Array, spans: int) -> Array:
    """Return the smallest power of two for which `spans` spans of that length hold `draws`."""
    return round_up(array_module(draws).maximum(draws / spans, 1))


@lenient_promotion()
@lean_tracing()
def check(
    blocks: SeedBlocks, cells: Cells, request: Request, drawn: Blocks, verdict: Verdict
) -> tuple[SeedBlocks, Cells]:
    """Add each seed's new draws to its blocks, and test the blocks when a cell needs it.

    A cell is tested when its main path or its final batch ends. It gets the flag `AUTOCORRELATED`
    if the blocks show dependence.
    """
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
    """Merge each seed's spans in pairs until `n` more draws fit."""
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
    """Add the blocks of `n` new draws, after converting them to the old blocks' shift and unit."""
    started, counts = old.table[0].any(), new.table[:1]
    shift, unit, squares = jnp.where(started, old.scale, new.scale * np.array([[1], [1], [0]]))
    factor, offset = new.scale[1] / unit, (new.scale[0] - shift) / unit
    sums = new.table[1:] * factor[:, None, None]
    squares += new.scale[2] * factor**2 + offset * (2 * sums.sum((1, 2)) + n * offset)
    table = old.table + jnp.concatenate([counts, sums + counts * offset[:, None, None]])
    return Blocks(table, jnp.stack([shift, unit, squares]))


def _too_spread(blocks: Blocks) -> jax.Array:
    """Return whether each component's block sums vary more than uncorrelated draws would allow."""
    fine, squares = blocks.table.reshape(len(blocks.table), -1), blocks.scale[2][:, None]
    coarse = fine.reshape(len(fine), -1, _COARSER).sum(-1)
    both = jnp.stack([fine, jnp.pad(coarse, [(0, 0), (0, _BLOCKS - coarse.shape[1])])])
    counts, sums = jnp.broadcast_arrays(both[:, :1], both[:, 1:])
    n, filled, uneven, total = _sum_blocks(counts, jnp.sign(counts), counts**2, sums)
    of_draws = squares - total * ratio(total, n)
    of_draws = jnp.where(of_draws > _ROUNDING * squares, of_draws, 0)
    shares = ratio((sums - counts * ratio(total, n)) ** 2, of_draws)
    spread, lumpiness = _sum_blocks(shares, shares**2)

    # Without dependence, the spread is roughly a chi-square variable divided by its degrees of
    # freedom. If a few volatile blocks dominate, there are in effect fewer degrees of freedom, and
    # the kurtosis of the blocks says how many.
    freedom = jnp.minimum(3 * ratio(spread**2, lumpiness), filled - 1)
    variance = ratio(2 / 9, freedom)  # of the spread's cube root (Wilson and Hilferty 1931)
    z = threshold(len(squares), tests=_TESTS)
    limit = jnp.maximum((1 - variance + z * jnp.sqrt(variance)) ** 3, _HARMLESS_RATIO)
    return ((filled >= _FEWEST) & (spread > limit * (1 - ratio(uneven, n**2)))).any((0, 2))


def _sum_blocks(*arrays: jax.Array) -> list[jax.Array]:
    return [total[..., None] for total in reduce_each(arrays, ["sum"] * len(arrays), (2,))]
