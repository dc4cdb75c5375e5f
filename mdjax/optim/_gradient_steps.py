"""Feed the gradient rule, and move the parameters as it decides."""

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax._base.trees import once_if
from mdjax.optim import _gradient_rule, _holding, _window
from mdjax.optim._holding import Proposal
from mdjax.optim._state import VERSIONS, Control, Packed, StopState, Window
from mdjax.optim._status import Status, is_running, is_training


def start(control: Control, params: PyTree, inner_state: PyTree) -> StopState:
    window = _window.empty(params, control.eps.dtype)
    return StopState(jnp.int32(VERSIONS[StopState]), control.pack(), window, inner_state)


@jax.jit  # so that an eager loop does not compile the loop below anew at every step
def supervise(
    state: StopState, proposal: Proposal, grads: PyTree, params: PyTree, loss: jax.Array | None
) -> tuple[PyTree, StopState]:
    control = state.control.unpack()
    updates, inner_state = proposal
    window = _window.add(state.window, control, grads, params, loss)
    due = (window.size >= control.next_look) | ~_window.is_finite(window)

    def look(carry: tuple[Packed, Window, PyTree]) -> tuple[Packed, Window, PyTree]:
        control, window, updates = _look(carry[0].unpack(), *carry[1:], params, state.version)
        return control.pack(), window, updates

    packed, window, updates = once_if(
        due & is_running(control.status), look, (state.control, window, updates)
    )
    return updates, StopState(state.version, packed, window, inner_state)


def last_hold(
    state: StopState, params: PyTree, steps: jax.Array
) -> tuple[PyTree, PyTree, StopState]:
    """The best parameters of an unfinished run, twice, and a state that measures them."""
    control = state.control.unpack()
    average = optax.tree.cast_like(_window.averaged_iterate(state.window), params)
    best = optax.tree.where(control.status == Status.SCREENING.value, average, params)
    control = control._replace(
        status=jnp.int32(Status.MEASURING),
        steps=control.steps + state.window.size,
        rtol=jnp.zeros_like(control.rtol),
        min_steps=steps,
        deadline=steps,
        next_look=jnp.int32(1),
        bound=jnp.full_like(control.bound, jnp.inf),
    )
    window = _window.cleared(state.window, jnp.bool_(True))
    return best, best, state._replace(control=control.pack(), window=window)


def _look(
    before: Control, window: Window, updates: PyTree, params: PyTree, version: jax.Array
) -> tuple[Control, Window, PyTree]:
    """Ask the rule, and jump to the averaged iterate or back to the snapshot if it says so."""
    moments = _window.moments(window, before.eps)
    finite = _window.is_finite(window) & jnp.isfinite(moments.norm) & _holding.all_finite(params)
    fault = jnp.where(finite, 0, Status.NON_FINITE.value)
    fault = jnp.where(version == VERSIONS[StopState], fault, Status.INVALID.value)
    control, close = _gradient_rule.look(
        before, moments, _holding.fingerprint(params), fault.astype(jnp.int32)
    )

    screening = before.status == Status.SCREENING.value
    hold = screening & (control.status == Status.CONFIRMING.value)
    resume = (before.status == Status.CONFIRMING.value) & is_training(control.status)

    # Folding the offsets into the anchor keeps them centred, so that their sum cannot stall.
    target = optax.tree.where(screening, _window.averaged_iterate(window), window.anchor)
    snapshot = optax.tree.cast_like(optax.apply_updates(params, updates), target)
    window = window._replace(
        anchor=optax.tree.where(hold, snapshot, target),
        scratch=jax.tree.map(lambda leaf: jnp.where(screening, 0, leaf), window.scratch),
    )
    updates = _holding.jump_if(hold | resume, target, params, updates)
    return control, _window.cleared(window, close), updates
