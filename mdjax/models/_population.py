"""Sampling the rows of a finite set without replacement, in an order that is never stored."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, PyTree, UInt32
from mdjax._base.threefry import hash_words
from mdjax._model import Model, PopulationModel, require_function

_ROUNDS = 8
_LEAST_SIDE = 16  # A smaller Feistel square would need more rounds to shuffle evenly.
_MOST_ROWS = 2**31 - 1


class PopulationState(NamedTuple):
    drawn: UInt32[Array, ""]
    order: UInt32[Array, "2"]  # The key that determines the order of the rows.


def population(score: Callable[[Any], Any], data: PyTree) -> Model:
    """Estimate the mean of `score(row)` over the rows of `data`, drawn without replacement.

    This model needs `rules.sequential()`, whose interval narrows as the rows are used up. Once
    every row has been drawn, the answer is exact. The interval is for the mean over these rows, and
    not for the mean of a distribution that they were sampled from.

    Args:
        score: maps one row to a draw.
        data: an array or a tree of arrays, such as a dict or a tuple, with the rows on the first
            axis of each.

    Examples:
        >>> model = mdjax.models.population(lambda x: x % 4 == 0, np.arange(100))
        >>> result = mdjax.estimate(model, mdjax.rules.sequential(), jax.random.key(0), eps=1e-3)
        >>> print(f"{result.mean:.4f}", result.half_width, result.n_samples)
        0.2500 0.0 100
    """
    require_function(score, "score")
    size = _count_rows(data)

    def step(key: jax.Array, state: PopulationState) -> tuple[Any, PopulationState]:
        # The last chunk of draws may run past the end of the rows. Those draws are not used.
        row = shuffled(jnp.minimum(state.drawn, np.uint32(size - 1)), size, state.order)
        draw = score(jax.tree.map(lambda x: jnp.asarray(x)[row], data))
        return draw, state._replace(drawn=state.drawn + np.uint32(1))

    def start(key: jax.Array, state: PopulationState) -> PopulationState:
        return state._replace(order=jax.random.bits(key, (2,), np.uint32))

    init = PopulationState(np.uint32(0), np.zeros(2, np.uint32))
    return PopulationModel(step, init, start=start, draws="law", size=size)


def shuffled(position: jax.Array, size: int, order: jax.Array) -> jax.Array:
    """Return the row at this position of a pseudo-random order of `size` rows.

    A Feistel network permutes the numbers below side**2, where that square is at least `size`. It
    is applied again until the result is below `size` (Black and Rogaway 2002).
    """
    side = np.uint32(max(math.isqrt(size - 1) + 1, _LEAST_SIDE))

    def shuffle(cell: jax.Array) -> jax.Array:
        left, right = lax.div(cell, side), lax.rem(cell, side)
        for number in range(_ROUNDS):
            noise, _ = hash_words(order[0], order[1], np.uint32(number), right)
            left, right = right, lax.rem(left + lax.rem(noise, side), side)
        return left * side + right

    def is_outside(walk: tuple[jax.Array, jax.Array]) -> jax.Array:
        return walk[0] | (walk[1] >= np.uint32(size))

    walk: Any = np.True_, position
    return lax.while_loop(is_outside, lambda walk: (jnp.bool_(False), shuffle(walk[1])), walk)[1]


def _count_rows(data: PyTree) -> int:
    leaves = jax.tree.leaves(data)
    is_array = [isinstance(x, np.ndarray | jax.Array) and x.ndim > 0 for x in leaves]
    if not leaves or not all(is_array) or any(x.dtype.kind in "OSU" for x in leaves):
        raise TypeError(
            "data must be an array of numbers or a tree of such arrays, with the rows on the first "
            "axis. Convert a list or a data frame's columns with numpy.asarray. For text or other "
            "objects, use mdjax.AskTell(rule, population=len(data))."
        )
    lengths = sorted({len(x) for x in leaves})
    if len(lengths) > 1 or not 0 < lengths[0] <= _MOST_ROWS:
        raise ValueError(
            f"All arrays in data must have the same number of rows, from 1 to {_MOST_ROWS:,}; "
            f"got {' and '.join(f'{n:,}' for n in lengths)}."
        )
    return lengths[0]
