"""Open up `jax.random.gamma`, which beta, t, chisquare and dirichlet call too.

It is one opaque operation that a CPU runs a draw at a time. This is the same method (Marsaglia
and Tsang 2000) on the same keys, as ordinary loops that the later passes can vectorise.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax import random as jr

from mdjax._base.threefry import is_standard
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import Operation, Program

_Triple = tuple[jax.Array, jax.Array, jax.Array]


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


def _variate(key: jax.Array, shape: jax.Array, *, in_logs: bool) -> jax.Array:
    small, dtype = ~(shape >= 1), shape.dtype
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    slope = (1 / 3) / jnp.sqrt(d)

    def propose(state: _Triple) -> _Triple:
        key, use = jr.split(state[0])
        z = jr.normal(use, dtype=dtype)
        return key, z, 1 + z * slope

    def attempt(state: _Triple) -> _Triple:
        key, for_normal, for_uniform = jr.split(state[0], 3)
        nothing = jnp.zeros_like(d)
        _, z, root = lax.while_loop(lambda s: s[2] <= 0, propose, (for_normal, nothing, nothing))
        u, square, cube = jr.uniform(for_uniform, dtype=dtype), z * z, root * root * root
        past_squeeze = u >= 1 - 0.0331 * (square * square)
        rejected = past_squeeze & (jnp.log(u) >= square / 2 + d * (1 - cube + jnp.log(cube)))
        return key, cube, rejected

    key, for_boost = jr.split(key)
    start = (key, jnp.ones_like(d), jnp.asarray(True))
    cube = lax.while_loop(lambda state: state[2], attempt, start)[1]
    # A shape below 1 is raised by 1, and the variate scaled by a uniform to the power 1 / shape.
    if in_logs:
        drop = jr.exponential(for_boost, dtype=dtype)
        return jnp.log(d) + jnp.log(cube) - jnp.where(small & (drop > 0), drop * (1 / shape), 0)
    return d * cube * jnp.where(small, (1 - jr.uniform(for_boost, dtype=dtype)) ** (1 / shape), 1)
