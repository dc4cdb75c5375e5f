"""`stop_when_converged`: wrap an optimizer in the loss test, the gradient test or both."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mdjax._base.arrays import PyTree
from mdjax._base.checks import check_parameter, read_switch, require_integer
from mdjax._base.trees import is_traced, size_of
from mdjax.optim import _annealing, _mechanism
from mdjax.optim._report import TESTS
from mdjax.optim._state import (
    FEWEST_STEPS,
    MAX_STEPS,
    LossState,
    State,
    Status,
    StopState,
    check_version,
    holds,
    is_running,
    reference,
    with_control,
)
from mdjax.optim._trainable import frozen_leaves, only_like, trainable

# The gradient rule squares its tolerance, and float32 must hold the result.
_SMALLEST, _LARGEST = 1e-17, 1e17

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


def stop_when_converged(
    optimizer: Optimizer,
    *,
    loss_tol: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
    rtol: ArrayLike | None = None,
    anneal: bool = False,
    min_steps: int = 64,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimizer so that it stops once the loss has levelled off.

    Training runs as usual while its iterates are averaged. Now and then training pauses, and the
    next gradients test the latest average. If the average passes, `stopped(opt_state)` turns true,
    the parameters are that average, and all later updates are zero. If not, training resumes where
    it left off, with the inner optimizer's state untouched. During a pause the parameters are at
    trial points, so evaluate `averaged(opt_state, params)` instead.

    Let f be the expected loss, b the returned average, and a the average at half as many steps. The
    probability of ever stopping where `|f(a) - f(b)| > loss_tol` is at most `delta`, asymptotically
    as the tests grow long. This assumes that gradients at given parameters are independent and
    unbiased for the gradient of f, with finite fourth moments. Nothing is said about
    generalisation.

    Before it stops on `loss_tol`, the wrapper also tests whether a step down the gradient would
    still lower the loss by more than `loss_tol`. If so, training goes on, and if that keeps
    happening the run ends in `Status.STALLED`. This extra test can miss a possible fall at a
    saddle, or where noise hides the gradient.

    Args:
        optimizer: Any optax optimizer. Put clipping and other transformations inside it.
        loss_tol: The change in the expected loss, over the last half of the training, that is
            too small to matter.
        eps: A tolerance on the Euclidean norm of the gradient instead. If `loss_tol` is given too,
            the run stops at the first to be met, and each has half of `delta`.
        delta: The allowed probability of stopping when the tolerance is not met.
        rtol: A tolerance on the gradient norm as a fraction of its initial value, which the first
            steps measure without training. With `eps`, the looser applies.
        anneal: Whether to cut the learning rate to a quarter where the run would have stopped, and
            train on from the average, until a cut gains no more than `loss_tol`. A cut scales the
            optimizer's updates. It needs `loss_tol`, and cannot be used with `eps` or `rtol`.
        min_steps: The fewest gradients that a test may pass on. Raise it if large gradients are
            rare.

    Returns:
        A transformation whose `update` needs `params`. It passes extra arguments on to
        `optimizer`, and takes `value=` as the loss to show in `report`.

    Examples:
        >>> tx = mdjax.optim.stop_when_converged(optax.adam(1e-2), loss_tol=0.01)
        >>> state = tx.init(params := jnp.ones(3))
        >>> updates, state = tx.update(2 * params, state, params)
    """
    _check_optimizer(optimizer)
    _check_settings(loss_tol=loss_tol, eps=eps, rtol=rtol, delta=delta, min_steps=min_steps)
    on_gradient = eps is not None or rtol is not None
    if read_switch(anneal, "anneal") and on_gradient:
        raise ValueError(
            "anneal=True judges each cut by the loss that it gains, so it takes loss_tol, and no "
            "eps or rtol."
        )
    if on_gradient and loss_tol is not None:
        delta = delta / 2
    supervised = optimizer
    if on_gradient:
        settings = {"eps": eps, "rtol": rtol, "delta": delta}
        supervised = _supervised(optimizer, supervised, StopState, min_steps, False, **settings)
    if loss_tol is not None:
        settings = {"loss_tol": loss_tol, "delta": delta}
        supervised = _supervised(optimizer, supervised, LossState, min_steps, anneal, **settings)
    return supervised


