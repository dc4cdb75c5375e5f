"""Once the loss has levelled off, look for proof that it could still fall.

An optimizer that does not move passes the loss test too, so two more stages follow a pass.
`Stage.AIM` averages gradients at the averaged iterate, to find a downhill direction. `Stage.PROBE`
then takes the loss test's draws along a short line in that direction. If they show that the far end
is lower by more than the tolerance, that is a *proof*, and the run is not certified.

The parameters with the noisiest gradients dominate that direction. If other parameters have a small
but clear slope, a line along those alone is tried first.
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

# These constants do not affect the guarantee. Falls in the loss are in units of `loss_tol`.
# The line is so long that a linear loss would fall by this much. A parabola whose minimum is F
# lower then falls by 4 - 4/F.
_LINEAR_FALL = 4.0
_GAP = 1.0  # The test is designed for a fall of 2, and needs an estimated fall above 1.5.
_LONGEST_LINE = 16  # The longest line, as a multiple of max(norm of the parameters, 1).
_LONGEST_SMALL_SLOPE = 2.0**16  # The longest line along small slopes, in the same units.
# An entry's slope is clear if √n times its mean gradient is this many times its largest gradient,
# which is about 5 standard errors.
_CLEAR = 2.2
_PROBE_STEPS = 16  # The most draws along the line, for each gradient that chose its direction.
_ROUNDINGS = 32  # A move within this many rounding errors does not count as a move.
_STALLED = 3  # So many proofs make a stall, unless training has moved further in between.
_LATEST_START = 1024  # Parameters that never moved can stall only after this many `min_steps`.
_PROGRESS = 4.0  # A fall of this size during training resets the count of proofs.
# `Notes.reach` is 4·log₂(distance) + 1024, so that it is a small non-negative integer.
_REACH_STEPS, _NO_REACH = 4, 2**10


def noting(control: LossControl, segment: PyTree) -> LossControl:
    """Record how far training has moved, at a check or at the end of a test.

    Reset the count of proofs if the loss has clearly fallen, or training moves further than before.
    """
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
    # A warm-up or a slow start moves further from each check to the next.
    afresh = has_fallen | (has_passed & (reach > notes.reach + 1))
    return notes._replace(
        has_moved=notes.has_moved | (reach > 0),
        proofs=jnp.where(afresh, 0, notes.proofs),
        reach=jnp.where(has_fallen, 0, jnp.where(afresh, reach, notes.reach)),
    ).into(control)


def before_aiming(averages: Averages, control: LossControl, step: Step) -> Averages:
    """Reuse the memory of two averages for the sums that `aim` keeps.

    `latest` will hold the sum of the gradients, and `earliest` the logarithm of each entry's
    largest gradient. An entry that stood still while others of its array moved by more than
    rounding is taken to be masked or at a bound. It gets a logarithm of +inf, which tells `aim` to
    leave it out.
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
    """Add a gradient to the sum, and also return its dot product with the sum before it."""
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
    """Choose the downhill line to test, if the mean gradient stands out from its noise."""
    n, mean, std = draws.n[0], Draw(*draws.mean).fall, Draw(*draws.std).fall
    total, point = averages.latest, optax.tree.cast_like(params, averages.latest)
    length, size = (jnp.sqrt(_holding.dot(x, x, n.dtype)) for x in (total, point))
    # The mean dot product over all pairs of gradients is unbiased for the squared norm, here
    # divided by the tolerance. Too low an estimate would make the line too long, so one standard
    # error is added.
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
    """Return a line along the entries with a clear slope, and whether other entries hide them.

    Each entry moves by its mean gradient over the square of its largest gradient, so the line does
    not depend on the units of the parameters.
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
    """Decide after a draw along the line whether a fall is proved, or the attempt has failed."""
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
    """Cancel one earlier proof, or certify the run if there is none and the loss is level."""
    notes = Notes.of(control)
    is_done = (notes.is_level == 1) & (notes.proofs == 0)
    status = jnp.where(is_done, Status.CONVERGED.value, Status.SCREENING.value)
    control = notes._replace(proofs=jnp.maximum(notes.proofs - 1, 0)).into(control)
    return control._replace(status=status.astype(jnp.int32))
