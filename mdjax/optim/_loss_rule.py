"""The rule for a tolerance on the loss: when to look, and what to make of a hold's draws.

With a and b two averaged iterates and U uniform, the gradient at b + U(a - b), times a - b, is an
unbiased draw of f(a) - f(b). A hold takes a pilot of these, and if that is promising tests fresh
ones. Draws are in units of `loss_tol`. The rule sees only scalars.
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

# None of these constants bears on the guarantee, only on the cost.
_FIRST_HOLD = 8  # times `min_steps`
_HELD_PER_TRAINED = 1.0  # A longer test would cost more than waiting for the next look.
_LENGTH_PER_STEP, _LENGTH_PER_DRAW = 1 / 32, 1 / 4  # of the run, and of its test, whichever is more
_SUSPICION = 4  # times as long, once a fall has been proved
_NO_LOSS = -1e30
_SLACK = 0.15  # A test is begun only if it has time to pass a change of this size.
_NEGLIGIBLE = 1e-3  # A smaller change is no sign of a trend, however certain.


class Stage(enum.IntEnum):
    """What a hold's draws are for. The numbers are stored in optimizer states."""

    PILOT = 0
    TEST = 1
    LAST_WORD = 2  # on a run that is out of steps
    AIM = 3  # These two are `_refutation`'s.
    PROBE = 4


class Draw(NamedTuple):
    fall: Float[Array, ""]  # unbiased for f(a) - f(b)
    position: Float[Array, ""]  # U
    product: Float[Array, ""]  # of the two, for the curvature
    loss: Float[Array, ""]  # unbiased for f(b)
    seen_loss: Float[Array, ""]  # at the held point, or `_NO_LOSS` if the step came without one


@jax.jit  # Run eagerly, each of its operations would be compiled apart.
def start(loss_tol: jax.Array, delta: jax.Array, min_steps: jax.Array) -> LossControl:
    """The control before the first step."""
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
    """Whether the settings behind `fresh` are others than those that the run began with."""
    return (fresh.loss_tol != control.loss_tol) | (fresh.delta != control.delta)


def no_draws(dtype: jnp.dtype) -> Moments:
    return Moments(jnp.zeros(Moments.empty(len(Draw._fields)).table.shape, dtype))


def add_draw(control: LossControl, draws: Moments, slope: jax.Array, loss: Any) -> Moments:
    """`slope` is the gradient times a - b."""
    u, fall = control.position, slope / control.loss_tol
    seen = 0 * u + (_NO_LOSS if loss is None else loss.astype(u.dtype))
    # By parts, the loss along the segment averages f(b) + E[(1 - U) slope].
    at_end = 0 * u if loss is None else seen - (1 - u) * slope
    values = jnp.stack(Draw(fall, u, fall * u, at_end, seen))
    one = Moments.of(n=1.0, mean=values, low=values, high=values)
    return merge(draws, Moments(one.table.astype(u.dtype)))


def look(control: LossControl) -> LossControl:
    """An average is complete. Hold the parameters to test it, if enough steps can be spared."""
    # Each look comes at twice the steps of the one before the last, so about √2 apart.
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
    """After a draw. A new `stage` starts from no draws."""
    n, mean, std = draws.n[0], Draw(*draws.mean), Draw(*draws.std)
    size, error = jnp.abs(mean.fall), std.fall / jnp.sqrt(n)
    left = (control.deadline - control.steps).astype(n.dtype)
    min_steps, testing = control.min_steps.astype(n.dtype), control.stage == Stage.TEST.value
    delta = share(control.delta, jnp.where(testing, control.attempts, control.attempts + 1))
    # With skewed noise, draws whose mean is too low also have too low a variance. The pilot's
    # does not share that luck, so it serves as a floor.
    variance = jnp.maximum(std.fall**2, jnp.where(testing, control.pilot_variance, 0))
    margin = sequential_margin(variance, n, delta, jnp.asarray(GAP, n.dtype))

    def fits(change: jax.Array, steps: jax.Array) -> jax.Array:
        """Whether the test would pass such a change within so many steps."""
        room = 1 - GAP / 2 - jnp.maximum(change, 0)
        return (steps >= min_steps) & (margin * n < room * steps)

    # Giving up can cost steps, but never a false certificate.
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
    """Whether the loss has clearly risen, or would fall by more than the tolerance beyond b."""
    covariance = (mean.product - mean.fall * mean.position) * ratio(n, n - 1)
    curvature = ratio(covariance, std.position**2)
    error = jnp.sqrt(jnp.maximum(std.fall**2 - curvature * covariance, 0) / n)
    risen = mean.fall + 3 * std.fall / jnp.sqrt(n) < -_NEGLIGIBLE
    # The slope at b, less two of its standard errors, each twice that of the mean.
    slope = mean.fall - curvature * mean.position - 4 * error
    # In a curved valley the segment crosses a hump, whose slope at b says nothing of what follows.
    is_a_hump = (curvature < 0) & (mean.fall - 2 * std.fall / jnp.sqrt(n) < _NEGLIGIBLE)
    return risen | ((slope > _NEGLIGIBLE) & (slope**2 > 2 * curvature) & ~is_a_hump)


def pilot_size(control: LossControl) -> jax.Array:
    return jnp.maximum(control.min_steps // 4, 4)


def _twice(count: jax.Array) -> jax.Array:
    return later_by(count, count)
