"""Validate single arguments: numbers, booleans and random keys."""

import math
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.trees import is_key, is_traced


def require_number(
    value: Any,
    name: str,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
) -> float:
    """Return `value` as a float, or raise if it is not a finite number within the limits."""
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number, not a value traced by jit or vmap.")
    try:
        if isinstance(value, str | bool) or np.ndim(value) != 0:
            raise TypeError
        number = float(value)
    except (TypeError, OverflowError):
        raise TypeError(f"{name} must be a real number; got {value!r}.") from None
    if not (above < number < below and number >= at_least):
        limits = {"above": above, "at least": at_least, "below": below}
        if number < below and below > 2**20:  # A huge limit that was not passed is only noise.
            del limits["below"]
        wanted = [f"{word} {_text(x)}" for word, x in limits.items() if math.isfinite(x)]
        raise ValueError(f"{name} must be {' and '.join(['finite', *wanted])}; got {value!r}.")
    return number


def _text(limit: float) -> str:
    """Format a limit for a message, such as "0.5", "65,536" or "2**56"."""
    if abs(limit) < 2**32:
        return f"{limit:,.12g}"
    return f"2**{math.log2(limit):.0f}" if math.frexp(limit)[0] == 0.5 else f"{limit:,.0f}"


def require_numbers(tree: PyTree, name: str, **limits: float) -> tuple[float, ...]:
    """Check every number in a pytree of arrays, and return them all in flattened order."""
    leaves = jax.tree.leaves(tree)
    if is_traced(tree) or not leaves:
        raise TypeError(f"{name} must be plain numbers, not traced or empty; got {tree!r}.")
    return tuple(require_number(x, name, **limits) for y in leaves for x in np.ravel(y).tolist())


def require_integer(value: Any, name: str, *, at_least: int, below: float = math.inf) -> int:
    """Return `value` as an int within the limits, or raise. Whole floats such as 1e6 are valid."""
    if not require_number(value, name, at_least=at_least, below=below).is_integer():
        raise ValueError(f"{name} must be a whole number; got {value!r}.")
    return int(value)


def check_parameter(value: Any, name: str, **limits: float) -> None:
    """Check a model's parameter, unless it is traced.

    A traced value cannot be checked here, so a bad one shows only in the status of the result.
    """
    if not is_traced(value):
        require_number(value, name, **limits)


def read_key(key: Any) -> jax.Array:
    """Return a single typed key, given either a typed key or a legacy `PRNGKey`."""
    if not is_key(key):
        if getattr(key, "dtype", None) != np.uint32 or np.ndim(key) == 0:
            raise TypeError(
                f"key must be a JAX random key; got {key!r}. Make one from an integer seed with "
                "jax.random.key(seed)."
            )
        try:
            key = jax.random.wrap_key_data(key)
        except TypeError as error:
            raise TypeError(
                f"key is a uint32 array of shape {key.shape}, and no legacy PRNGKey has that "
                "shape. Make a key with jax.random.key(seed)."
            ) from error
    if key.shape != ():
        raise ValueError(
            f"key must be a single key; got a batch of shape {key.shape}. To run once for each "
            "key, wrap the call in jax.vmap."
        )
    return key


def read_switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
