"""The decisions behind a tolerance on the loss: when to test, and what the draws show.

With a and b two averaged iterates and U uniform on [0, 1], the dot product of a - b with the
gradient at b + U(a - b) is an unbiased draw of f(a) - f(b). At each scheduled check, training may
pause to take a few such draws, the *pilot*. If the pilot suggests that a test can pass, the test
follows on fresh draws. Draws of the change are in units of `loss_tol`. This module sees only
scalars.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import Array, Float
from mdjax._base.moments import Moments, merge, ratio
from mdjax._base.normal import two_sided_z
from mdjax.optim._bounds import GAP, later_by, sequential_margin, share, to_count
from mdjax.optim._state import FEWEST_STEPS, MAX_STEPS, LossControl, Notes, Status

# These constants affect only the cost, and not the guarantee.
_FIRST_HOLD = 8  # The first test waits for this many times `min_steps` training steps.
# Paused steps allowed for each training step. A longer test would cost more than waiting for the
# next check.
_HELD_PER_TRAINED = 1.0
# `Stage.AIM` lasts for this fraction of the run's steps, or of the test's draws if that is more.
_LENGTH_PER_STEP, _LENGTH_PER_DRAW = 1 / 32, 1 / 4
_SUSPICION = 4  # That stage is this many times as long once the loss was proved able to fall.
_NO_LOSS = -1e30
_SLACK = 0.15  # A test is begun only if it has time to pass a change of this size.
_NEGLIGIBLE = 1e-3  # A smaller change is no sign of a trend, however certain.


class Stage(enum.IntEnum):
    """The purpose of the draws during a pause. The numbers are stored in optimizer states."""

    PILOT = 0
    TEST = 1
    LAST_WORD = 2  # A measurement for `fit` that certifies nothing, as when it is out of steps.
    AIM = 3  # After a pass, average the gradient to find a downhill direction (see `_refutation`).
    PROBE = 4  # Test whether the loss falls by more than the tolerance in that direction.


class Draw(NamedTuple):
    fall: Float[Array, ""]  # An unbiased draw of f(a) - f(b).
    position: Float[Array, ""]  # U, the position on the segment from b to a.
    product: Float[Array, ""]  # `fall` times `position`, from which the curvature is estimated.
    loss: Float[Array, ""]  # An unbiased draw of f(b).
    seen_loss: Float[Array, ""]  # The loss at that position, or `_NO_LOSS` if none was given.


@jax.jit  # Without jit, each operation would be compiled separately.
def start(loss_tol: jax.Array, delta: jax.Array, min_steps: jax.Array) -> LossControl:
    """Return the rule's scalars before the first step."""
    valid = (loss_tol > 0) & jnp.isfinite(loss_tol) & (delta > 0) & (delta < 1)
    valid &= min_steps >= FEWEST_STEPS
    count, zero = jnp.int32(0), jnp.zeros_like(delta)
    return LossControl(
        status=jnp.where(valid, Status.SCREENING.value, Status.INVALID.value).astype(jnp.int32),
        min_steps=min_steps,
        steps=count,
        held_steps=count,
        attempts=count,
        trained=count,
        last_look=count,
        next_look=_twice(min_steps),
        samples=count,
        notes=count,
        stage=count,
        deadline=count,
        loss_tol=loss_tol,
        delta=delta,
        pilot_variance=zero,
        position=zero,
        change=zero,
        bound=zero + jnp.inf,
        loss=zero,
        loss_half_width=zero + jnp.inf,
    )


def differs(control: LossControl, fresh: LossControl) -> jax.Array:
    """Return whether the settings in `fresh` differ from those that the run began with."""
    return (fresh.loss_tol != control.loss_tol) | (fresh.delta != control.delta)


def no_draws(dtype: jnp.dtype) -> Moments:
    return Moments(jnp.zeros(Moments.empty(len(Draw._fields)).table.shape, dtype))


def add_draw(control: LossControl, draws: Moments, slope: jax.Array, loss: Any) -> Moments:
    """Add one draw to `draws`. `slope` is the dot product of the gradient with a - b."""
    u, fall = control.position, slope / control.loss_tol
    seen = 0 * u + (_NO_LOSS if loss is None else loss.astype(u.dtype))
    # Integrating by parts, the mean loss along the segment is f(b) + E[(1 - U) slope].
    at_end = 0 * u if loss is None else seen - (1 - u) * slope
    values = jnp.stack(Draw(fall, u, fall * u, at_end, seen))
    one = Moments.of(n=1.0, mean=values, low=values, high=values)
    return merge(draws, Moments(one.table.astype(u.dtype)))


