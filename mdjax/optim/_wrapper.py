"""The optax transformation: one rule, or one inside the other, round the user's optimizer."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mdjax._base.arrays import PyTree
from mdjax.optim import _checks, _gradient_rule, _gradient_steps, _loss_rule, _loss_steps
from mdjax.optim._holding import propose
from mdjax.optim._state import LossState, State, StopState, reference
from mdjax.optim._status import Status, is_running
from mdjax.optim._trainable import frozen_leaves, only_like, trainable

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps

RULES: dict[type, tuple[Any, Any]] = {
    StopState: (_gradient_rule, _gradient_steps),
    LossState: (_loss_rule, _loss_steps),
}


def stop_when_converged(
    optimizer: Optimizer,
    *,
    loss_tol: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
    rtol: ArrayLike | None = None,
    min_steps: int = 64,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimizer so that it stops once the loss has levelled off.

    Training runs as usual while its iterates are averaged. Now and then the parameters are held
    while fresh gradients test the latest average. If it passes, `stopped(opt_state)` turns true,
    the parameters are that average, and all later updates are zero. If not, training resumes
    where it left off, with the inner optimizer's state untouched.

    Let b be the returned average and a the one at half as many steps. The probability of ever
    stopping where `|f(a) - f(b)| > loss_tol` is at most `delta`, asymptotically as the tests grow
    long. This assumes that gradients at given parameters are independent and unbiased for the
    gradient of f, with finite fourth moments. A plateau can pass, and nothing is said about
    generalisation.

    Args:
        optimizer: Any optax optimizer. Put clipping and other transformations inside it.
        loss_tol: The change in the expected loss, over the last half of the training, that is
            too small to matter.
        eps: A tolerance on the Euclidean norm of the gradient instead. Given both kinds, the run
            stops at the first to be met, and each has half of `delta`.
        delta: The allowed probability of a false certificate.
        rtol: As `eps`, but a fraction of the initial gradient norm, which the first steps measure
            without training. With `eps`, the looser applies.
        min_steps: The fewest gradients behind a certificate. Raise it if large gradients are rare.

    Returns:
        A transformation whose `update` needs `params`. It passes extra arguments on to
        `optimizer`, and takes `value=` as the loss to show in `report`.

    Examples:
        >>> tx = mdjax.optim.stop_when_converged(optax.adam(1e-2), loss_tol=0.01)
        >>> state = tx.init(params := jnp.ones(3))
        >>> updates, state = tx.update(2 * params, state, params)
    """
    _checks.check_optimizer(optimizer)
    _checks.check_settings(loss_tol=loss_tol, eps=eps, rtol=rtol, delta=delta, min_steps=min_steps)
    on_gradient = eps is not None or rtol is not None
    if on_gradient and loss_tol is not None:
        delta = delta / 2
    if on_gradient:
        optimizer = _supervised(optimizer, StopState, min_steps, eps=eps, rtol=rtol, delta=delta)
    if loss_tol is not None:
        optimizer = _supervised(optimizer, LossState, min_steps, loss_tol=loss_tol, delta=delta)
    return optimizer


def _supervised(
    optimizer: Any, kind: type, min_steps: ArrayLike, **settings: ArrayLike | None
) -> optax.GradientTransformationExtraArgs:
    rule, steps = RULES[kind]
    takes_extras = isinstance(optimizer, optax.GradientTransformationExtraArgs | optax.MultiSteps)
    frozen: dict[Any, list[bool]] = {}

    def first_control(params: PyTree) -> Any:
        wide = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(params))
        dtype = jnp.float64 if wide else jnp.float32
        numbers = {name: jnp.array(0 if x is None else x, dtype) for name, x in settings.items()}
        return rule.start(**numbers, min_steps=jnp.asarray(min_steps).astype(jnp.int32))

    def init(params: PyTree) -> State:
        params = trainable(params)
        _checks.check_not_empty(params)
        return steps.start(first_control(params), params, optimizer.init(params))

    def update(
        grads: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, Any]:
        loss, params = extra_args.get("value"), only_like(grads, params)
        _checks.check_step(grads, state, params, loss, kind=kind)
        inner_update = functools.partial(optimizer.update, **(extra_args if takes_extras else {}))
        if not jax.tree.leaves(reference(state)):  # an empty group of optax.partition
            updates, inner_state = inner_update(grads, state.inner_state, params)
            return updates, state._replace(inner_state=inner_state)
        if any(isinstance(x, jax.Array) for x in settings.values()):  # Only these can change.
            state = _unless_changed(state, rule.differs, first_control(params))
        status = state.control.status
        proposal = propose(status, lambda s: inner_update(grads, s, params), state.inner_state)
        if kind is StopState:
            leaves, structure = jax.tree.flatten(grads)
            if structure not in frozen:
                frozen[structure] = frozen_leaves(inner_update, grads, state.inner_state, params)
            pairs = zip(leaves, frozen[structure], strict=True)
            grads = jax.tree.unflatten(
                structure, [jnp.zeros_like(g) if idle else g for g, idle in pairs]
            )
        return steps.supervise(state, proposal, grads, params, loss)

    return optax.GradientTransformationExtraArgs(init, update)


def _unless_changed(state: State, differs: Callable[..., jax.Array], fresh: Any) -> State:
    """A test's error rate holds for the settings that it began with."""
    control = state.control.unpack()
    changed = is_running(control.status) & differs(control, fresh)
    status = jnp.where(changed, Status.INVALID.value, control.status)
    return state._replace(control=control._replace(status=status).pack())
