"""Estimate roughly what one draw costs, from the shapes in its program."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend import core

from mdjax._compiler.program import Aval, Operation, Program, avals_of, walk

# Samplers that appear as a single primitive, whose inner loops the analyses cannot see.
OPAQUE_SAMPLERS = ("random_binomial", "random_gamma", "random_poisson")
# The time that each operation takes per element of its result, in units of a vectorised addition.
COSTS = {"hash": 100, "erf_inv": 60, "sort": 500} | dict.fromkeys(
    """
    acos asin atan atan2 cbrt cos erf erfc exp exp2 expm1 gather log log1p logistic pow scatter sin
    tan tanh
    """.split(),
    24,
)
COSTS |= dict.fromkeys(OPAQUE_SAMPLERS, 20_000)
FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve")
# The iterations assumed for a while loop, and for a while loop that contains another.
_TURNS, _OUTER_TURNS = 32, 4


class Cost(NamedTuple):
    time: int  # Time, in the units of COSTS.
    memory: int  # Elements of all the intermediate values together.
    widest: int  # Elements of the largest intermediate value.
    callbacks: int  # Calls back to Python.


def cost_of(program: Program, operations: Iterable[Operation]) -> Cost:
    def avals(slots: Iterable[int]) -> list[Aval]:
        return [program.avals[slot] for slot in slots]

    return _total(
        _cost(op.name, op.params, avals(op.inputs), avals(op.outputs)) for op in operations
    )


def _cost(name: str, params: dict[str, Any], inputs: list[Aval], outputs: list[Aval]) -> Cost:
    nested = [cost_of(body, body.operations) for body in params.get("bodies", ())]
    nested += [
        _cost(eqn.primitive.name, eqn.params, avals_of(eqn.invars), avals_of(eqn.outvars))
        for jaxpr in core.jaxprs_in_params(params)
        for eqn in jaxpr.eqns
    ]
    inner = _total(nested)
    turns = params.get("length", 1) if name == "scan" else 1
    if name == "while":
        inside = (x for body in params.get("bodies", ()) for x, _ in walk(body.operations))
        turns = _OUTER_TURNS if "while" in inside else _TURNS
    sizes = [math.prod(getattr(aval, "shape", ())) for aval in outputs]
    widest, each = max(sizes, default=0), COSTS.get(name, 1)
    if name == "dot_general":
        each = math.prod(inputs[0].shape[axis] for axis in params["dimension_numbers"][0][0])
    elif name == "conv_general_dilated":
        kernel = inputs[1].shape
        each = math.prod(kernel) // max(kernel[params["dimension_numbers"].rhs_spec[0]], 1)
    elif name in FACTORISATIONS:
        each = inputs[0].shape[-1]
    time = turns * inner.time + each * widest
    # A callback in a branch is not counted, since it usually only reports an error, as in equinox.
    callbacks = turns * inner.callbacks * (name not in ("switch", "cond")) + name.endswith(
        "callback"
    )
    return Cost(time, inner.memory + sum(sizes), max(inner.widest, widest), callbacks)


def _total(costs: Iterable[Cost]) -> Cost:
    time, memory, widest, callbacks = zip(Cost(0, 0, 0, 0), *costs, strict=True)
    return Cost(sum(time), sum(memory), max(widest), sum(callbacks))
