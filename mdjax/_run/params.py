"""Run several points of a sweep as rows of one tile, if their models have the same code.

A point is one value of the sweep's `params`, and a tile is a group of seeds that advance together.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Int, PyTree
from mdjax._base.trees import FROM_0
from mdjax._run.arrangement import is_small


class Stacked(NamedTuple):
    """The parameters of several points. A leaf is in `own` or `common`, and None in the other."""

    own: PyTree  # the small arrays, with one row for each point that the tile has room for
    common: PyTree  # the large arrays, which all the points share
    points: Int[Array, ""]  # the number of rows that are real points and not padding

    @staticmethod
    def of(parameters: list[PyTree], room: int) -> Stacked:
        padded = parameters + parameters[-1:] * (room - len(parameters))
        own = jax.tree.map(lambda *x: np.array(x) if is_small(x[0]) else None, *padded)
        common = jax.tree.map(lambda x: None if is_small(x) else x, parameters[0])
        return Stacked(own, common, np.int32(len(parameters)))


def at_each_point(
    step: Callable[..., Any], static: tuple[Any, ...], room: int, stacked: Stacked, *rows: PyTree
) -> PyTree:
    """Run `step(*static, parameters, *rows)` for each point in turn, and join the results.

    The points are looped over, and not vectorised, so that none idles while another draws.
    """

    by_point = jax.tree.map(lambda x: x.reshape(room, len(x) // room, *x.shape[1:]), rows)

    @jax.jit  # The jit lets `eval_shape` and the loop share one trace.
    def at(point: jax.Array) -> PyTree:
        own, its_rows = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, point, keepdims=False, **FROM_0),
            (stacked.own, by_point),
        )
        parameters = jax.tree.map(
            lambda a, b: b if a is None else a, own, stacked.common, is_leaf=lambda x: x is None
        )
        return step(*static, parameters, *its_rows)

    def write(point: jax.Array, results: PyTree) -> PyTree:
        update = functools.partial(lax.dynamic_update_index_in_dim, index=point, axis=0, **FROM_0)
        return jax.tree.map(update, results, at(point))

    types = at.eval_shape(stacked.points)
    zeros = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), types)
    results = lax.fori_loop(np.int32(0), stacked.points, write, zeros)
    return jax.tree.map(lambda x: x.reshape(room * x.shape[1], *x.shape[2:]), results)
