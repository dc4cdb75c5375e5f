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
        bound: On the change in the loss if `of_loss`, else on the gradient norm. If `ok`, it is
            certified for the current parameters. While a run goes on, it is what the last look
            found at an earlier averaged iterate, with no guarantee. Infinite before the first.
        tolerance: What `bound` must reach.
        of_loss: Which kind of tolerance those two refer to. Given both, the nearer to being met.
        loss_change: How the loss changed over the last half of the training, at the last look.
        eps: The tolerance on the gradient, or 0. With `rtol` it is final once measuring ends.
        steps: Gradients used. It stops counting when the run ends.
        held_steps: Those of `steps` spent measuring and confirming instead of training.
        attempts: Confirmations begun.
        loss: The expected loss at the point that `bound` refers to; NaN without `value=`.
        loss_half_width: Half the width of its normal interval at level `1 - delta`.
        cuts: How often `anneal` has cut the learning rate, each time to a quarter.
        is_trending: Whether the last look found the loss still clearly falling or rising.
        could_fall: Whether a step down the gradient was lately proved to gain more than `loss_tol`.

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
        """Whether the parameters are certified."""
        return self.status == Status.CONVERGED.value

    @property
    def ended(self) -> jax.Array:
        """Whether the run is over: certified, stalled or failed. A loop may stop on this."""
        return ~is_running(self.status)

    def __getitem__(self, index: Any) -> "Report":
        """Runs of a report from `vmap`, indexed as `ok` is."""
        if not np.ndim(self.status):
            raise TypeError("This is of one run, and has no axis to index.")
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
    """Whether the parameters are certified. For a run that may fail, see `Report.ended`.

    `opt_state` may be any pytree around the wrapper's state, such as the state of `optax.chain` or
    `optax.MultiSteps`, or a flax `TrainState`. If it holds several, as `optax.partition` can, all
    must have stopped; each guarantee then refers to the parameters at the time it was earned.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.stopped(state))
        False
    """
    return _all_converged([*map(_scalars, _find(opt_state))])


def report(opt_state: PyTree) -> Report:
    """The phase, bound, steps and loss of the run whose state lies inside `opt_state`.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.report(state).steps)
        0
    """
    return _summarise(_scalars(_only(_find(opt_state))))


def averaged(opt_state: PyTree, params: PyTree) -> PyTree:
    """The parameters to evaluate or export now: the latest averaged iterate, in any phase.

    While a test holds the parameters, a loop's own are at trial points, which may be far worse than
    any iterate. Once the run is certified, the two are the same.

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
    """Those with parameters to watch."""
    states = [state for state in find_states(opt_state) if jax.tree.leaves(reference(state))]
    if not states:
        raise ValueError(
            "Found no state of stop_when_converged here that has parameters. Wrap the optimizer "
            "with it and pass the optimizer's state."
        )
    return states


def _scalars(state: Any) -> State:
    """What a report reads. The rest may hold leaves that jit rejects, or lie on other devices."""
    check_version(state)
    if isinstance(state, StopState):
        return state._replace(
            window=state.window._replace(anchor=None, scratch=None), inner_state=None
        )
    inner = _scalars(read_state(state.inner_state)) if is_state(state.inner_state) else None
    return state._replace(averages=None, inner_state=inner)
