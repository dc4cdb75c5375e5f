"""Feed the loss rule, and move the parameters as it decides.

A step of training touches no copy of the parameters but for every fourth, which is averaged.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdjax._base.arrays import PyTree
from mdjax._base.moments import Moments
from mdjax._base.threefry import threefry
from mdjax._base.trees import lenient_promotion, once_if
from mdjax.optim import _holding, _loss_rule
from mdjax.optim._holding import Proposal
from mdjax.optim._state import (
    MAX_STEPS,
    VERSIONS,
    Averages,
    LossControl,
    LossState,
    Packed,
    StopState,
)
from mdjax.optim._status import Status, is_running

# Even, so that an oscillation that grows from step to step cannot cancel in the average.
_STRIDE = 4
_ROUNDINGS = 4  # that may lie between a held point and where it was sent

Books = tuple[Packed, Moments, Averages, PyTree]


def start(control: LossControl, params: PyTree, inner_state: PyTree) -> LossState:
    earliest, middle, latest, snapshot = (_holding.wide_copy(params) for _ in range(4))
    return LossState(
        version=jnp.int32(VERSIONS[LossState]),
        control=control.pack(),
        draws=_loss_rule.no_draws(control.delta.dtype),
        averages=Averages(earliest, middle, optax.tree.zeros_like(latest), snapshot),
        inner_state=inner_state,
    )


@jax.jit  # so that an eager loop does not compile the loops below anew at every step
@lenient_promotion()
def supervise(
    state: LossState, proposal: Proposal, grads: PyTree, params: PyTree, loss: jax.Array | None
) -> tuple[PyTree, LossState]:
    control = state.control.unpack()
    updates, inner_state = proposal

    # A gradient rule inside has holds of its own, which this one sits out, and its end is final.
    inner_was, inner_is = _status_inside(state.inner_state), _status_inside(inner_state)
    running, holding = is_running(control.status), control.status == Status.CONFIRMING.value
    trains = (control.status == Status.SCREENING.value) & (inner_was == Status.SCREENING.value)
    sampled = trains & (control.trained % _STRIDE == 0)
    control = control._replace(
        status=jnp.where(running & ~is_running(inner_is), inner_is, control.status),
        steps=control.steps + running.astype(jnp.int32),
        held_steps=control.held_steps + holding.astype(jnp.int32),
        trained=control.trained + trains.astype(jnp.int32),
        samples=control.samples + sampled.astype(jnp.int32),
    )

    def add_iterate(carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        total = jax.tree.map(
            lambda t, p, m: t + (p.astype(m.dtype) - m), carry[0], params, state.averages.middle
        )
        return total, _holding.all_finite(params)

    total, finite = once_if(sampled, add_iterate, (state.averages.latest, jnp.bool_(True)))
    due = trains & (inner_is == Status.SCREENING.value) & (control.trained >= control.next_look)
    due |= holding | ~finite | (running & (control.steps == MAX_STEPS))

    def look(books: Books) -> Books:
        control, draws, averages, updates = _look(
            books[0].unpack(), *books[1:], grads, params, loss, state.version
        )
        return control.pack(), draws, averages, updates

    books = control.pack(), state.draws, state.averages._replace(latest=total), updates
    packed, draws, averages, updates = once_if(due, look, books)
    return updates, LossState(state.version, packed, draws, averages, inner_state)


def last_hold(
    state: LossState, params: PyTree, steps: jax.Array
) -> tuple[PyTree, PyTree, LossState]:
    """The best parameters of an unfinished run, those to go on from, and a state to measure."""
    control, averages = state.control.unpack(), state.averages
    # An average that has only just begun is made up with the one before it.
    least = jnp.where(control.last_look > 0, (control.next_look - control.last_look) // 4, 0)
    control = control._replace(samples=jnp.maximum(control.samples, least // _STRIDE))
    average = _average(averages, control, params)
    latest = optax.tree.where(control.status == Status.CONFIRMING.value, averages.latest, average)
    averages = averages._replace(latest=latest, snapshot=latest)
    control = control._replace(
        status=jnp.int32(Status.CONFIRMING),
        stage=jnp.int32(_loss_rule.Stage.LAST_WORD),
        deadline=control.steps + steps,
        position=_uniform(control, control.change),
        bound=jnp.full_like(control.bound, jnp.inf),
    )
    draws = _loss_rule.no_draws(control.delta.dtype)
    return (
        optax.tree.cast_like(latest, params),
        optax.tree.cast_like(_on_segment(averages, control.position), params),
        state._replace(control=control.pack(), draws=draws, averages=averages),
    )


def _look(
    before: LossControl,
    draws: Moments,
    averages: Averages,
    updates: PyTree,
    grads: PyTree,
    params: PyTree,
    loss: jax.Array | None,
    version: jax.Array,
) -> tuple[LossControl, Moments, Averages, PyTree]:
    """Complete an average or take a draw, then go where the rule wants the next gradient."""
    dtype, held = before.delta.dtype, before.status == Status.CONFIRMING.value

    def complete(carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        snapshot = optax.tree.cast_like(optax.apply_updates(params, updates), averages.middle)
        return _average(averages._replace(latest=carry[0]), before, params), snapshot

    latest, snapshot = once_if(~held, complete, (averages.latest, averages.snapshot))
    averages = averages._replace(latest=latest, snapshot=snapshot)

    # The first jump's rounding is that of the iterate it left, which is not kept.
    first = (before.stage == _loss_rule.Stage.PILOT.value) & (draws.n[0] == 0)
    moved = held & ~first & _has_moved(averages, before.position, params)
    segment = optax.tree.sub(averages.earliest, latest)
    slope = _holding.dot(optax.tree.cast_like(grads, segment), segment, dtype)
    draws = Moments(_loss_rule.add_draw(before, draws, slope, loss).table.astype(dtype))
    control = optax.tree.where(held, _loss_rule.judge(before, draws), _loss_rule.look(before))

    faults = {
        Status.OUT_OF_STEPS: (before.steps == MAX_STEPS) & is_running(control.status),
        Status.PARAMS_MOVED: moved,
        Status.NON_FINITE: ~jnp.isfinite(slope),
        Status.INVALID: version != VERSIONS[LossState],
    }
    status = control.status
    for failure, cause in faults.items():  # The last that applies wins.
        status = jnp.where(cause, failure.value, status)
    control = control._replace(status=status, position=_uniform(before, slope))

    holds, certified = status == Status.CONFIRMING.value, status == Status.CONVERGED.value
    target = _on_segment(averages, jnp.where(holds, control.position, 0))
    target = optax.tree.where(holds | certified, target, snapshot)
    updates = _holding.jump_if(held | holds, target, params, updates)

    def shift(averages: Averages) -> Averages:
        _, middle, latest, snapshot = averages
        return Averages(middle, latest, optax.tree.zeros_like(latest), snapshot)

    same_stage = held & holds & (control.stage == before.stage)
    draws = optax.tree.where(same_stage, draws, _loss_rule.no_draws(dtype))
    return control, draws, once_if(~holds, shift, averages), updates


def _status_inside(inner_state: PyTree) -> jax.Array:
    if isinstance(inner_state, StopState):
        return inner_state.control.status
    return jnp.int32(Status.SCREENING)


def _average(averages: Averages, control: LossControl, params: PyTree) -> PyTree:
    """Rounded as the parameters are, so that the claim is about a point that they can take."""

    samples = jnp.maximum(control.samples, 1) * (1 + control.blend)

    def of_leaf(middle: jax.Array, total: jax.Array, like: jax.Array) -> jax.Array:
        mean = middle + total / samples.astype(total.dtype)
        return mean.astype(like.dtype).astype(middle.dtype)

    return jax.tree.map(of_leaf, averages.middle, averages.latest, params)


def _on_segment(averages: Averages, position: jax.Array) -> PyTree:
    return jax.tree.map(
        lambda a, b: b + position.astype(b.dtype) * (a - b), averages.earliest, averages.latest
    )


def _has_moved(averages: Averages, position: jax.Array, params: PyTree) -> jax.Array:
    def of_leaf(p: jax.Array, sent: jax.Array, *origins: jax.Array) -> jax.Array:
        limits = jnp.finfo(p.dtype)
        room = _ROUNDINGS * float(limits.eps) * sum(map(jnp.abs, origins)) + float(limits.tiny)
        return (jnp.abs(p.astype(sent.dtype) - sent) > room).any()

    origins = averages.earliest, averages.latest, averages.snapshot
    moves = jax.tree.map(of_leaf, params, _on_segment(averages, position), *origins)
    return jnp.array(jax.tree.leaves(moves)).any()


def _uniform(control: LossControl, salt: jax.Array) -> jax.Array:
    """An optimizer gets no key, so this hashes the step and a number that differs between runs."""
    words = (x.astype(jnp.uint32) for x in (_holding.fingerprint(salt), control.steps))
    bits, _ = threefry(np.uint32(0x6D646A61), np.uint32(0x786C6F73), *words)
    return ((bits >> np.uint32(9)).astype(control.delta.dtype) + 0.5) * 2.0**-23