def look(control: LossControl) -> LossControl:
    """Schedule the next check, and pause to test the new average if enough steps can be spared."""
    # Each check comes at twice the steps of the one before the last, so successive checks are a
    # factor of about √2 apart.
    first_gap = control.trained * 41 // 99
    following = jnp.where(
        control.last_look > 0, _twice(control.last_look), control.trained + first_gap
    )
    earned = to_count(_HELD_PER_TRAINED * control.trained.astype(control.delta.dtype))
    spare = jnp.minimum(earned - control.held_steps, MAX_STEPS - control.steps)
    hold = spare >= pilot_size(control) + control.min_steps
    hold &= control.trained >= to_count(_FIRST_HOLD * control.min_steps.astype(control.delta.dtype))
    return control._replace(
        status=jnp.where(hold, Status.CONFIRMING.value, control.status),
        last_look=control.trained,
        next_look=jnp.maximum(following, control.trained),
        samples=jnp.int32(0),
        stage=jnp.int32(Stage.PILOT),
        deadline=control.steps + spare,
    )


def judge(control: LossControl, draws: Moments) -> LossControl:
    """Decide after a draw whether to go on, start the next stage or end the pause.

    The caller empties `draws` when the stage changes.
    """
    n, mean, std = draws.n[0], Draw(*draws.mean), Draw(*draws.std)
    size, error = jnp.abs(mean.fall), std.fall / jnp.sqrt(n)
    left = (control.deadline - control.steps).astype(n.dtype)
    min_steps, testing = control.min_steps.astype(n.dtype), control.stage == Stage.TEST.value
    delta = share(control.delta, jnp.where(testing, control.attempts, control.attempts + 1))
    # With skewed noise, draws whose mean is too low also have too low a variance. The pilot is a
    # separate sample, so its variance serves as a floor.
    variance = jnp.maximum(std.fall**2, jnp.where(testing, control.pilot_variance, 0))
    margin = sequential_margin(variance, n, delta, jnp.asarray(GAP, n.dtype))

    def fits(change: jax.Array, steps: jax.Array) -> jax.Array:
        """Return whether the test would pass a change of this size within `steps` steps."""
        room = 1 - GAP / 2 - jnp.maximum(change, 0)
        return (steps >= min_steps) & (margin * n < room * steps)

    # Giving up can cost steps, but cannot certify wrongly.
    trending = _trending(n, mean, std)
    informed = n >= pilot_size(control).astype(n.dtype)
    promising = ~testing & informed & ~trending & fits(jnp.maximum(size - error, _SLACK), left)
    hopeless = ~testing | ~fits(size - 2 * error, n + left)
    bound = size + GAP / 2 + margin
    passed = testing & (n >= min_steps) & (bound <= 1)
    last_word = control.stage == Stage.LAST_WORD.value
    over = (left <= 0) | (~last_word & ~promising & informed & (passed | hopeless))

    z, lowest = two_sided_z(control.delta), Draw(*draws.low).seen_loss
    status = jnp.where(last_word, Status.OUT_OF_STEPS.value, Status.SCREENING.value)
    # Where noise hides the progress, a longer average is both better and cheaper to test.
    notes = Notes.of(control)._replace(blend=size < 2 * error, is_level=~trending)
    length = jnp.maximum(_LENGTH_PER_STEP * control.steps.astype(n.dtype), _LENGTH_PER_DRAW * n)
    length = jnp.maximum(length, min_steps) * jnp.where(notes.proofs > 0, _SUSPICION, 1)
    ended = notes.into(control)._replace(
        status=jnp.where(passed, control.status, status).astype(jnp.int32),
        stage=jnp.where(passed, Stage.AIM.value, control.stage),
        deadline=later_by(control.steps, length),
        change=-mean.fall * control.loss_tol,
        bound=jnp.where(testing, bound, size + z * error) * control.loss_tol,
        # Noise can take the estimate of a positive loss below 0.
        loss=jnp.where((lowest > 0) & (mean.loss <= 0), lowest, mean.loss),
        loss_half_width=jnp.where(lowest > _NO_LOSS / 2, z * std.loss / jnp.sqrt(n), jnp.inf),
    )
    test = control._replace(
        stage=jnp.int32(Stage.TEST), attempts=control.attempts + 1, pilot_variance=variance
    )
    return optax.tree.where(over, ended, optax.tree.where(promising & ~last_word, test, control))


def _trending(n: jax.Array, mean: Draw, std: Draw) -> jax.Array:
    """Return whether the loss has clearly risen, or would fall by over the tolerance beyond b."""
    covariance = (mean.product - mean.fall * mean.position) * ratio(n, n - 1)
    curvature = ratio(covariance, std.position**2)
    error = jnp.sqrt(jnp.maximum(std.fall**2 - curvature * covariance, 0) / n)
    risen = mean.fall + 3 * std.fall / jnp.sqrt(n) < -_NEGLIGIBLE
    # This is the slope at b less two standard errors. Its standard error is twice the mean's.
    slope = mean.fall - curvature * mean.position - 4 * error
    # In a curved valley the segment crosses a hump, whose slope at b says nothing of what follows.
    is_a_hump = (curvature < 0) & (mean.fall - 2 * std.fall / jnp.sqrt(n) < _NEGLIGIBLE)
    return risen | ((slope > _NEGLIGIBLE) & (slope**2 > 2 * curvature) & ~is_a_hump)


def pilot_size(control: LossControl) -> jax.Array:
    return jnp.maximum(control.min_steps // 4, 4)


def _twice(count: jax.Array) -> jax.Array:
    return later_by(count, count)