def _supervised(
    own: Any,
    optimizer: Any,
    kind: type[State],
    min_steps: ArrayLike,
    anneal: bool,
    **settings: ArrayLike | None,
) -> optax.GradientTransformationExtraArgs:
    """Wrap `optimizer` in the test whose state is of this `kind`.

    `own` is the user's optimizer. `optimizer` is either `own`, or `own` inside the gradient test.
    """
    test = TESTS[kind]
    frozen: dict[Any, list[bool]] = {}
    sizes_at_init: set[int] = set()

    def first_control(params: PyTree) -> Any:
        wide = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(params))
        dtype = jnp.float64 if wide else jnp.float32
        numbers = {name: jnp.array(0 if x is None else x, dtype) for name, x in settings.items()}
        control = test.first_control(**numbers, min_steps=jnp.asarray(min_steps).astype(jnp.int32))
        return _annealing.start(control) if anneal else control

    def init(params: PyTree) -> State:
        params = trainable(params)
        _check_not_empty(params)
        sizes_at_init.add(size_of(jax.tree.map(jax.typeof, params)))
        inner_state = optimizer.init(params)
        if anneal:
            _annealing.check_optimizer(inner_state)
        return test.start(first_control(params), params, inner_state)

    def update(
        grads: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, Any]:
        loss, params = extra_args.get("value"), only_like(grads, params)
        _check_step(grads, state, params, loss, kind=kind)
        _check_annealing(state, anneal)
        _check_not_sharded(state, params, sizes_at_init)

        def inner_update(inner_state: PyTree) -> _mechanism.Proposal:
            updates, inner_state = _update_of(optimizer, extra_args)(grads, inner_state, params)
            updates = jax.tree.map(_wide_enough, updates, params)
            if anneal:
                updates = _annealing.scaled(updates, state.control.unpack())
            return updates, inner_state

        if not jax.tree.leaves(reference(state)):  # optax.partition can make an empty group.
            updates, inner_state = inner_update(state.inner_state)
            return updates, state._replace(inner_state=inner_state)
        # Only a setting that is a JAX array can change between steps.
        if any(isinstance(x, jax.Array) for x in settings.values()):
            state = _unless_changed(state, test.differs, first_control(params))

        leaves, structure = jax.tree.flatten(grads)
        own_state = state.inner_state if optimizer is own else state.inner_state.inner_state
        if structure not in frozen:
            frozen[structure] = frozen_leaves(_update_of(own, extra_args), grads, own_state, params)
        pairs = zip(leaves, frozen[structure], strict=True)
        free = jax.tree.unflatten(structure, [jnp.zeros_like(g) if x else g for g, x in pairs])
        skips = holds(optax.ApplyIfFiniteState, own_state)
        advance = _mechanism.advance_if_finite if skips else _mechanism.advance
        return advance(test, inner_update, state, _mechanism.Step(free, params, loss))

    return optax.GradientTransformationExtraArgs(init, update)


def _update_of(optimizer: Any, extra_args: dict[str, Any]) -> Callable[..., Any]:
    """Return the optimizer's `update`, with those of the extra arguments that it takes."""
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs | optax.MultiSteps):
        return optimizer.update

    def update(grads: PyTree, state: PyTree, params: PyTree) -> Any:
        taken = extra_args
        if not isinstance(state, State) and holds(optax.contrib.SAMState, state):
            taken = {"grad_fn": extra_args.get("grad_fn")}  # SAM rejects all others.
        return optimizer.update(grads, state, params, **taken)

    return update


def _wide_enough(update: jax.Array, param: jax.Array) -> jax.Array:
    """Widen an update to its parameter's dtype, so that it can reach a test's point exactly."""
    dtype = jnp.result_type(param)
    return update.astype(dtype) if jnp.result_type(update).itemsize < dtype.itemsize else update


def _unless_changed(state: State, differs: Callable[..., jax.Array], fresh: Any) -> State:
    """End the run as `INVALID` if a setting has changed, since the guarantee needs fixed ones."""
    control = state.control.unpack()
    changed = is_running(control.status) & differs(control, fresh)
    return with_control(state, status=jnp.where(changed, Status.INVALID.value, control.status))


def _check_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(1e-3), got {optimizer!r}."
        )


def _check_settings(*, loss_tol: Any, eps: Any, rtol: Any, delta: Any, min_steps: Any) -> None:
    """Raise for a bad setting. A bad traced value cannot raise, and ends in `Status.INVALID`."""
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


def _check_not_empty(params: PyTree) -> None:
    """Refuse empty parameters, but allow optax's placeholders for masked ones."""
    plain = (dict, list, tuple, type(None))
    if not jax.tree.leaves(params, is_leaf=lambda node: type(node) not in plain):
        raise ValueError("params has no arrays: pass the parameters to train.")


def _check_step(grads: PyTree, state: Any, params: PyTree, loss: Any, *, kind: type) -> None:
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


def _check_annealing(state: State, anneal: bool) -> None:
    if isinstance(state, LossState) and state.control.anneals != anneal:
        raise TypeError(
            f"This state was made with anneal={not anneal}. Go on with the settings that the run "
            "began with, or call init again."
        )


def _check_not_sharded(state: State, params: PyTree, sizes_at_init: set[int]) -> None:
    """Inside `shard_map`, a test would see only one shard of the gradient."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return
    types = jax.tree.leaves(jax.tree.map(jax.typeof, params))
    shared = jax.typeof(state.control.integers).mat.varying
    # Under check_vma=False, a shard shows only in being smaller than what init was given.
    is_a_part = bool(sizes_at_init) and size_of(types) < min(sizes_at_init)
    if is_a_part or any(x.mat.varying - shared for x in types):
        raise ValueError(
            "stop_when_converged needs all of each parameter, but shard_map has given it a shard. "
            "Call update outside shard_map, under jit, where sharded arrays work as they are."
        )
