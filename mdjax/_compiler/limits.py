"""Recognise the operations that the compiler must leave as written, or treat with care.

A hazard is an operation that might not end, or might raise, on values that were never meant for it.
Vectorised code can give it such values, for example by running both sides of a branch. The hazards
are while loops, callbacks and functions that are run as written.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from mdjax._compiler.program import Aval, Operation, walk
from mdjax._compiler.signatures import is_partitionable

# A pass reimplements each of these primitives, and handles only the parameters listed here.
_PARAMETERS = {
    "broadcast_in_dim": "broadcast_dimensions shape",
    "cond": "branches branches_platforms",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "random_bits": "bit_width shape",
    "random_clone": "",
    "random_fold_in": "",
    "random_gamma": "log_space",
    "random_poisson": "dtype",
    "random_split": "shape",
    "reshape": "dimensions new_sizes",
    "scan": "_split_transpose ft_in ft_out jaxpr length linear num_carry num_consts reverse unroll",
    "slice": "limit_indices start_indices strides",
    "squeeze": "dimensions",
    "transpose": "permutation",
    "unstack": "axis",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_PARAMETERS |= dict.fromkeys(["cummax", "cummin", "cumprod", "cumsum"], "axis reverse")
_PARAMETERS |= {f"reduce_{name}": "axes" for name in ("and", "max", "min", "or", "prod", "sum")}
_PARAMETERS |= dict.fromkeys(
    ["scatter", "scatter-add"],
    "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr",
)
_ALLOWED = {name: frozenset(names.split()) for name, names in _PARAMETERS.items()}
_WIDE = ("float64", "int64", "uint64", "complex128")


def is_understood(name: str, params: dict[str, Any]) -> bool:
    """Return whether the passes handle every parameter that this primitive was given."""
    if name not in _ALLOWED:
        return True
    given = {key for key, x in params.items() if x is not None and (key, x) != ("num_streams", 1)}
    return given <= _ALLOWED[name]


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield the equations of a jaxpr and of all the jaxprs nested in it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def loops_over_a_joint_barrier(jaxpr: core.Jaxpr, in_loop: bool = False) -> bool:
    """Return whether a loop contains an optimisation barrier round several arrays.

    XLA aborts the process if it keeps such a barrier in a small loop.
    """
    for eqn in jaxpr.eqns:
        name, params = eqn.primitive.name, eqn.params
        is_barrier = name == "optimization_barrier" or (
            params.get("differentiated") and params.get("prevent_cse")  # a gradient's checkpoint
        )
        if in_loop and is_barrier and len(eqn.invars) > 1:
            return True
        inside = in_loop or name in ("scan", "while")
        if any(loops_over_a_joint_barrier(x, inside) for x in core.jaxprs_in_params(params)):
            return True
    return False


def has_own_settings(eqns: list[core.JaxprEqn]) -> bool:
    """Return whether any equation was traced under JAX settings other than the current ones."""
    partitionable = jax.threefry_partitionable.value
    for context in {id(eqn.ctx): eqn.ctx for eqn in eqns}.values():
        if is_partitionable(context) != partitionable or getattr(context, "compute_type", None):
            return True
    dtypes = {getattr(var.aval, "dtype", None) for eqn in eqns for var in eqn.outvars}
    return not jax.enable_x64.value and any(str(dtype) in _WIDE for dtype in dtypes)


def is_hazardous(operations: Sequence[Operation | core.JaxprEqn]) -> bool:
    """Return whether any of the operations, at any depth, is a hazard."""
    return any(_is_a_hazard(name) for name, _ in walk(operations))


def needs_real_values(operations: Sequence[Operation]) -> bool:
    """Return whether the operations must be given valid inputs even for unwanted draws.

    A loop that the compiler has converted can be told which draws to leave out. Other hazards
    cannot, and nor can code that decides for all draws at once.
    """
    names = ["ours" if "bodies" in params else name for name, params in walk(operations)]
    # equinox's `unvmap` primitives reduce over all the draws to steer its loops.
    is_steered = any(name.startswith("unvmap") for name in names)
    return is_steered or any(map(_is_a_hazard, names))


def _is_a_hazard(name: str) -> bool:
    return name in ("while", "as_written") or name.endswith("callback")


def defies_vmap(op: Operation, avals: list[Aval]) -> bool:
    """Return whether `vmap` would change what the operation does.

    `vmap` might run it once for all draws, use only one draw's key, or run a hazard in a branch
    that the draw does not take.
    """
    if op.has_effects or op.name == "as_written":
        return True
    inside = list(walk([op]))
    kinds = [str(getattr(aval, "dtype", "")) for aval in avals]
    has_rbg = "rbg" in "".join(kinds + [str(params.get("impl")) for _, params in inside])
    for name, params in inside:
        if has_rbg and name.startswith("random_") and name not in ("random_unwrap", "random_wrap"):
            return True
        if name == "rng_bit_generator" or (name == "pure_callback" and not params["vmap_method"]):
            return True
    # Loops and branches that the compiler has converted protect their hazards. Those that it has
    # not converted would be left to vmap, which does not.
    return not op.bodies and _guards_a_hazard([op])


def _guards_a_hazard(operations: Sequence[Operation | core.JaxprEqn]) -> bool:
    """Return whether a hazard is inside a branch or loop that `vmap` would run for every draw."""
    # equinox protects its own branches and loops, by reducing their tests over vmap's axis.
    is_steered = any(getattr(op.primitive, "name", "").startswith("unvmap") for op in operations)
    for op in operations:
        bodies = [jaxpr.eqns for jaxpr in core.jaxprs_in_params(op.params)]
        is_guard = bodies and getattr(op.primitive, "name", "") in ("cond", "while")
        is_guard = is_guard and not (is_steered or op.params.get("branches_platforms"))
        if any(map(is_hazardous if is_guard else _guards_a_hazard, bodies)):
            return True
    return False
