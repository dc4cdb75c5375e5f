"""The test of a gradient norm: pause at the averaged iterate, and average the gradients there."""

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax.optim import _gradient_rule, _holding, _window
from mdjax.optim._mechanism import Due, Faults, Step, Test
from mdjax.optim._state import VERSIONS, Control, Status, StopState, is_training, with_control


class GradientTest(Test[StopState, Control]):
    """Certifies that the expected gradient at the averaged iterate is within `eps` of zero."""

    first_control = staticmethod(_gradient_rule.start)
    differs = staticmethod(_gradient_rule.differs)

    def start(self, control: Control, params: PyTree, inner_state: PyTree) -> StopState:
        window = _window.empty(params, control.eps.dtype)
        return StopState(jnp.int32(VERSIONS[StopState][-1]), control.pack(), window, inner_state)

    def count(self, state: StopState, step: Step) -> tuple[StopState, Due]:
        control = state.control.unpack()
        window = _window.add(state.window, control, step.grads, step.params, step.loss)
        due = (window.size >= control.next_look) | ~_window.is_finite(window)
        never = jnp.bool_(False)
        return state._replace(window=window), Due(sample=never, look=due, upgrade=never)

    def upgraded(self, state: StopState) -> StopState:
        return state

    def sample(self, state: StopState, params: PyTree) -> StopState:
        """Do nothing, because `count` has already added every iterate to the average."""
        return state

    def look(self, state: StopState, step: Step, updates: PyTree) -> tuple[StopState, Faults]:
        before, window = state.control.unpack(), state.window
        summary = _window.moments(window, before.eps)
        fingerprint = _holding.fingerprint(step.params)
        finite = _window.is_finite(window) & jnp.isfinite(summary.norm)
        screening = before.status == Status.SCREENING.value
        # A window is checked after its first step, to record the checksum of the parameters.
        before = before._replace(
            fingerprint=jnp.where(window.size == 1, fingerprint, before.fingerprint)
        )
        faults = Faults(
            non_finite=~(finite & _holding.all_finite(step.params)),
            moved=~screening & (fingerprint != before.fingerprint),
        )
        control, closes = _gradient_rule.look(before, summary, faults.non_finite | faults.moved)

        # Move the anchor to the current average. The offsets from it then stay small, so their sum
        # does not grow until rounding swallows new terms.
        window = window._replace(
            anchor=optax.tree.where(screening, _window.averaged_iterate(window), window.anchor),
            scratch=jax.tree.map(lambda leaf: jnp.where(screening, 0, leaf), window.scratch),
        )
        return state._replace(
            control=control.pack(), window=_window.cleared(window, closes)
        ), faults

    def move(
        self, state: StopState, before: Control, step: Step, updates: PyTree
    ) -> tuple[StopState, PyTree]:
        status, target = state.control.status, state.window.anchor
        holds = (before.status == Status.SCREENING.value) & (status == Status.CONFIRMING.value)
        resumes = (before.status == Status.CONFIRMING.value) & is_training(status)
        snapshot = optax.tree.cast_like(optax.apply_updates(step.params, updates), target)
        window = state.window._replace(anchor=optax.tree.where(holds, snapshot, target))
        updates = _holding.jump_if(holds | resumes, target, step.params, updates)
        return state._replace(window=window), updates

    def average(self, state: StopState, params: PyTree) -> PyTree:
        average = optax.tree.cast_like(_window.averaged_iterate(state.window), params)
        return optax.tree.where(state.control.status == Status.SCREENING.value, average, params)

    def last_hold(
        self, state: StopState, params: PyTree, steps: jax.Array
    ) -> tuple[PyTree, PyTree, StopState]:
        control, best = state.control.unpack(), self.average(state, params)
        state = with_control(
            state._replace(window=_window.cleared(state.window, jnp.bool_(True))),
            status=jnp.int32(Status.MEASURING),
            steps=control.steps + state.window.size,
            rtol=jnp.zeros_like(control.rtol),
            min_steps=steps,
            deadline=steps,
            next_look=jnp.int32(1),
            bound=jnp.full_like(control.bound, jnp.inf),
        )
        return best, best, state
