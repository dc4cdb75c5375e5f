"""Which leaves of a tree are parameters, and which of those an optimizer ever moves."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._compiler.analyses.varying import varying_outputs
from mdjax._compiler.builder import trace

_NUMBER = int | float | complex | np.generic | np.ndarray | jax.Array


def trainable(params: PyTree) -> PyTree:
    """Return `params` with None in place of each leaf that is not trained.

    Those leaves are functions and text, and anything in an equinox module but its float arrays.
    """
    if all(map(_is_float, jax.tree.leaves(params))):
        return params
    module = getattr(sys.modules.get("equinox"), "Module", ())

    def keep(path: Any, node: Any) -> Any:
        if isinstance(node, module):
            return jax.tree.map_with_path(lambda rest, x: in_module((*path, *rest), x), node)
        return require_float(path, node) if isinstance(node, _NUMBER) else None

    def in_module(path: Any, leaf: Any) -> Any:
        inexact = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return require_float(path, leaf) if inexact else None

    def require_float(path: Any, leaf: Any) -> Any:
        if not _is_float(leaf):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has dtype {jnp.result_type(leaf)}, but "
                "parameters must be real floats. Convert it, or keep it out of params."
            )
        return leaf

    return jax.tree.map_with_path(keep, params, is_leaf=lambda node: isinstance(node, module))


def combine(trained: PyTree, whole: PyTree) -> PyTree:
    """Return `whole`, with the leaves of `trained` in place of its own."""
    return _with_nones(lambda new, old: old if new is None else new, trained, whole)


def only_like(grads: PyTree, params: PyTree) -> PyTree:
    """Return `params` without the leaves that have no gradient, as in a whole equinox module."""
    if len(jax.tree.leaves(grads)) == len(jax.tree.leaves(params)):
        return params
    try:
        return _with_nones(lambda g, p: None if g is None else p, grads, params)
    except ValueError:  # The caller checks the structures, and has a clearer message.
        return params


def frozen_leaves(
    update: Callable[..., Any], grads: PyTree, state: PyTree, params: PyTree
) -> list[bool]:
    """Flag the leaves whose updates depend on no gradient or parameter, as under `set_to_zero`."""
    leaves, structure = jax.tree.flatten((state, grads, params))
    n_state, n_grads = len(jax.tree.leaves(state)), len(jax.tree.leaves(grads))

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        state, grads, params = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(update(grads, state, params))

    try:
        program, _ = trace(flat, *leaves)
    except TypeError:  # The optimizer cannot be traced, or the real call will raise this error too.
        return [False] * n_grads
    informed = [False] * n_state
    while True:  # What reaches the state in one step may reach an update in the next.
        reached = varying_outputs(program, informed + [True] * (len(leaves) - n_state))
        after = [a or b for a, b in zip(informed, reached[n_grads:], strict=False)]
        if after == informed or len(after) != n_state:
            break
        informed = after
    # If every leaf seems frozen, flag none, or the test would see only zero gradients.
    moving = reached[:n_grads]
    return [any(moving) and len(after) == n_state and not moves for moves in moving]


def _with_nones(function: Callable[[Any, Any], Any], first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(function, first, second, is_leaf=lambda node: node is None)


def _is_float(leaf: Any) -> bool:
    is_number = isinstance(leaf, _NUMBER) or hasattr(leaf, "dtype")
    return is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
