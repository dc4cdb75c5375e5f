"""Small helpers over pytrees."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")

# For `lax.dynamic_*`, which would otherwise add operations to wrap a negative index.
FROM_0: Any = {"allow_negative_indices": False}


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over a tree. The condition spans the leading axes of every leaf."""
    conditions = {0: condition}

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        trailing = max(np.ndim(a), np.ndim(b)) - np.ndim(condition)
        if trailing not in conditions:  # Tracing an operation takes longer than running it.
            conditions[trailing] = jnp.reshape(condition, np.shape(condition) + (1,) * trailing)
        return jnp.where(conditions[trailing], a, b)

    return jax.tree.map(pick, if_true, if_false)


def once_if(condition: jax.Array, change: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """A loop of at most one turn.

    A `cond` would copy the buffers that it passes on, and under vmap it would always run `change`.
    """
    return jax.lax.while_loop(
        lambda loop: loop[0], lambda loop: (jnp.bool_(False), change(loop[1])), (condition, carry)
    )[1]


def for_each_row(function: Callable[..., Tree], *trees: Any) -> Tree:
    """`vmap`, which for a single row would only double the time to trace."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    row = function(*jax.tree.map(lambda x: jax.lax.squeeze(x, (0,)), trees))
    return jax.tree.map(lambda x: jax.lax.expand_dims(x, (0,)), row)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    """Assign in place, in a tree of NumPy arrays."""
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = value


def repeat(tree: Tree, n: int) -> Tree:
    """`n` copies of a tree along a new first axis; concrete leaves stay on the host."""
    return jax.tree.map(lambda leaf: _on_the_host(leaf)[None].repeat(n, axis=0), tree)


def _on_the_host(leaf: Any) -> Any:
    return leaf if isinstance(leaf, np.ndarray | jax.core.Tracer) else np.asarray(leaf)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def array_module(tree: Any) -> Any:
    """NumPy for concrete values, which saves compiling one tiny program an operation."""
    return jnp if is_traced(tree) else np


def size_of(tree: Any) -> int:
    """In elements."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def byte_size(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def float_dtype() -> np.dtype:
    """The dtype of all statistics: float64 if the user enabled x64, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


@contextlib.contextmanager
def lenient_promotion() -> Iterator[None]:
    """mdjax's own code broadcasts freely, whatever strictness the user chose for theirs."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def lean_tracing() -> Any:
    """Each function of jax.numpy is a jit, which takes longer to trace than its body does.

    Without them a `scan` is unrolled, so this is not for a user's code.
    """
    return jax.disable_jit()
