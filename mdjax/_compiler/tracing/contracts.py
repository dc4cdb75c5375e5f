"""Raise clear errors when a model's functions do not do what `Model` requires of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mdjax._base.arrays import Array, PyTree
from mdjax._base.layout import Layout
from mdjax._base.trees import float_dtype, is_key
from mdjax._compiler.program import Program

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def require_pair(pair: Any) -> None:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"step must return a pair (draw, state); it returned {_shapes(pair)}. For "
            "independent draws with no state, use mdjax.iid(sample)."
        )


def call(function: Callable[..., Any] | None, name: str, *arguments: Any) -> Any:
    assert function is not None
    try:
        return function(*arguments)
    except _TRACING_ERRORS as error:
        raise TypeError(
            f"{name} uses NumPy or Python control flow on a traced value. Use jax.numpy, and "
            "jnp.where or lax.cond in place of `if`. For a simulator that is not written in "
            "JAX, use mdjax.AskTell."
        ) from error
    except Exception as error:
        error.add_note(f"Raised while mdjax was tracing {name}.")
        raise


def as_array(leaf: Any, name: str) -> Any:
    if is_key(leaf):
        return jax.random.key_data(leaf)
    try:
        jax.typeof(leaf)
    except (TypeError, OverflowError) as error:
        raise TypeError(f"{name} must hold only numbers and arrays; got {leaf!r}.") from error
    return leaf


def require_dtypes(program: Program, init: list[Array], name: str) -> None:
    slots = program.outputs[len(program.outputs) - len(init) :]
    for slot, leaf in zip(slots, init, strict=True):
        if program.avals[slot].dtype != leaf.dtype:
            raise TypeError(
                f"{name} turns a {leaf.dtype} part of the state into {program.avals[slot].dtype}. "
                "Keep its dtype, or give init that dtype."
            )


def state_leaves(after: Any, before: Any, contract: str) -> list[Any]:
    leaves, structure = jax.tree.flatten(after)
    old: list[Any] = jax.tree.leaves(before)
    old_structure: Any = jax.tree.structure(before)
    if old_structure != structure or any(
        jnp.shape(a) != jnp.shape(b) or is_key(a) != is_key(b)
        for a, b in zip(leaves, old, strict=True)
    ):
        raise TypeError(
            f"{contract}, and the state must keep the structure and shapes of init, "
            f"{_shapes(before)}; got {_shapes(after)}."
        )
    return [as_array(leaf, "The state") for leaf in leaves]


def flatten_draw(draw: Any) -> tuple[jax.Array, Layout]:
    leaves, structure = jax.tree.flatten(draw)
    real = not any(is_key(x) or jnp.iscomplexobj(as_array(x, "A draw")) for x in leaves)
    layout = Layout(structure, tuple(jnp.shape(leaf) for leaf in leaves))
    if not real or layout.size == 0:
        raise TypeError(
            f"A draw must hold at least one real number; got {draw!r}. step returns "
            "(draw, state), in that order; return a complex draw as (z.real, z.imag)."
        )
    parts = [jnp.ravel(jnp.asarray(leaf).astype(float_dtype())) for leaf in leaves]
    return jnp.concatenate(parts), layout


def _shapes(tree: PyTree) -> str:
    def describe(leaf: Any) -> str:
        return f"array{leaf.shape}" if hasattr(leaf, "shape") else type(leaf).__name__

    return str(jax.tree.map(describe, tree)).replace("'", "")
