"""Plain errors for bad input. Traced values cannot raise: they end in `Status.INVALID`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.trees import is_traced
from mdjax.optim._state import MAX_STEPS, VERSION, StopState, Tree

# The rule squares its tolerance, and float32 must hold the result.
_SMALLEST_EPS, _LARGEST_EPS = 1e-17, 1e17


def check_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(1e-3), got {optimizer!r}."
        )


def check_settings(eps: Any, rtol: Any, delta: Any, min_steps: Any) -> None:
    if eps is None and rtol is None:
        raise ValueError(
            "Give a tolerance: eps for the gradient norm, or rtol for a fraction of its initial "
            "value."
        )
    if eps is not None:
        _check_between("eps", eps, _SMALLEST_EPS, _LARGEST_EPS)
    if rtol is not None:
        _check_between("rtol", rtol, 0, 1)
    _check_between("delta", delta, 0, 1)
    check_count("min_steps", min_steps, least=8)


def check_count(name: str, value: Any, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, got {value!r}.")
    if not least <= int(value) <= MAX_STEPS:
        raise ValueError(f"{name} must be between {least} and {MAX_STEPS}, got {value}.")


def check_params(params: Tree) -> None:
    leaves = jax.tree.leaves_with_path(params)
    if not leaves:
        raise ValueError("params has no arrays: pass the parameters to train.")
    for path, leaf in leaves:
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has dtype {dtype}, but parameters must be "
                "real floats. Convert it, or keep it out of params."
            )


def check_step(grads: Tree, state: Any, params: Tree, loss: Any) -> None:
    if params is None:
        raise ValueError(
            "stop_when_converged needs the parameters: call update(grads, opt_state, params)."
        )
    if not isinstance(state, StopState):
        raise TypeError(
            f"Expected the state from this optimizer's init, got a {type(state).__name__}. "
            "Restore a checkpoint into the structure that init returns."
        )
    check_version(state)
    expected = jax.tree.map(jnp.shape, state.window.anchor)
    for name, tree in (("grads", grads), ("params", params)):
        if (shapes := jax.tree.map(jnp.shape, tree)) != expected:
            raise ValueError(
                f"{name} must match the parameters given to init, {expected}, but got {shapes}."
            )
    if loss is not None and jnp.shape(loss) != ():
        raise ValueError(f"value must be the scalar loss, but has shape {jnp.shape(loss)}.")


def check_version(state: StopState) -> None:
    if not is_traced(state.version) and np.any(np.asarray(state.version) != VERSION):
        raise ValueError(
            f"This optimizer state has format version {state.version}, but this mdjax reads "
            f"version {VERSION}. Use the mdjax that wrote it, or call init again."
        )


def _check_between(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if getattr(value, "ndim", 0) != 0:
        raise ValueError(f"{name} must be a scalar; use jax.vmap to try several values.")
    if not is_traced(value) and not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}, got {value}.")
