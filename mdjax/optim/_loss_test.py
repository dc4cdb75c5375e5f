"""The test of a change in the loss, from gradients at random points between two averages.

`_loss_rule` makes the decisions. This module maintains the averaged iterates, and moves the
parameters to the points at which the test needs gradients while training is paused.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdjax._base.arrays import PyTree
from mdjax._base.moments import Moments
from mdjax._base.threefry import threefry
from mdjax._base.trees import once_if, size_of
from mdjax.optim import _annealing, _averages, _holding, _loss_rule, _refutation
from mdjax.optim._averages import Books
from mdjax.optim._bounds import later_by
from mdjax.optim._loss_rule import Stage
from mdjax.optim._mechanism import Due, Faults, Step, Test
from mdjax.optim._state import (
    VERSIONS,
    LossControl,
    LossState,
    Status,
    StopState,
    is_running,
    with_control,
)

# One iterate in this many enters the average. The stride is even, so that an oscillation that
# changes sign at every step cannot cancel out and hide its growth.
_STRIDE, _LONG_STRIDE = 4, 16
# Above this, averaging is a large part of a step, so it uses the long stride.
_MANY_PARAMETERS = 2**16
_WHOLE_AVERAGES, _VERSION, _VERSION_THAT_ANNEALS = VERSIONS[LossState]


class LossTest(Test[LossState, LossControl]):
    """Certifies that the expected loss differs by at most `loss_tol` between two averages."""

    first_control = staticmethod(_loss_rule.start)
    differs = staticmethod(_loss_rule.differs)

    def start(self, control: LossControl, params: PyTree, inner_state: PyTree) -> LossState:
        draws = _loss_rule.no_draws(control.delta.dtype)
        averages = _averages.start(params)
        version = _VERSION if control.cuts is None else _VERSION_THAT_ANNEALS
        return LossState(jnp.int32(version), control.pack(), draws, averages, inner_state)

    def count(self, state: LossState, step: Step) -> tuple[LossState, Due]:
        control, inner = state.control.unpack(), state.inner_state
        holds, trains = (control.status == x.value for x in (Status.CONFIRMING, Status.SCREENING))
        if isinstance(inner, StopState):  # The inner gradient test's pauses are not training.
            trains &= inner.control.status == Status.SCREENING.value
        is_old = state.version == _WHOLE_AVERAGES
        sampled = trains & (control.trained % _stride(step.params) == 0) & ~is_old
        # The inner test can pause only at its own checks. Avoid those steps, so that the two tests
        # never pause together.
        may_look = trains & (control.trained >= control.next_look - 1)
        if isinstance(inner, StopState):
            may_look &= inner.window.size + 1 < inner.control.unpack().next_look
        state = with_control(
            state,
            steps=control.steps + is_running(control.status),
            held_steps=control.held_steps + holds,
            trained=control.trained + trains,
            samples=control.samples + sampled,
        )
        return state, Due(sampled, holds | may_look, is_old)

    def upgraded(self, state: LossState) -> LossState:
        control, is_old = state.control.unpack(), state.version == _WHOLE_AVERAGES
        holds = control.status == Status.CONFIRMING.value
        averages, control = once_if(
            is_old, lambda x: _averages.upgraded(*x, holds), (state.averages, control)
        )
        version = jnp.where(is_old, _VERSION, state.version)
        return state._replace(version=version, control=control.pack(), averages=averages)

    def sample(self, state: LossState, params: PyTree) -> LossState:
        return state._replace(averages=_averages.with_iterate(state.averages, params))

    def look(self, state: LossState, step: Step, updates: PyTree) -> tuple[LossState, Faults]:
        before, draws, dtype = state.control.unpack(), state.draws, state.draws.table.dtype
        held = before.status == Status.CONFIRMING.value
        aiming, probing = (held & (before.stage == x.value) for x in (Stage.AIM, Stage.PROBE))
        averages, before = once_if(
            ~held,
            lambda x: _averages.completed(*x, optax.apply_updates(step.params, updates)),
            (state.averages, before),
        )
        # Do not check the parameters at the first step of a pause. Their rounding error depends on
        # the iterate that they jumped from, which is not stored.
        first = (before.stage == Stage.PILOT.value) & (draws.n[0] == 0)
        moved = held & ~first & _averages.has_moved(averages, before, step.params)
        grads = optax.tree.cast_like(step.grads, averages.latest)
        segment = _averages.segment(averages, before)

        # The slope and `moved` are computed from the averages, which this `once_if` may overwrite.
        # Passing them through it orders the reads first, so XLA need not copy the averages.
        averages, slope, moved = once_if(
            aiming,
            lambda x: (*_refutation.aim(x[0], grads, dtype), False),
            (averages, _holding.dot(grads, segment, dtype), moved),
        )
        draws = Moments(_loss_rule.add_draw(before, draws, slope, step.loss).table.astype(dtype))

        control = optax.tree.where(held, _loss_rule.judge(before, draws), _loss_rule.look(before))
        is_over = (control.stage != before.stage) | (control.status != before.status)
        is_news = ~held | ((before.stage <= Stage.TEST.value) & is_over)
        control = once_if(is_news, lambda x: _refutation.noting(x, segment), control)
        control = optax.tree.where(probing, _refutation.judge(before, draws), control)
        averages, control = once_if(
            aiming & (before.steps >= before.deadline),
            lambda x: _refutation.take_aim(before, draws, x[0], step.params),
            (averages, optax.tree.where(aiming, before, control)),
        )
        control = _annealing.after_a_draw(before, control)._replace(
            position=_uniform(before, slope)
        )
        state = state._replace(control=control.pack(), draws=draws, averages=averages)
        # The line of `Stage.PROBE` may leave the loss's domain, so a NaN there is not a fault.
        return state, Faults(~jnp.isfinite(slope) & ~probing, moved)

    def move(
        self, state: LossState, before: LossControl, step: Step, updates: PyTree
    ) -> tuple[LossState, PyTree]:
        control, averages = state.control.unpack(), state.averages
        held, holds = (x.status == Status.CONFIRMING.value for x in (before, control))
        same_stage = held & holds & (control.stage == before.stage)
        aims = holds & (control.stage == Stage.AIM.value)

        def go_on(updates: PyTree) -> PyTree:
            return _holding.jump(_averages.held_point(averages, control), step.params, updates)

        def leave_segment(carry: tuple[Books, PyTree]) -> tuple[Books, PyTree]:
            (averages, control), updates = carry
            stays = aims | (control.status == Status.CONVERGED.value)
            if control.cuts is not None:  # After a cut, training goes on from the average.
                stays |= control.cuts > before.cuts
            target = optax.tree.where(stays, averages.latest, averages.snapshot)
            aiming = _refutation.before_aiming(averages, control, step), control
            books = optax.tree.where(aims, aiming, _averages.released(averages, control))
            return books, _holding.jump_if(held, target, step.params, updates)

        carry = (averages, control), once_if(holds & ~aims, go_on, updates)
        (averages, after), updates = once_if(~holds | (aims & ~same_stage), leave_segment, carry)
        draws = optax.tree.where(same_stage, state.draws, _loss_rule.no_draws(control.delta.dtype))
        return state._replace(control=after.pack(), draws=draws, averages=averages), updates

    def average(self, state: LossState, params: PyTree) -> PyTree:
        control, (_, _, latest, total) = state.control.unpack(), state.averages
        control = _with_enough_samples(control, params)
        partial = _averages.new_average(latest, total, control, params)
        trains, holds = (control.status == x.value for x in (Status.SCREENING, Status.CONFIRMING))
        average = optax.tree.cast_like(optax.tree.where(trains, partial, latest), params)
        # During `Stage.AIM` the parameters are the average, and `latest` holds a sum of gradients.
        is_held = (holds & (control.stage == Stage.AIM.value)) | (
            control.status == Status.CONVERGED.value
        )
        return optax.tree.where(is_held | (state.version == _WHOLE_AVERAGES), params, average)

    def last_hold(
        self, state: LossState, params: PyTree, steps: jax.Array
    ) -> tuple[PyTree, PyTree, LossState]:
        control, averages = state.control.unpack(), state.averages
        held = control.status == Status.CONFIRMING.value
        best, control = self.average(state, params), _with_enough_samples(control, params)
        completed = _averages.completed(averages, control, params)
        averages, control = optax.tree.where(held, (averages, control), completed)

        measuring = _measuring(control, steps)
        # A run that is paused after passing its test already has a fresh measurement.
        measured = control._replace(status=jnp.int32(Status.OUT_OF_STEPS))
        control = optax.tree.where(held & (control.stage >= Stage.AIM.value), measured, measuring)
        averages = averages._replace(snapshot=averages.latest)
        draws = _loss_rule.no_draws(control.delta.dtype)
        state = state._replace(control=control.pack(), draws=draws, averages=averages)
        return best, optax.tree.cast_like(_averages.held_point(averages, control), params), state

    def comparison(
        self, state: LossState, params: PyTree, earlier: PyTree, steps: jax.Array
    ) -> tuple[PyTree, LossState]:
        """Return the parameters and state that measure the change in the loss since `earlier`."""
        control, like = state.control.unpack(), state.averages.latest
        latest, earlier = (optax.tree.cast_like(x, like) for x in (params, earlier))
        averages, control = _averages.with_offsets(
            state.averages._replace(latest=latest, snapshot=latest),
            _measuring(control, steps),
            earliest=optax.tree.sub(earlier, latest),
        )
        draws = _loss_rule.no_draws(control.delta.dtype)
        state = state._replace(control=control.pack(), draws=draws, averages=averages)
        return optax.tree.cast_like(_averages.held_point(averages, control), params), state


def _measuring(control: LossControl, steps: jax.Array) -> LossControl:
    """Start a pause of `steps` steps that measures the change in the loss and certifies nothing."""
    return control._replace(
        status=jnp.int32(Status.CONFIRMING),
        stage=jnp.int32(Stage.LAST_WORD),
        deadline=later_by(control.steps, steps),
        position=_uniform(control, control.change),
        bound=jnp.full_like(control.bound, jnp.inf),
    )


def _with_enough_samples(control: LossControl, params: PyTree) -> LossControl:
    """Pad an average that has few iterates so far with copies of the previous average."""
    least = jnp.where(control.last_look > 0, (control.next_look - control.last_look) // 4, 0)
    return control._replace(samples=jnp.maximum(control.samples, least // _stride(params)))


def _stride(params: PyTree) -> int:
    return _LONG_STRIDE if size_of(params) > _MANY_PARAMETERS else _STRIDE


def _uniform(control: LossControl, salt: jax.Array) -> jax.Array:
    """Return a uniform number in (0, 1).

    An optimizer gets no random key, so this hashes the step with `salt`, which differs between
    runs.
    """
    words = (x.astype(jnp.uint32) for x in (_holding.fingerprint(salt), control.steps))
    bits, _ = threefry(np.uint32(0x6D646A61), np.uint32(0x786C6F73), *words)
    return ((bits >> np.uint32(9)).astype(control.delta.dtype) + 0.5) * 2.0**-23
