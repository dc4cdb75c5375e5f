"""Sums of long blocks of draws, whose spread shows dependence at any lag.

If the draws share one conditional mean, a block of b of them has b times the variance of one,
however their volatility clusters. A run keeps 128 blocks: spans of time, for each group of
chains. When it outgrows them, neighbouring spans merge in pairs.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base import diagnostics
from mdjax._base.moments import Moments, ratio
from mdjax._base.trees import array_module, float_dtype
from mdjax._engine.tally import Frame

_BLOCKS = 128
_MOST_GROUPS = 16
_COARSER = 8  # spans that join for a second test, which sees what is slower still
_FEWEST = 8  # blocks worth a test
_HARMLESS_RATIO = 1.25  # turns 95% coverage into 92%
_TESTS = 2  # two-sided ones, as many as two lengths of block on two passes make one-sided
_ROUNDING = 1e-4  # of the sum of squares; a variance below this share is not known
_FEW_COMPONENTS = 16


def block_shape(chains: int, components: int, *, in_sequence: bool) -> tuple[int, int, int]:
    """Spans, groups of chains, and a count followed by a sum for each component.

    Independent draws leave their blocks empty. They have them where that is cheap, so that all
    small models share the rule's compiled code.
    """
    groups = min(1 << (chains.bit_length() - 1), _MOST_GROUPS)
    spans = _BLOCKS // groups if in_sequence or components <= _FEW_COMPONENTS else 0
    return spans, groups, 1 + components


def span_length(draws: Any, spans: int) -> Any:
    """The power of two at which this many spans just hold this many draws."""
    xp = array_module(draws)
    fraction, exponent = xp.frexp(xp.maximum(draws / max(spans, 1), 1))
    return xp.ldexp(xp.ones_like(fraction), exponent - (fraction == 0.5))


class Blocks(NamedTuple):
    table: Any  # shaped as `block_shape` says
    scale: Any  # (3, components): a shift and a unit for the sums, and the sum of all squares

    @staticmethod
    def empty(shape: tuple[int, int, int]) -> Blocks:
        return Blocks(np.zeros(shape, float_dtype()), np.ones((3, shape[-1] - 1), float_dtype()))

    def plus(
        self,
        table: jax.Array,
        frame: Frame,
        moments: Moments,
        *,
        before: jax.Array,
        after: jax.Array,
    ) -> Blocks:
        """With a stretch, which took the count of draws from `before` to `after`."""
        spans = len(table)
        if not spans:
            return self
        old = jnp.where(before > 0, self.table, 0)
        merging = span_length(before, spans) / span_length(after, spans)
        old = jnp.zeros_like(old).at[(np.arange(spans) * merging).astype(np.int32)].add(old)
        first = jnp.stack([frame.shift, frame.unit, jnp.zeros_like(frame.unit)])
        shift, unit, squares = jnp.where(old[..., 0].any(), self.scale, first)
        counts, n = table[..., :1], table[..., 0].sum()
        sums = table[..., 1:] * (frame.unit / unit) + counts * ((frame.shift - shift) / unit)
        more = (n - 1) * (moments.std / unit) ** 2 + n * ((moments.mean - shift) / unit) ** 2
        scale = jnp.stack([shift, unit, squares + jnp.where(n > 0, more, 0)])
        return Blocks(old + jnp.concatenate([counts, sums], -1), scale)

    def too_spread(self) -> jax.Array:
        """Whether each component's blocks vary more than its single draws allow."""
        spans, groups, columns = self.table.shape
        if not spans:
            return jnp.zeros(columns - 1, bool)
        coarse = self.table.reshape(-1, _COARSER, groups, columns).sum(1)
        coarse = jnp.pad(coarse, [(0, spans - len(coarse)), (0, 0), (0, 0)])
        both = jnp.stack([self.table, coarse]).reshape(2, spans * groups, columns)
        counts, sums = both[..., :1], both[..., 1:]
        n, blocks = counts.sum(1), (counts > 0).sum(1)
        mean = ratio(sums.sum(1), n)
        of_draws = jnp.maximum(self.scale[2] - n * mean**2, 0)
        of_draws = jnp.where(of_draws > _ROUNDING * self.scale[2], of_draws, 0)
        squares = ratio((sums - counts * mean[:, None]) ** 2, of_draws[:, None])

        # Under the assumption, `spread` is about chi-square over its degrees of freedom. A few
        # volatile blocks count for fewer of them, which the blocks' own kurtosis shows.
        spread = ratio(squares.sum(1), 1 - ratio((counts**2).sum(1), n**2))
        freedom = jnp.minimum(3 * ratio(squares.sum(1) ** 2, (squares**2).sum(1)), blocks - 1)
        variance = ratio(2 / 9, freedom)  # of the cube root (Wilson and Hilferty 1931)
        threshold = diagnostics.threshold(columns - 1, tests=_TESTS)
        limit = jnp.maximum((1 - variance + threshold * jnp.sqrt(variance)) ** 3, _HARMLESS_RATIO)
        return ((blocks >= _FEWEST) & (spread > limit)).any(0)
