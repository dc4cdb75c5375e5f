"""Describe traced code by values that compare equal when the code means the same."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import xxhash
from jax.extend import core

from mdjax._base.trees import is_key, is_traced

# These calls can be replaced by their bodies, since draws are never differentiated. Each maps to
# the name of the parameter that has its body.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


def without_debug_checks(jaxpr: Any) -> list[Any]:
    """Return a jaxpr's equations, without its debug checks and the code that only they need.

    A `debug_check` compiles to nothing, but each trace gives it a new number, which would make
    equal functions look different.
    """
    rest = [e for e in jaxpr.eqns if not (e.primitive.name == "check" and e.params.get("debug"))]
    if len(rest) == len(jaxpr.eqns):
        return rest
    needed, live = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(rest):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            live.append(eqn)
    return live[::-1]


def is_partitionable(context: Any) -> bool:
    """Return the value that `jax_threefry_partitionable` had when an equation was traced.

    This enters the equation's context, because JAX's releases store the value in different places.
    """
    with context.manager:
        return jax.threefry_partitionable.value


def on_host(value: Any) -> np.ndarray:
    if not isinstance(value, jax.Array):
        return np.asarray(value)
    with jax.transfer_guard("allow"), jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def digest(value: Any) -> bytes:
    array = on_host(value)
    # Most values are scalars, and every call digests them all, so skip the hash.
    if array.ndim == 0:
        return array.dtype.str.encode() + array.tobytes()
    contents = np.ravel(array).view(np.uint8)
    return f"{array.dtype}{array.shape}".encode() + xxhash.xxh3_128_digest(contents.data)


def digests(values: Iterable[Any]) -> list[bytes | None]:
    """Return a digest of each value, or None for a tracer or a Ref, which cannot be read yet."""
    return [None if is_traced(x) or isinstance(x, jax.Ref) else digest(x) for x in values]


def hashed(description: Any) -> str:
    """Hash a description's repr, without the objects' addresses, which differ between processes.

    Windows prints addresses in capitals, so the pattern matches both cases.
    """
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(description))
    return xxhash.xxh3_128_hexdigest(text.encode())


def describe_aval(aval: Any) -> tuple[Any, ...]:
    return getattr(aval, "shape", None), getattr(aval, "dtype", None)


def describe_params(primitive: Any, params: dict[str, Any]) -> tuple[Any, ...]:
    body = CALLS.get(getattr(primitive, "name", ""))
    if body in params:
        return (_describe(params[body]),)
    return tuple((name, _describe(value)) for name, value in sorted(params.items()))


def _describe(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(_describe(item) for item in value)
    return digest(value) if isinstance(value, np.ndarray) else getattr(value, "signature", value)


def describe_jaxpr(value: Any) -> tuple[Any, ...]:
    jaxpr = getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def names(atoms: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(
            digest(
                atom.val if is_key(atom.val) else np.asarray(atom.val, describe_aval(atom.aval)[1])
            )
            if isinstance(atom, core.Literal)
            else (numbers.setdefault(atom, len(numbers)), describe_aval(atom.aval))
            for atom in atoms
        )

    return (
        tuple(digests(getattr(value, "consts", ()))),
        names([*jaxpr.constvars, *jaxpr.invars]),
        tuple(
            (
                eqn.primitive.name,
                describe_params(eqn.primitive, eqn.params),
                names(eqn.invars),
                names(eqn.outvars),
                is_partitionable(eqn.ctx),
            )
            for eqn in without_debug_checks(jaxpr)
        ),
        names(jaxpr.outvars),
    )
