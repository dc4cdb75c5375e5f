"""Lepage's VEGAS: importance sampling through a map of each axis, refined between batches.

A draw is f J, the integrand at a mapped point times the Jacobian J of the map.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.checks import require_integer
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype, select
from mdjax._model import MappedModel, Model, require_function
from mdjax.models._common import in_units, inside_unit_interval, real

_BIN_BITS = 7
_BINS = 2**_BIN_BITS
_FEWEST_DRAWS = 4 * _BINS  # The map is refined only after this many new draws.
_DAMPING = 0.5
# This floor on a bin's share of the mean square makes the sampling thin out gradually where f was
# 0, and never stop there.
_LEAST_SHARE = 1e-30
# This factor allows for a singularity at 1. For (1 - u)**-a, the part of the integral beyond the
# last float is a / (1 - a) times the part on that float, or 9 times at a = 0.9.
_BEYOND = 12.0


class Sums(NamedTuple):
    """Sums over the draws since the map was last refined."""

    size: Float[Array, ""]  # The sum of |f J|.
    # For each bin, the sum of (f J / unit)² and the number of draws.
    table: Float[Array, "dim bins 2"]


class VegasState(NamedTuple):
    edges: Float[Array, "dim bins+1"]
    # A typical |f J|, which keeps the squares in range. 0 until one is seen.
    unit: Float[Array, ""]
    sums: Sums
    # The share of the integral that may be lost between adjacent floats.
    rounding: Float[Array, ""]


def vegas(f: Callable[[jax.Array], Any], dim: int) -> Model:
    """Integrate `f` over the unit cube, sampling each coordinate where it matters most.

    Each axis has 128 bins of equal probability, whose edges are `result.state.edges`. The edges
    depend only on earlier batches, so every draw has the integral as its conditional mean, and
    `rules.planned()` gives an unbiased estimate.

    The method suits one peak, or ridges along the axes. It can lose a second peak, or a peak that
    its first draws never touch. If too much of the integral lies between adjacent floats, as at a
    singularity where a coordinate is 1, the run ends in `Status.UNRESOLVABLE`.

    Args:
        f: maps an array of shape `(dim,)` to a draw. If the draw has several components, the bins
            adapt to the sum of their absolute values.
        dim: the dimension.

    Examples:
        >>> model = mdjax.models.vegas(lambda u: jnp.prod(10 * u**9), 2)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), rtol=0.01)
        >>> round(float(result.mean), 1)
        1.0
    """
    require_function(f, "f")
    dim = require_integer(dim, "dim", at_least=1)

    def step(key: jax.Array, state: VegasState) -> tuple[Any, VegasState]:
        bits = jax.random.bits(key, (dim,), np.uint32)
        bins, axes = (bits % np.uint32(_BINS)).astype(np.int32), np.arange(dim)
        left, width = state.edges[axes, bins], jnp.diff(state.edges)[axes, bins]
        # The bits that chose the bin are overwritten, since a float64 would otherwise reuse them
        # for the position within the bin.
        inside = inside_unit_interval(bits & ~np.uint32(_BINS - 1) | np.uint32(_BINS // 2))
        limits = np.finfo(width.dtype)
        point = jnp.clip(left + inside * width, limits.tiny, 1 - limits.epsneg)
        jacobian = jnp.prod(_BINS * width)
        draw = jax.tree.map(lambda x: real(x, "f") * jacobian, f(point))

        size = sum(jnp.abs(x).sum() for x in jax.tree.leaves(draw))
        square = in_units(jnp.asarray(size), state.unit) ** 2
        table = state.sums.table.at[axes, bins].add(
            jnp.stack([square, jnp.ones_like(square)])[None]
        )
        return draw, state._replace(sums=Sums(state.sums.size + size, table))

    def adapt(state: VegasState) -> VegasState:
        sums, (squares, counts) = state.sums, jnp.unstack(state.sums.table, axis=-1)
        draws, refined = counts[0].sum(), jax.vmap(_refine)(state.edges, squares, counts)
        edges = jnp.where((squares > 0).any(), refined, state.edges)
        unit, blank = ratio(sums.size, draws), jax.tree.map(jnp.zeros_like, sums)
        masses = jnp.sqrt(ratio(squares, counts)) * ratio(state.unit, unit) / _BINS
        following = VegasState(edges, unit, blank, _hidden_share(state.edges, masses))
        return select((draws >= _FEWEST_DRAWS) | (state.unit == 0), following, state)

    zero, table = np.zeros((), float_dtype()), np.zeros((dim, _BINS, 2), float_dtype())
    edges = np.tile(np.linspace(0, 1, _BINS + 1, dtype=float_dtype()), (dim, 1))
    init = VegasState(edges, zero, Sums(zero, table), zero)
    return MappedModel(step, init, adapt=adapt, draws="mean")


def _hidden_share(edges: jax.Array, masses: jax.Array) -> jax.Array:
    """Estimate the share of the integral that rounding the points to floats may lose.

    `masses` is each bin's share of the integral. The estimate adds up, over the axes, the largest
    share that rests on a single float. It discounts all bins but the last, because the errors on
    the two sides of an interior float cancel until its bin is about one float wide.
    """
    right = edges[:, 1:]
    spacing = right * np.finfo(edges.dtype).epsneg
    one_float = ratio(spacing, jnp.maximum(jnp.diff(edges), spacing))
    return _BEYOND * (masses * jnp.where(right < 1, one_float**2, one_float)).max(1).sum()


def _refine(edges: jax.Array, squares: jax.Array, counts: jax.Array) -> jax.Array:
    """Return the edges of one axis, moved toward equal shares of the mean square."""

    def smooth(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, 1, mode="edge")
        return padded[:-2] + 6 * x + padded[2:]

    seen = smooth(counts) > 0
    means = jnp.where(seen, ratio(smooth(squares), smooth(counts)), squares.sum() / counts.sum())
    shares = jnp.clip(ratio(means, means.sum()), _LEAST_SHARE, 0.99)
    weights = ((shares - 1) / jnp.log(shares)) ** _DAMPING
    reached = jnp.concatenate([jnp.zeros_like(edges[:1]), jnp.cumsum(weights)])
    wanted = reached[-1] * np.linspace(0, 1, _BINS + 1, dtype=edges.dtype)
    moved = jnp.interp(wanted, reached, edges).at[0].set(0).at[-1].set(1)
    return jax.lax.cummax(moved)  # Rounding must not make a width negative.
