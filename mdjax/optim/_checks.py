"""Plain errors for bad input. Traced values cannot raise: they end in `Status.INVALID`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import check_parameter, require_integer
from mdjax._base.trees import is_traced
from mdjax.optim._state import FEWEST_STEPS, MAX_STEPS, VERSIONS, State, is_readable, reference

# The gradient rule squares its tolerance, and float32 must hold the result.
_SMALLEST, _LARGEST = 1e-17, 1e17


def check_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(1e-3), got {optimizer!r}."
        )


def check_settings(*, loss_tol: Any, eps: Any, rtol: Any, delta: Any, min_steps: Any) -> None:
    if loss_tol is None and eps is None and rtol is None:
        raise ValueError(
            "Give a tolerance: loss_tol in the units of the loss, eps for the gradient norm, or "
            "rtol for a fraction of its initial value."
        )
    for name, value, low, high in [
        ("loss_tol", loss_tol, _SMALLEST, _LARGEST),
        ("eps", eps, _SMALLEST, _LARGEST),
        ("rtol", rtol, 0, 1),
        ("delta", delta, 0, 1),
    ]:
        if getattr(value, "ndim", 0) != 0:
            raise ValueError(f"{name} must be a scalar; use jax.vmap to try several values.")
        if value is not None or name == "delta":
            check_parameter(value, name, above=low, below=high)
    if not is_traced(min_steps):
        require_integer(min_steps, "min_steps", at_least=FEWEST_STEPS, below=MAX_STEPS + 1)


def check_not_empty(params: PyTree) -> None:
    """optax's own stand-ins have no leaves either, and those are welcome."""
    plain = (dict, list, tuple, type(None))
    if not jax.tree.leaves(params, is_leaf=lambda node: type(node) not in plain):
        raise ValueError("params has no arrays: pass the parameters to train.")


def check_step(grads: PyTree, state: Any, params: PyTree, loss: Any, *, kind: type) -> None:
    if params is None:
        raise ValueError(
            "stop_when_converged needs the parameters: call update(grads, opt_state, params)."
        )
    if not isinstance(state, State):
        raise TypeError(
            f"Expected the state from this optimizer's init, got a {type(state).__name__}. "
            "Restore a checkpoint into the structure that init returns."
        )
    if not isinstance(state, kind):
        raise TypeError(
            "This state was made for another kind of tolerance. Go on with the tolerances that "
            "the run began with, or call init again."
        )
    check_version(state)
    expected = jax.tree.map(jnp.shape, reference(state))
    for name, tree in (("grads", grads), ("params", params)):
        if (shapes := jax.tree.map(jnp.shape, tree)) != expected:
            raise ValueError(
                f"{name} must match the parameters given to init, {expected}, but got {shapes}."
            )
    if loss is not None and jnp.shape(loss) != ():
        raise ValueError(f"value must be the scalar loss, but has shape {jnp.shape(loss)}.")


def check_version(state: State) -> None:
    if not is_traced(state.version) and not np.all(is_readable(state)):
        known = " or ".join(map(str, VERSIONS[type(state)]))
        raise ValueError(
            f"This optimizer state has format version {state.version}, but this mdjax reads "
            f"version {known} for such a run. Use the mdjax that wrote it, or call init again."
        )
