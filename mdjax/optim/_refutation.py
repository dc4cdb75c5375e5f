"""Once the loss has levelled off, look for proof that it could still fall.

An optimizer that does not move passes the loss test too. So gradients at the averaged iterate first
give a direction of descent, and then the same draws as the test's, along a short line in that
direction, can prove that its far end is lower by more than the tolerance.

The noisiest parameters decide that direction. If others have a small but clear slope, a line along
those alone is tried first.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax._base.moments import Moments, ratio
from mdjax.optim import _averages, _holding
from mdjax.optim._bounds import later_by, sequential_margin
from mdjax.optim._bundles import sums_by_array
from mdjax.optim._loss_rule import Draw, Stage, pilot_size
from mdjax.optim._mechanism import Step
from mdjax.optim._state import Averages, LossControl, Notes, Status

# None of these constants bears on the guarantee. Falls are in units of `loss_tol`.
_LINEAR_FALL = 4.0  # along the line. A parabola that can fall by F then does so by 4 - 4/F.
_GAP = 1.0  # A proof is quickest for a fall of 2, and none under 1.5 is looked for.
_LONGEST_LINE = 16  # times the norm of the parameters, or 1
_LONGEST_SMALL_SLOPE = 2.0**16  # the same, for a line along small slopes
_CLEAR = 2.2  # √n times an entry's mean gradient, over its largest; about 5 standard errors
_PROBE_STEPS = 16  # times those spent aiming, at most
_ROUNDINGS = 32
_STALLED = 3  # proofs, while the training's reach has not grown
_LATEST_START = 1024  # times `min_steps`
_PROGRESS = 4.0  # a fall that clears the count of proofs
_REACH_STEPS, _NO_REACH = 4, 2**10  # to a doubling; where the scale of `Notes.reach` starts


def noting(control: LossControl, segment: PyTree) -> LossControl:
    """At a look or a test's end: how far the training has moved, and whether to any purpose."""
    notes, dtype = Notes.of(control), control.delta.dtype
    sizes = [jnp.abs(x).sum().astype(dtype) for x in jax.tree.leaves(segment)]
    steps = jnp.log2(jnp.stack(sizes).sum()) * _REACH_STEPS + _NO_REACH
    reach = jnp.clip(steps, 0, 2 * _NO_REACH - 1).astype(jnp.int32)
    has_passed = (control.status == Status.CONFIRMING.value) & (control.stage == Stage.AIM.value)
    has_ended = control.status != Status.CONFIRMING.value
    has_fallen = (
        has_ended
        & (control.bound < -2 * control.change)
        & (-control.change > _PROGRESS * control.loss_tol)
    )
    # A warm-up or a slow start moves further from each look to the next.
    afresh = has_fallen | (has_passed & (reach > notes.reach + 1))
    return notes._replace(
        has_moved=notes.has_moved | (reach > 0),
        proofs=jnp.where(afresh, 0, notes.proofs),
        reach=jnp.where(has_fallen, 0, jnp.where(afresh, reach, notes.reach)),
    ).into(control)


def before_aiming(averages: Averages, control: LossControl, step: Step) -> Averages:
    """Make room for what `aim` adds up.

    The sum of the gradients takes the place of the point that is being held, and the logarithm of
    each entry's largest gradient takes that of the earliest average. An entry that stands still
    while others of its array move by more than rounding is masked or at a bound. It gets an
    infinite logarithm, which leaves it out.
    """

    def first_logarithms(offset: jax.Array, value: jax.Array, sizes: list[int]) -> jax.Array:
        rounding = (
            _ROUNDINGS * float(jnp.finfo(value.dtype).eps) * jnp.abs(value.astype(offset.dtype))
        )
        moves = sums_by_array(jnp.where(offset != 0, jnp.abs(offset) - rounding, 0), sizes) > 0
        return jnp.where((offset == 0) & moves, jnp.inf, -jnp.inf)

    assert step.bundles is not None
    offsets = _averages.offset(averages.middle, Notes.of(control).middle_scale, averages.latest)
    logarithms = [*map(first_logarithms, offsets, step.params, step.bundles.sizes)]
    return averages._replace(
        earliest=optax.tree.cast_like(logarithms, averages.earliest),
        latest=optax.tree.zeros_like(averages.latest),
    )


def aim(averages: Averages, grads: PyTree, dtype: jnp.dtype) -> tuple[Averages, jax.Array]:
    """Add a gradient to their sum, and return its product with those before it too."""
    grads = jax.tree.map(lambda g, log: jnp.where(log == jnp.inf, 0, g), grads, averages.earliest)
    largest = jax.tree.map(
        lambda g, log: jnp.maximum(log, jnp.log2(jnp.abs(g)).astype(log.dtype)),
        grads,
        averages.earliest,
    )
    product = _holding.dot(grads, averages.latest, dtype)
    return averages._replace(
        earliest=largest, latest=optax.tree.add(averages.latest, grads)
    ), product


