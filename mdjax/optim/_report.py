"""Reading a run's progress, and its averaged parameters, from its optimizer state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.trees import is_traced, lenient_promotion
from mdjax.optim._explanations import describe
from mdjax.optim._gradient_test import GradientTest
from mdjax.optim._loss_test import LossTest
from mdjax.optim._mechanism import Test
from mdjax.optim._state import (
    LossState,
    Notes,
    State,
    Status,
    StopState,
    check_version,
    find_states,
    is_readable,
    is_running,
    is_state,
    map_copies,
    read_state,
    reference,
    steps_of,
)
from mdjax.optim._trainable import combine, trainable

TESTS: dict[type[State], Test] = {StopState: GradientTest(), LossState: LossTest()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Report:
    """What a run has shown so far. Under `vmap` every field gains the batch axes.

    Attributes:
        status: The phase, or how the run ended, as the integer of a `Status`.
        bound: An upper bound on the size of the change in the loss if `of_loss`, and otherwise on
            the gradient norm. If `ok`, the guarantee applies to it, at the current parameters.
            While a run goes on, it is what the last check found at an earlier averaged iterate,
            with no guarantee. It is infinite before the first measurement.
        tolerance: The value that `bound` must fall to.
        of_loss: Whether `bound` and `tolerance` refer to the loss or to the gradient. Given both
            kinds of tolerance, they refer to the one that is nearer to being met.
        loss_change: The latest estimate of the change in the loss over the last half of training.
        eps: The tolerance on the gradient norm, or 0. With `rtol`, it is final once the initial
            gradient norm has been measured.
        steps: The number of gradients used. It stops counting when the run ends.
        held_steps: How many of `steps` were spent measuring or testing, with training paused.
        attempts: The number of tests begun.
        loss: The expected loss at the point that `bound` refers to. It is NaN unless `update` is
            given `value=`, as it is by `fit`.
        loss_half_width: Half the width of a normal interval for `loss`, at level `1 - delta`.
        cuts: How often `anneal` has cut the learning rate, each time to a quarter.
        is_trending: Whether the last check found the loss still clearly falling or rising.
        could_fall: Whether a recent test proved that a step down the gradient would lower the loss
            by more than `loss_tol`.

    Examples:
        >>> def loss(w, key):
        ...     return (w - 3 - jax.random.normal(key)) ** 2 / 2
        >>> result = mdjax.optim.fit(loss, 0.0, optax.sgd(0.1), jax.random.key(0), loss_tol=0.01)
        >>> print(result.report.bound <= result.report.tolerance)
        True
    """

    status: Int[Array, "*runs"]
    bound: Float[Array, "*runs"]
    eps: Float[Array, "*runs"]
    steps: Int[Array, "*runs"]
    held_steps: Int[Array, "*runs"]
    attempts: Int[Array, "*runs"]
    loss: Float[Array, "*runs"]
    loss_half_width: Float[Array, "*runs"]
    tolerance: Float[Array, "*runs"] = np.nan
    of_loss: Bool[Array, "*runs"] = False
    loss_change: Float[Array, "*runs"] = np.nan
    cuts: Int[Array, "*runs"] = 0
    is_trending: Bool[Array, "*runs"] = False
    could_fall: Bool[Array, "*runs"] = False

    @property
    def ok(self) -> jax.Array:
        """Whether the parameters are certified, which means that they have passed the test."""
        return self.status == Status.CONVERGED.value

    @property
    def ended(self) -> jax.Array:
        """Whether the run is over: certified, stalled or failed. A loop may stop on this."""
        return ~is_running(self.status)

    def __getitem__(self, index: Any) -> "Report":
        """Select runs from a report that `vmap` made, with an index into the axes of `ok`."""
        if not np.ndim(self.status):
            raise TypeError("This result is of a single run, so it has no axis to index.")
        if not is_traced(index):
            np.broadcast_to(False, np.shape(self.status))[index]  # JAX would clamp a bad index.
        return jax.tree.map(lambda x: x[index], self)

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            return f"{np.size(self.status)} runs: {tally}"
        return describe(self)


def stopped(opt_state: PyTree) -> jax.Array:
    """Return whether the parameters have passed the test of convergence.

    This stays false after a failure, so a loop that may fail should stop on `Report.ended`.

    `opt_state` may be any pytree that contains the state of `stop_when_converged`, such as the
    state of `optax.chain` or `optax.MultiSteps`, or a flax `TrainState`. If it contains several, as
    under `optax.partition`, all must have passed. Each guarantee then refers to the parameters at
    the time when that test passed.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.stopped(state))
        False
    """
    return _all_converged([*map(_scalars, _find(opt_state))])


def report(opt_state: PyTree) -> Report:
    """Return the status, bound, steps and loss of the run whose state lies inside `opt_state`.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.report(state).steps)
        0
    """
    return _summarise(_scalars(_only(_find(opt_state))))


def averaged(opt_state: PyTree, params: PyTree) -> PyTree:
    """Return the parameters to evaluate or export: the latest average of the training iterates.

    While training is paused for a test, the loop's own `params` are trial points, which may be far
    worse than any iterate. This function is safe to call at any step. Once the run has passed its
    test, it returns `params` unchanged.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.averaged(state, jnp.ones(3)))
        [1. 1. 1.]
    """
    check_version(state := _only(_find(opt_state)))
    leaves, structure = jax.tree.flatten(trainable(params))
    if [*map(jnp.shape, leaves)] != [*map(jnp.shape, jax.tree.leaves(reference(state)))]:
        raise ValueError("params must be the parameters that this optimizer state was made for.")
    state = map_copies(lambda tree: tree if tree is None else jax.tree.leaves(tree), state)
    inner = _scalars(read_state(state.inner_state)) if is_state(state.inner_state) else None
    return combine(
        jax.tree.unflatten(structure, _average(state._replace(inner_state=inner), leaves)), params
    )


@jax.jit
@lenient_promotion()
def _average(state: State, params: list[jax.Array]) -> list[jax.Array]:
    return TESTS[type(state)].average(state, params)


def _only(states: list[State]) -> State:
    if len(states) > 1:
        raise ValueError(
            f"Found {len(states)} states of stop_when_converged. Pass the part of opt_state that "
            "holds the one you want."
        )
    return states[0]


# These two are compiled so that a Python loop can afford them at every step.
@jax.jit
def _all_converged(states: list[State]) -> jax.Array:
    return jnp.stack([_status(state) == Status.CONVERGED.value for state in states]).all(axis=0)


@jax.jit
def _summarise(state: State) -> Report:
    if isinstance(state, StopState):
        return _of_gradient(state)
    outer = _of_loss(state)
    if state.inner_state is None:
        return outer
    inner = _of_gradient(state.inner_state)
    nearer = inner.bound * outer.tolerance < outer.bound * inner.tolerance
    screening = outer.status == Status.SCREENING.value
    return dataclasses.replace(
        optax.tree.where(inner.ok | (nearer & is_running(outer.status)), inner, outer),
        status=jnp.where(screening, inner.status, outer.status),
        loss_change=outer.loss_change,
        eps=inner.eps,
        steps=outer.steps,
        held_steps=outer.held_steps + inner.held_steps,
        attempts=outer.attempts + inner.attempts,
    )


def _of_gradient(state: StopState) -> Report:
    control = state.control.unpack()
    open_steps = jnp.where(is_running(control.status), state.window.size, 0)
    screening = control.status == Status.SCREENING.value
    return Report(
        **_shared_fields(state),
        tolerance=control.eps,
        of_loss=jnp.zeros_like(screening),
        loss_change=jnp.full_like(control.eps, jnp.nan),
        eps=control.eps,
        steps=steps_of(state),
        cuts=jnp.zeros_like(control.steps),
        is_trending=jnp.zeros_like(screening),
        could_fall=jnp.zeros_like(screening),
        held_steps=control.held_steps + jnp.where(screening, 0, open_steps),
    )


def _of_loss(state: LossState) -> Report:
    control = state.control.unpack()
    return Report(
        **_shared_fields(state),
        tolerance=control.loss_tol,
        of_loss=jnp.ones_like(control.status, bool),
        loss_change=jnp.where(jnp.isfinite(control.bound), control.change, jnp.nan),
        eps=jnp.zeros_like(control.loss_tol),
        steps=control.steps,
        cuts=jnp.zeros_like(control.steps) if control.cuts is None else control.cuts,
        is_trending=jnp.isfinite(control.bound) & (Notes.of(control).is_level == 0),
        could_fall=Notes.of(control).proofs > 0,
        held_steps=control.held_steps,
    )


def _shared_fields(state: State) -> dict[str, jax.Array]:
    control = state.control.unpack()
    has_loss = jnp.isfinite(control.loss_half_width)
    return {
        "status": _status(state),
        "bound": control.bound,
        "attempts": control.attempts,
        "loss": jnp.where(has_loss, control.loss, jnp.nan),
        "loss_half_width": jnp.where(has_loss, control.loss_half_width, jnp.nan),
    }


def _status(state: State) -> jax.Array:
    return jnp.where(is_readable(state), state.control.status, Status.INVALID.value)


def _find(opt_state: PyTree) -> list[State]:
    """Return the wrapper's states inside `opt_state`, leaving out those with no parameters."""
    states = [state for state in find_states(opt_state) if jax.tree.leaves(reference(state))]
    if not states:
        raise ValueError(
            "Found no state of stop_when_converged here that has parameters. Wrap the optimizer "
            "with it and pass the optimizer's state."
        )
    return states


def _scalars(state: Any) -> State:
    """Strip a state down to what a report reads.

    The rest may contain leaves that jit rejects, or that lie on other devices.
    """
    check_version(state)
    if isinstance(state, StopState):
        return state._replace(
            window=state.window._replace(anchor=None, scratch=None), inner_state=None
        )
    inner = _scalars(read_state(state.inner_state)) if is_state(state.inner_state) else None
    return state._replace(averages=None, inner_state=inner)
