"""Write out `jax.random.poisson` as ordinary loops, which can be vectorised over draws.

JAX 0.12 keeps this sampler as one opaque operation. This module applies the same two methods to the
same keys: Knuth's for a rate below 10, and Hörmann's (1993) transformed rejection otherwise.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr

from mdjax._base.threefry import is_standard
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import Operation, Program

_LARGE_RATE = 10
_Triple = tuple[jax.Array, jax.Array, jax.Array]


def expand_poissons(program: Program) -> Program:
    return rewrite(within_bodies(program, expand_poissons), _rule)


def _rule(builder: Builder, op: Operation) -> Slots | None:
    if op.name != "random_poisson" or not is_standard(builder.avals[op.inputs[0]]):
        return None
    result, counts = builder.avals[op.outputs[0]], _counts
    # For a result type narrower than 32 bits, JAX ends its loops early, which ours do not.
    if not result.size or result.dtype.itemsize < 4:
        return None
    for _ in builder.avals[op.inputs[0]].shape:
        counts = jax.vmap(counts)
    return builder.emit(lambda key, rates: [counts(key, rates).astype(result.dtype)], *op.inputs)


def _counts(key: jax.Array, rates: jax.Array) -> jax.Array:
    is_large = (rates >= _LARGE_RATE) & (rates < np.inf)
    small = _by_arrivals(key, jnp.where(rates < _LARGE_RATE, rates, 0))
    large = _by_rejection(key, jnp.where(is_large, rates, 1e5))
    return jnp.where(rates == 0, 0, jnp.where(is_large, large, small))


def _by_arrivals(key: jax.Array, rates: jax.Array) -> jax.Array:
    """Count the arrivals of a Poisson process of rate 1 that come before the time `rates`."""

    def wait(carry: _Triple) -> _Triple:
        key, time, count = carry
        gap = -jnp.log(jr.uniform(jr.fold_in(key, 1), rates.shape, rates.dtype))
        return jr.fold_in(key, 0), time + gap, jnp.where(time < rates, count + 1, count)

    start = key, jnp.zeros_like(rates), jnp.full_like(rates, -1)
    return lax.while_loop(lambda carry: (carry[1] < rates).any(), wait, start)[2]


def _by_rejection(key: jax.Array, rates: jax.Array) -> jax.Array:
    """Propose counts until one is accepted for each rate. The letters follow Hörmann's paper."""
    b = 0.931 + 2.53 * jnp.sqrt(rates)
    a = 0.02483 * b - 0.059

    def propose(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, counts = carry
        u, v = (jr.uniform(jr.fold_in(key, i), rates.shape, rates.dtype) for i in (1, 2))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + rates + 0.43)
        is_in_squeeze = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        height = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b))
        is_under = height <= -rates + k * jnp.log(rates) - lax.lgamma(k + 1)
        accepts = is_in_squeeze | (is_under & ((edge >= 0.013) | (v <= edge)))
        return jr.fold_in(key, 0), jnp.where(accepts & (counts < 0), k, counts)

    start = key, jnp.full_like(rates, -1)
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), propose, start)[1]