def take_aim(
    control: LossControl, draws: Moments, averages: Averages, params: PyTree
) -> tuple[Averages, LossControl]:
    """Lay the line, if the gradient stands out from its noise."""
    n, mean, std = draws.n[0], Draw(*draws.mean).fall, Draw(*draws.std).fall
    total, point = averages.latest, optax.tree.cast_like(params, averages.latest)
    length, size = (jnp.sqrt(_holding.dot(x, x, n.dtype)) for x in (total, point))
    # Over all pairs of gradients, so unbiased for the squared norm; in units of the tolerance. Too
    # low an estimate would overshoot, so it is raised by its standard error.
    squared_norm = 2 * (mean + std / jnp.sqrt(n)) / (n - 1)
    scale = _LINEAR_FALL / squared_norm / n
    is_seen = (mean > 0) & (scale * length < _LONGEST_LINE * jnp.maximum(size, 1))
    line = jax.tree.map(lambda x: x * jnp.where(is_seen, -scale, 0).astype(x.dtype), total)

    notes = Notes.of(control)
    other, is_hidden = _along_small_slopes(averages, n, control.loss_tol)
    is_near = jnp.sqrt(_holding.dot(other, other, n.dtype)) < _LONGEST_SMALL_SLOPE * jnp.maximum(
        size, 1
    )
    is_first = is_hidden & is_near & (notes.tried_small_slopes == 0)
    control = notes._replace(tried_small_slopes=is_first).into(control)
    averages, control = _averages.with_offsets(
        averages._replace(latest=point), control, earliest=optax.tree.where(is_first, other, line)
    )
    deadline = later_by(control.steps, _PROBE_STEPS * n)
    probe = control._replace(stage=jnp.int32(Stage.PROBE), deadline=deadline)
    return averages, optax.tree.where(is_seen | is_first, probe, _unrefuted(control))


def _along_small_slopes(
    averages: Averages, n: jax.Array, loss_tol: jax.Array
) -> tuple[PyTree, jax.Array]:
    """A line along the entries with a clear slope, and whether other entries hide those.

    Each moves by its mean gradient over the square of its largest, so its units do not matter.
    """

    def direction(total: jax.Array, log: jax.Array) -> jax.Array:
        inverse = jnp.exp2(-log.astype(total.dtype))
        is_clear = jnp.abs(total * inverse) > (_CLEAR * jnp.sqrt(n)).astype(total.dtype)
        return jnp.where(is_clear, total * inverse * inverse, 0)

    total = averages.latest
    ascent = jax.tree.map(direction, total, averages.earliest)
    clear = jax.tree.map(lambda x, up: jnp.where(up != 0, x, 0), total, ascent)
    slope = _holding.dot(ascent, total, n.dtype) / n
    is_hidden = (slope > 0) & (
        2 * _holding.dot(clear, clear, n.dtype) < _holding.dot(total, total, n.dtype)
    )
    scale = -ratio(_LINEAR_FALL * loss_tol, slope)
    return jax.tree.map(lambda x: x * scale.astype(x.dtype), ascent), is_hidden


def judge(control: LossControl, draws: Moments) -> LossControl:
    """After a draw along the line."""
    n, fall, std = draws.n[0], -Draw(*draws.mean).fall, Draw(*draws.std).fall
    margin = sequential_margin(std**2, n, control.delta, jnp.asarray(_GAP, n.dtype))
    informed, least = n >= pilot_size(control), 1 + _GAP / 2
    proved = informed & (fall - margin > least)
    hopeless = ~jnp.isfinite(fall) | (informed & ~(fall + 3 * std / jnp.sqrt(n) > least))
    length = jnp.maximum(control.min_steps, control.steps // 32)
    again = control._replace(stage=jnp.int32(Stage.AIM), deadline=later_by(control.steps, length))
    unproved = optax.tree.where(
        Notes.of(control).tried_small_slopes == 1, again, _unrefuted(control)
    )
    over = optax.tree.where(proved, _refuted(control), unproved)
    return optax.tree.where(proved | hopeless | (control.steps >= control.deadline), over, control)


def _refuted(control: LossControl) -> LossControl:
    notes = Notes.of(control)
    proofs = jnp.minimum(notes.proofs + 1, _STALLED)
    is_late = notes.has_moved | (control.trained // _LATEST_START >= control.min_steps)
    status = jnp.where(is_late & (proofs == _STALLED), Status.STALLED.value, Status.SCREENING.value)
    return (
        notes._replace(proofs=proofs, tried_small_slopes=0)
        .into(control)
        ._replace(status=status.astype(jnp.int32))
    )


def _unrefuted(control: LossControl) -> LossControl:
    """One failure to prove a fall cancels one earlier proof."""
    notes = Notes.of(control)
    is_done = (notes.is_level == 1) & (notes.proofs == 0)
    status = jnp.where(is_done, Status.CONVERGED.value, Status.SCREENING.value)
    control = notes._replace(proofs=jnp.maximum(notes.proofs - 1, 0)).into(control)
    return control._replace(status=status.astype(jnp.int32))
