"""Evaluate a function of the means with its gradient and an estimate of its rounding error."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

# These primitives add no rounding error.
_EXACT = frozenset(
    """
    abs broadcast_in_dim ceil clamp concatenate copy dynamic_slice dynamic_update_slice floor gather
    iota max min neg pad reduce_max reduce_min reshape rev round scatter select_n sign slice sort
    split squeeze stack stop_gradient transpose unstack
    """.split()
)

Disturb = Callable[[jax.Array], jax.Array]


def differentiate(function: Callable[[jax.Array], jax.Array], means: jax.Array) -> list[jax.Array]:
    """Return the function's value, its Jacobian, and the rounding error of each value.

    The means, and each number that is computed from them, may be off by half the spacing of floats.
    The derivative with respect to each such error says how much of it reaches the value. The error
    that is returned is about twice the most that rounding moves the value.
    """
    closed, sizes = jax.make_jaxpr(function)(means), []

    def measure(x: jax.Array) -> jax.Array:
        sizes.append(x.size)
        return x

    jax.eval_shape(lambda means: _evaluate(closed, [measure(means)], measure), means)

    def disturbed(means: jax.Array, errors: jax.Array) -> tuple[jax.Array, jax.Array]:
        parts = iter(jnp.split(errors, np.cumsum(sizes)[:-1]))

        def disturb(x: jax.Array) -> jax.Array:
            spacing = lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0)) * jnp.finfo(x.dtype).eps
            return x + spacing * next(parts).reshape(x.shape).astype(x.dtype)

        (value,) = _evaluate(closed, [disturb(means)], disturb)
        return value, value

    point = means, jnp.zeros(sum(sizes), means.dtype)
    try:
        (jacobian, shares), value = jax.jacrev(disturbed, (0, 1), has_aux=True)(*point)
    except ValueError:  # A while_loop has no reverse derivative.
        (jacobian, shares), value = jax.jacfwd(disturbed, (0, 1), has_aux=True)(*point)
    shares = jnp.where(jnp.isfinite(shares), jnp.abs(shares), 0)
    unit = jnp.maximum(shares.max(1), np.finfo(shares.dtype).tiny)  # Raw squares could overflow.
    return [value, jacobian, unit * jnp.sqrt(((shares / unit[:, None]) ** 2).sum(1))]


def _evaluate(closed: Any, inputs: Sequence[Any], disturb: Disturb) -> list[Any]:
    """Evaluate a closed jaxpr, passing each result that may be rounded through `disturb`."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        primitive, operands = eqn.primitive, [*map(read, eqn.invars)]
        is_float = [jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.outvars]
        if primitive.name == "jit":
            results = _evaluate(eqn.params["jaxpr"], operands, disturb)
        else:
            if primitive.name == "div" and all(is_float):
                result = _quotient(*map(jnp.asarray, operands))
            elif primitive.name == "integer_pow" and eqn.params["y"] < 0:
                result = _inverse_power(eqn.params["y"], *operands)
            else:
                result = primitive.bind(*operands, **primitive.get_bind_params(eqn.params))
            results = list(result) if primitive.multiple_results else [result]
            if primitive.name not in _EXACT:
                results = [disturb(x) if f else x for x, f in zip(results, is_float, strict=True)]
        values.update(zip(eqn.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


# JAX's own derivatives of a quotient and of a negative power square the denominator, which
# overflows or underflows much sooner than the value does. These versions avoid the square.
@jax.custom_jvp
def _quotient(above: jax.Array, below: jax.Array) -> jax.Array:
    return lax.div(above, below)


@_quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, below = _quotient(*primals), primals[1]
    return value, tangents[0] / below - (tangents[1] / below) * value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse_power(exponent: int, x: jax.Array) -> jax.Array:
    return lax.integer_pow(x, exponent)


@_inverse_power.defjvp
def _inverse_power_jvp(exponent: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = _inverse_power(exponent, *primals)
    return value, exponent * (tangents[0] / primals[0]) * value
