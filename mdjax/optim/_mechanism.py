"""One step of the wrapped optimizer, under either the loss test or the gradient test.

SCREENING ⇄ CONFIRMING ─▶ CONVERGED, or a failure

While SCREENING, the inner optimizer trains and its iterates are averaged. At scheduled steps the
test checks the progress; names in this package call such a check a *look*. A check may start a
pause, called a *hold*, whose status is CONFIRMING. During a pause the inner optimizer does not run,
and the updates move the parameters to wherever the test needs a gradient. A *control* is the record
of a test's scalar settings, plans and findings.

An ordinary step only trains and counts. All other work lies behind one condition, so that an
accelerator has to send only one flag back to the host.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import Array, Bool, PyTree
from mdjax._base.trees import is_traced, lenient_promotion, once_if
from mdjax.optim import _holding
from mdjax.optim._bundles import Bundles
from mdjax.optim._state import (
    MAX_STEPS,
    Control,
    LossControl,
    LossState,
    State,
    Status,
    StopState,
    is_readable,
    is_running,
    is_training,
    map_copies,
    steps_of,
    with_control,
)

Proposal = tuple[PyTree, PyTree]  # The inner optimizer's updates and its next state.
Update = Callable[[PyTree], Proposal]  # The inner optimizer's step, as a function of its state.


class Step(NamedTuple):
    """The gradients, parameters and loss that the user's loop passes to `update`."""

    grads: PyTree
    params: PyTree
    loss: jax.Array | None
    bundles: Bundles | None = None  # How small arrays were joined. It is set only during a check.


class Due(NamedTuple):
    """The work that this step needs besides training."""

    sample: Bool[Array, ""]  # Add the iterate to the average.
    look: Bool[Array, ""]  # Check the progress, or process a step of a pause.
    upgrade: Bool[Array, ""]  # Convert a state that was stored in an older format.


class Faults(NamedTuple):
    non_finite: Bool[Array, ""]
    moved: Bool[Array, ""]  # During a pause, the parameters are not where the test put them.


OwnState = TypeVar("OwnState", StopState, LossState)
OwnControl = TypeVar("OwnControl", Control, LossControl)


class Test(Protocol[OwnState, OwnControl]):
    """A test of convergence, which judges the averaged iterate from gradients."""

    def first_control(self, *arguments: Any, **settings: Any) -> OwnControl:
        """Return the test's scalars before the first step, from its settings."""

    def differs(self, control: OwnControl, fresh: OwnControl) -> Bool[Array, ""]:
        """Return whether the settings in `fresh` differ from those that the run began with."""

    def start(self, control: OwnControl, params: PyTree, inner_state: PyTree) -> OwnState:
        """Return the optimizer's state before the first step."""

    def count(self, state: OwnState, step: Step) -> tuple[OwnState, Due]:
        """Record a step, and return what further work it needs. This runs at every step."""

    def upgraded(self, state: OwnState) -> OwnState:
        """Return the state in the current format."""

    def sample(self, state: OwnState, params: PyTree) -> OwnState:
        """Add an iterate to the average."""

    def look(self, state: OwnState, step: Step, updates: PyTree) -> tuple[OwnState, Faults]:
        """Check the progress and set the next status. `updates` are the inner optimizer's."""

    def move(
        self, state: OwnState, before: OwnControl, step: Step, updates: PyTree
    ) -> tuple[OwnState, PyTree]:
        """Return the updates that reach the test's next point, or the point to resume from."""

    def average(self, state: OwnState, params: PyTree) -> PyTree:
        """Return the latest averaged iterate, in any phase."""

    def last_hold(
        self, state: OwnState, params: PyTree, steps: jax.Array
    ) -> tuple[PyTree, PyTree, OwnState]:
        """Prepare the final measurement of a run that is out of steps.

        Return the latest average, the parameters at which to take the next gradient, and a state
        whose next `steps` steps measure that average.
        """


def advance(test: Test, update: Update, state: State, step: Step) -> tuple[PyTree, State]:
    updates, inner_state = _propose(state.control.status, update, state.inner_state)
    # Keep the state of the user's optimizer out of `_supervise`, since jit may reject its leaves.
    inner = state.inner_state
    inner = inner._replace(inner_state=None) if isinstance(inner, State) else None
    updates, state = _supervise(test, state._replace(inner_state=inner), step, updates)
    return updates, _ended_with_inner(state._replace(inner_state=inner_state))


