"""On a CPU, replace float32 elementary functions with formulas that can be vectorised.

XLA calls the C library for some of these functions, one number at a time, and is slow at others.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.trees import lean_tracing
from mdjax._compiler.builder import SIMPLE_EXPONENTS, Builder, Slots, rewrite, within_bodies
from mdjax._compiler.formulas import angles, logarithms
from mdjax._compiler.program import Operation, Program

FORMULAS: dict[str, Callable[..., jax.Array]] = {
    "acos": angles.acos,
    "asin": angles.asin,
    "atan": angles.atan,
    "atan2": angles.atan2,
    "cbrt": logarithms.cbrt,
    "cos": angles.cos,
    "erf_inv": logarithms.erf_inv,
    "log1p": logarithms.log1p,
    "pow": logarithms.power,
    "sin": angles.sin,
    "tan": angles.tan,
}
# From 0.11 on, JAX has fast versions of these functions.
LEFT_TO_XLA = () if jax.__version_info__ < (0, 11) else ("acos", "asin", "atan", "cos", "sin")
_FEWEST = 8  # For an array of fewer elements than this, the C library is as fast.


def vectorise_functions(program: Program) -> Program:
    return rewrite(within_bodies(program, vectorise_functions), _rule)


def _rule(builder: Builder, op: Operation) -> Slots | None:
    if op.name not in FORMULAS or op.name in LEFT_TO_XLA:
        return None
    if any(builder.avals[slot].dtype != np.float32 for slot in op.inputs):
        return None
    # An operation with an option set, such as a requested accuracy, is left to XLA.
    if any(value is not None for value in op.params.values()):
        return None
    if op.name == "pow" and builder.literals.get(op.inputs[1]) in SIMPLE_EXPONENTS:
        return None
    # The operation keeps its name, because later passes look up its cost by name.
    builder.append(op._replace(primitive=_apply, params={"name": op.name}))
    return op.outputs


def _apply(*operands: Array, name: str) -> list[Array]:
    if max(map(np.size, operands)) < _FEWEST:
        return [getattr(lax, name)(*operands)]
    return [_on_any_platform(name, *operands)]


@functools.partial(jax.jit, static_argnums=0)
def _on_any_platform(name: str, *operands: Any) -> jax.Array:
    def written_out(*operands: jax.Array) -> jax.Array:
        with lean_tracing():
            return FORMULAS[name](*operands)

    operands = tuple(jnp.asarray(x, np.float32) for x in jnp.broadcast_arrays(*operands))
    return lax.platform_dependent(*operands, cpu=written_out, default=getattr(lax, name))
