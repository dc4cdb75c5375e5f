"""Write out `jax.random.gamma` as ordinary loops, which can be vectorised over draws.

JAX keeps this sampler as one opaque operation, which a CPU runs one draw at a time. Its beta, t,
chisquare and dirichlet samplers call it too. This module applies the same method (Marsaglia and
Tsang 2000) to the same keys.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax import random as jr

from mdjax._base.threefry import is_standard
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import Operation, Program


def expand_gammas(program: Program) -> Program:
    return rewrite(within_bodies(program, expand_gammas), _rule)


def _rule(builder: Builder, op: Operation) -> Slots | None:
    if op.name != "random_gamma" or not is_standard(builder.avals[op.inputs[0]]):
        return None
    one = functools.partial(_variate, in_logs=op.params["log_space"])

    def variates(keys: jax.Array, shapes: jax.Array) -> list[jax.Array]:
        if shapes.ndim == 0:
            return [one(jr.fold_in(keys, 0), shapes)]
        children = jax.vmap(lambda key: jr.split(key, shapes.size // keys.size))(keys.ravel())
        return [jax.vmap(one)(children.ravel(), shapes.ravel()).reshape(shapes.shape)]

    return builder.emit(variates, *op.inputs) if builder.avals[op.outputs[0]].size else None


class _Attempt(NamedTuple):
    key: jax.Array  # the parent of this attempt's keys
    for_normal: jax.Array
    # The cube root of variate / d, with d as in `_variate`. If it is not positive, the normal is
    # drawn again.
    root: jax.Array
    rejected: jax.Array


def _variate(key: jax.Array, shape: jax.Array, *, in_logs: bool) -> jax.Array:
    """Return one gamma variate, or its logarithm if `in_logs` is set.

    JAX's two nested rejection loops are merged into one, which derives a key only when it is
    needed.
    """
    small, dtype = ~(shape >= 1), shape.dtype
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    slope = (1 / 3) / jnp.sqrt(d)

    def attempt(last: _Attempt) -> _Attempt:
        again = last.root <= 0
        key = lax.select(again, last.key, jr.fold_in(last.key, 0))
        for_normal = jr.fold_in(lax.select(again, last.for_normal, key), ~again)
        z = jr.normal(jr.fold_in(for_normal, 1), dtype=dtype)
        u, root, square = jr.uniform(jr.fold_in(key, 2), dtype=dtype), 1 + z * slope, z * z
        past_squeeze, cube = u >= 1 - 0.0331 * (square * square), root * root * root
        rejected = past_squeeze & (jnp.log(u) >= square / 2 + d * (1 - cube + jnp.log(cube)))
        return _Attempt(key, for_normal, root, rejected | (root <= 0))

    def boost() -> jax.Array:
        """Return the factor uniform ** (1 / shape), or its logarithm if `in_logs` is set.

        For a shape below 1, the variate is drawn with shape + 1 and multiplied by this factor.
        """
        if not in_logs:
            return (1 - jr.uniform(jr.fold_in(key, 1), dtype=dtype)) ** (1 / shape)
        drop = jr.exponential(jr.fold_in(key, 1), dtype=dtype)
        return -jnp.where(drop > 0, drop * (1 / shape), 0)

    start = _Attempt(key, key, jnp.ones((), dtype), jnp.asarray(True))
    root = lax.while_loop(lambda last: last.rejected, attempt, start).root
    cube, factor = root * root * root, lax.cond(small, boost, lambda: jnp.full_like(d, not in_logs))
    return jnp.log(d) + jnp.log(cube) + factor if in_logs else d * cube * factor
