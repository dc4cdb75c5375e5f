"""Stratified sampling on the unit cube, with an allocation learned while sampling."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.checks import require_integer
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype
from mdjax._model import Model, require_function
from mdjax.models._common import in_units, open_uniform, scalar

# This share of the draws is spread evenly over the strata, so that no weight is much above 8.
_EVEN_SHARE = 1 / 8
_MAX_STRATA = 1024  # The work of a draw grows with the number of strata.
# Probabilities are rounded to multiples of 1 / _GRID, which a float32 uniform gives exactly.
_GRID = 2.0**22


class StratifiedState(NamedTuple):
    allocation: Float[Array, " strata"]
    means: Float[Array, " strata"]
    counts: Float[Array, " strata"]  # The number of draws behind each mean.
    # A typical residual, by which residuals are divided so that their squares stay in range. It is
    # 0 until one has been seen.
    unit: Float[Array, ""]
    # This field and the next two are sums over the current batch.
    new_counts: Float[Array, " strata"]
    residuals: Float[Array, " strata"]
    magnitude: Float[Array, ""]
    # The sums of squared residuals about each stratum's own mean, scaled by `unit`.
    squares: Float[Array, " strata"]
    square_counts: Float[Array, " strata"]


def stratified(
    psi: Callable[[jax.Array], Any], dim: int, *, strata: int | Sequence[int] = 32
) -> Model:
    """Integrate `psi` over (0, 1)**dim by stratified sampling, with a learned allocation.

    Each draw picks stratum j out of K with probability q[j], and then a uniform point U inside it.
    It calls `psi` once, and its value is mean(c) + (psi(U) - c[j]) / (K q[j]). c holds the running
    means of the strata, which removes the variance between them, and q follows their standard
    deviations. They are `result.state.means` and `result.state.allocation`, flattened in C order.

    Args:
        psi: maps an array of shape `(dim,)` to a scalar.
        dim: the dimension.
        strata: the number of equal slices of the first coordinate, or one number for each of the
            leading coordinates. Put first the coordinates that matter most.

    Examples:
        >>> model = mdjax.models.stratified(lambda u: jnp.exp(u[0]), 1)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=1e-3)
        >>> print(f"{result.mean:.1f}")
        1.7
    """
    require_function(psi, "psi")
    dim = require_integer(dim, "dim", at_least=1)
    slices = _read_strata(strata, dim)
    size = math.prod(slices)
    sides = np.array(slices + [1] * (dim - len(slices)))
    corners = np.indices(slices).reshape(len(slices), size).T

    def step(key: jax.Array, state: StratifiedState) -> tuple[jax.Array, StratifiedState]:
        dtype = state.means.dtype
        random = open_uniform(key, (dim + 1,))
        j = (random[0] > jnp.cumsum(state.allocation)[:-1]).sum(dtype=np.int32)
        corner = jnp.pad(jnp.asarray(corners, dtype)[j], (0, dim - len(slices)))
        # The last slice's points can round up to 1.
        u = jnp.minimum((corner + random[1:]) / sides.astype(dtype), 1 - jnp.finfo(dtype).epsneg)

        residual = scalar(psi(u), "psi") - state.means[j]
        draw = _average(state.means) + residual / (size * state.allocation[j])

        here = (jnp.arange(size, dtype=np.int32) == j).astype(dtype)
        measured = jnp.where((state.counts > 0) & (state.unit > 0), here, 0)
        return draw, state._replace(
            new_counts=state.new_counts + here,
            residuals=state.residuals + here * residual,
            magnitude=state.magnitude + jnp.abs(residual),
            squares=state.squares + measured * in_units(residual, state.unit) ** 2,
            square_counts=state.square_counts + measured,
        )

    zeros = np.zeros(size, float_dtype())
    even = np.diff(np.round(np.linspace(0, _GRID, size + 1))).astype(zeros.dtype) / _GRID
    init = StratifiedState(even, zeros, zeros, zeros[0], zeros, zeros, zeros[0], zeros, zeros)
    return Model(step, init, adapt=_adapt, draws="mean")


def _adapt(state: StratifiedState) -> StratifiedState:
    counts = state.counts + state.new_counts
    means = state.means + ratio(state.residuals, counts)
    overall = (means * counts / counts.sum()).sum()
    typical = state.magnitude / state.new_counts.sum()

    # Each stratum starts with one imagined draw of the average variance, so that a stratum which
    # has looked constant so far loses its share of the draws only gradually.
    pooled = ratio(state.squares, state.square_counts).mean()
    stds = jnp.sqrt((state.squares + pooled) / (state.square_counts + 1))
    neyman = jnp.where(pooled > 0, ratio(stds, stds.sum()), 1 / stds.size)
    edges = jnp.cumsum(_EVEN_SHARE / stds.size + (1 - _EVEN_SHARE) * neyman)
    return state._replace(
        allocation=jnp.diff(jnp.round(edges / edges[-1] * _GRID), prepend=0.0) / _GRID,
        means=jnp.where(counts > 0, means, overall),
        counts=counts,
        unit=jnp.where(state.unit > 0, state.unit, typical),
        new_counts=jnp.zeros_like(counts),
        residuals=jnp.zeros_like(counts),
        magnitude=jnp.zeros_like(typical),
    )


def _average(values: jax.Array) -> jax.Array:
    """Return the mean with only one rounding at the scale of the values.

    Any error here would enter every draw as a bias.
    """
    return values[0] + (values - values[0]).mean()


def _read_strata(strata: Any, dim: int) -> list[int]:
    given = list(strata) if np.ndim(strata) == 1 else [strata]
    slices = [require_integer(count, "strata", at_least=1) for count in given]
    if not 1 <= len(slices) <= dim:
        raise ValueError(
            f"strata must list between 1 and dim = {dim} numbers of slices; got {strata!r}."
        )
    if math.prod(slices) > _MAX_STRATA:
        raise ValueError(
            f"strata={strata!r} makes {math.prod(slices):,} strata, but the limit is "
            f"{_MAX_STRATA:,}. Slice fewer coordinates, or more coarsely."
        )
    return slices