def advance_if_finite(test: Test, update: Update, state: State, step: Step) -> tuple[PyTree, State]:
    """Take a step under `optax.apply_if_finite`, whose skipped gradients the test skips too."""

    def skip(state: State) -> tuple[PyTree, State]:
        control = state.control.unpack()
        counts = is_running(control.status) & (steps_of(state) < MAX_STEPS - 1)
        updates, inner_state = _propose(control.status, update, state.inner_state)
        return updates, with_control(
            state._replace(inner_state=inner_state),
            steps=control.steps + counts.astype(jnp.int32),
            held_steps=control.held_steps
            + (counts & ~is_training(control.status)).astype(jnp.int32),
        )

    usual = functools.partial(advance, test, update, step=step)
    return _choose(_holding.all_finite(step.grads), usual, skip, state)


# Without jit, an eager caller would compile the loops inside at every step.
@functools.partial(jax.jit, static_argnums=0)
@lenient_promotion()
def _supervise(test: Test, state: State, step: Step, updates: PyTree) -> tuple[PyTree, State]:
    state, due = test.count(state, step)
    must_look = due.look | (steps_of(state) == MAX_STEPS) | ~is_readable(state)
    due = due._replace(look=must_look & is_running(state.control.status))
    return _attend(test, due, step, updates, state._replace(inner_state=None))


def _attend(
    test: Test, due: Due, step: Step, updates: PyTree, state: State
) -> tuple[PyTree, State]:
    bundles = Bundles.of(step.params, step.grads, updates)

    def attend(carry: Any) -> Any:
        updates, state, starts = carry
        state = once_if(due.sample, lambda x: test.sample(x, step.params), state)
        is_faulty = due.sample & ~_holding.all_finite(bundles.join(step.params))
        carry = updates, state, starts
        return once_if(
            due.look | due.upgrade | is_faulty, lambda x: in_bundles(is_faulty, *x), carry
        )

    def in_bundles(is_faulty: jax.Array, updates: PyTree, state: State, starts: PyTree) -> Any:
        joined = Step(bundles.join(step.grads), bundles.join(step.params), step.loss, bundles)
        carry = bundles.join(updates), test.upgraded(map_copies(bundles.join, state))
        updates, state = once_if(
            due.look | is_faulty, lambda x: _look(test, joined, is_faulty, *x), carry
        )
        split = functools.partial(bundles.split, starts=starts)
        # Return other `starts`, so that XLA cannot treat them as constants (see `Bundles.split`).
        return split(updates), map_copies(split, state), jax.tree.map(jnp.zeros_like, starts)

    carry = updates, state, bundles.starts
    return once_if(due.sample | due.look | due.upgrade, attend, carry)[:2]


def _look(
    test: Test, step: Step, is_faulty: jax.Array, updates: PyTree, before: State
) -> tuple[PyTree, State]:
    state, faults = test.look(before, step, updates)
    status = state.control.status
    causes = {  # The last that applies wins.
        Status.OUT_OF_STEPS: (steps_of(state) == MAX_STEPS) & is_running(status),
        Status.PARAMS_MOVED: faults.moved,
        Status.NON_FINITE: faults.non_finite | is_faulty,
        Status.INVALID: ~is_readable(state),
    }
    for failure, cause in causes.items():
        status = jnp.where(cause, failure.value, status)
    state = with_control(state, status=status)
    state, updates = test.move(state, before.control.unpack(), step, updates)
    return updates, state


def _propose(status: jax.Array, update: Update, state: PyTree) -> Proposal:
    """Return the inner optimizer's step from `state`, or zero updates if it is not training."""

    def pause(state: PyTree) -> Proposal:
        if not is_traced(status):  # The optimizer may be one that only runs eagerly.
            return optax.tree.zeros_like(update(state)[0]), state
        # Some optimizers keep state in another dtype after their first step than at init.
        updates, stepped = jax.eval_shape(update, state)
        return optax.tree.zeros_like(updates), jax.tree.map(
            lambda old, new: (
                old if jnp.result_type(old) == new.dtype else jnp.asarray(old, new.dtype)
            ),
            state,
            stepped,
        )

    def select(state: PyTree) -> Proposal:
        return optax.tree.where(is_training(status), update(state), pause(state))

    def branch(state: PyTree) -> Proposal:
        return _choose(is_training(status), update, pause, state)

    if not is_traced(status):
        return branch(state)
    # A CPU branches, since a select has to copy the old state. An accelerator selects, since a
    # branch has to send its condition back to the host.
    return jax.lax.platform_dependent(state, cpu=branch, default=select)


def _choose(
    condition: jax.Array, if_true: Callable[..., Any], if_false: Callable[..., Any], state: PyTree
) -> Any:
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false, state)
    return (if_true if condition else if_false)(state)


def _ended_with_inner(state: State) -> State:
    """End the loss test if the gradient test inside it has ended, when both are in use."""
    if not isinstance(state.inner_state, State):
        return state
    own, inner = state.control.status, state.inner_state.control.status
    return with_control(state, status=jnp.where(is_running(own) & ~is_running(inner), inner, own))
