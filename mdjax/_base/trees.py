"""Small helpers over pytrees."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")

# Keyword arguments for `lax.dynamic_*`, which would otherwise add operations to wrap a negative
# index.
FROM_0: Any = {"allow_negative_indices": False}


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to each leaf. The condition's axes match the leading axes of the leaves."""
    conditions = {0: condition}

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        trailing = max(np.ndim(a), np.ndim(b)) - np.ndim(condition)
        # Reshape the condition once per rank, because tracing a reshape is slower than running it.
        if trailing not in conditions:
            conditions[trailing] = jnp.reshape(condition, np.shape(condition) + (1,) * trailing)
        return jnp.where(conditions[trailing], a, b)

    return jax.tree.map(pick, if_true, if_false)


def once_if(condition: jax.Array, change: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Return `change(carry)` if the condition holds, and otherwise `carry`.

    This is a `while_loop` of at most one iteration. A `cond` would copy the buffers that it passes
    on, and under vmap it would always run `change`.
    """
    return jax.lax.while_loop(
        lambda loop: loop[0], lambda loop: (jnp.bool_(False), change(loop[1])), (condition, carry)
    )[1]


def for_each_row(function: Callable[..., Tree], *trees: Any) -> Tree:
    """Map `function` over the leading axis. A single row skips `vmap`, which halves the tracing."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    row = function(*jax.tree.map(lambda x: jax.lax.squeeze(x, (0,)), trees))
    return jax.tree.map(lambda x: jax.lax.expand_dims(x, (0,)), row)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    """Set `leaf[index] = value` in place, for each leaf of a pytree of NumPy arrays."""
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = value


def repeat(tree: Tree, n: int) -> Tree:
    """Stack `n` copies of a pytree on a new first axis. Concrete leaves become NumPy arrays."""
    return jax.tree.map(lambda leaf: _on_the_host(leaf)[None].repeat(n, axis=0), tree)


def _on_the_host(leaf: Any) -> Any:
    return leaf if isinstance(leaf, np.ndarray | jax.core.Tracer) else np.asarray(leaf)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def array_module(tree: Any) -> Any:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy.

    On concrete values, `jax.numpy` would compile a tiny program for each operation.
    """
    return jnp if is_traced(tree) else np


def size_of(tree: Any) -> int:
    """Return the total number of elements in a pytree's arrays."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def byte_size(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def float_dtype() -> np.dtype:
    """Return the dtype of all statistics: float64 if the user enabled x64, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


@contextlib.contextmanager
def lenient_promotion() -> Iterator[None]:
    """Allow rank and dtype promotion in mdjax's own code, even if the user has made them strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def lean_tracing() -> Any:
    """Return a context that speeds up tracing by disabling jit.

    Each function of `jax.numpy` is wrapped in a jit, which takes longer to trace than its body
    does. Disabling jit also unrolls every `scan`, so this context must not be used for a user's
    code.
    """
    return jax.disable_jit()
