"""The decisions behind a tolerance on the gradient norm, made from scalar summaries alone.

MEASURING (only with rtol) ─▶ SCREENING ⇄ CONFIRMING ─▶ CONVERGED

MEASURING estimates the initial gradient norm. SCREENING trains, and watches for a small mean
gradient. CONFIRMING pauses training, and tests the averaged iterate on fresh gradients. Each phase
sums its gradients over a *window* of successive steps, which `look` checks from time to time. A
window of training steps is also called a batch.
"""

import functools

import jax
import jax.numpy as jnp
import optax

from mdjax._base.normal import two_sided_z
from mdjax.optim._bounds import GAP, error_radius, later_by, sequential_margin, share, to_count
from mdjax.optim._state import FEWEST_STEPS, MAX_STEPS, Control, Status
from mdjax.optim._window import GradientMoments

# These constants affect only the cost, and not the guarantee.
# Training goes on until the gradient norm seems to be GOAL times eps. In units of tr Σ/eps², that
# takes 1/GOAL² steps, and the test takes about 2·log(1/δ)·(top/total variance)/(1 - GOAL)². The sum
# of the two is flat around GOAL = 0.4.
GOAL = 1 - GAP
GROWTH = 1.5  # The training steps grow by this factor from the end of one batch to the next.
LOOK_SPACING = 16  # Checking every 1/16 of the window overshoots by 3% on average.
INITIAL_NORM_PRECISION = 0.2


@jax.jit  # Without jit, each operation would be compiled separately.
def start(eps: jax.Array, rtol: jax.Array, delta: jax.Array, min_steps: jax.Array) -> Control:
    """Return the rule's scalars before the first step."""
    valid = (eps >= 0) & jnp.isfinite(eps) & (rtol >= 0) & (rtol < 1) & (eps + rtol > 0)
    valid &= (delta > 0) & (delta < 1) & (min_steps >= FEWEST_STEPS)
    status = jnp.where(rtol > 0, Status.MEASURING.value, Status.SCREENING.value)
    return Control(
        status=jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32),
        eps=eps,
        rtol=rtol,
        delta=delta,
        min_steps=min_steps,
        steps=jnp.int32(0),
        held_steps=jnp.int32(0),
        attempts=jnp.int32(0),
        next_look=jnp.int32(1),
        deadline=min_steps,
        min_batch=min_steps,
        min_confirmation=min_steps,
        fingerprint=jnp.int32(0),
        screened_variance=jnp.zeros((), eps.dtype),
        bound=jnp.full((), jnp.inf, eps.dtype),
        loss=jnp.zeros((), eps.dtype),
        loss_half_width=jnp.full((), jnp.inf, eps.dtype),
    )


def differs(control: Control, fresh: Control) -> jax.Array:
    """Return whether the settings in `fresh` differ from those that the run began with."""
    measured = (control.rtol > 0) & (control.status != Status.MEASURING.value)
    eps = jnp.where(measured, fresh.eps > control.eps, fresh.eps != control.eps)
    return eps | (fresh.rtol != control.rtol) | (fresh.delta != control.delta)


def look(
    control: Control, moments: GradientMoments, has_failed: jax.Array
) -> tuple[Control, jax.Array]:
    """Check the window, and return the next control and whether to start a new window."""
    n, held = moments.size, control.status != Status.SCREENING.value
    outcomes = [phase(control, moments) for phase in (_measure, _screen, _confirm)]
    outcome = jax.tree.map(functools.partial(jax.lax.select_n, control.status), *outcomes)
    has_failed |= n >= MAX_STEPS - control.steps
    control, close = optax.tree.where(has_failed, (control, jnp.bool_(True)), outcome)

    closed = jnp.where(close, n, 0)
    steps = control.steps + closed
    next_look = jnp.where(close, 1, later_by(n, jnp.maximum(n // LOOK_SPACING, 4)))
    next_look = jnp.where(
        control.status == Status.CONFIRMING.value,
        next_look,
        jnp.minimum(next_look, control.deadline),
    )
    return control._replace(
        steps=steps,
        held_steps=control.held_steps + jnp.where(held, closed, 0),
        next_look=jnp.minimum(next_look, MAX_STEPS - steps),
    ), close


def _measure(control: Control, moments: GradientMoments) -> tuple[Control, jax.Array]:
    """Turn rtol into eps, from a lower confidence bound on the initial gradient norm."""
    n = moments.size
    due = n >= control.deadline
    # The tests come at min_steps·2ᵏ, sizes fixed in advance, and share half of delta.
    tests = 32 - jax.lax.clz(jnp.maximum(n // control.min_steps, 1))
    radius = error_radius(moments, share(control.delta / 2, tests))
    precise = radius <= INITIAL_NORM_PRECISION * moments.norm
    irrelevant = control.rtol * (moments.norm + radius) <= control.eps
    done = due & (precise | irrelevant)

    control = optax.tree.where(due, _record(control, moments, moments.norm + radius), control)
    go_on = control._replace(deadline=jnp.where(due, later_by(n, n), control.deadline))
    train = control._replace(
        status=jnp.int32(Status.SCREENING),
        eps=jnp.maximum(control.eps, control.rtol * (moments.norm - radius)),
        deadline=control.min_steps,
    )
    return optax.tree.where(done, train, go_on), done


def _screen(control: Control, moments: GradientMoments) -> tuple[Control, jax.Array]:
    """Decide whether the averaged iterate is worth testing. This decision certifies nothing."""
    n, dtype = moments.size, control.eps.dtype
    goal = GOAL * control.eps
    # For a quadratic loss the gradient at the averaged iterate is the batch's mean gradient less
    # its mean noise, which gives this forecast of the squared norm.
    promising = (n >= control.min_batch) & (moments.norm**2 + moments.noise <= goal**2)
    due = n >= control.deadline
    # A batch is dropped only if it shows drift. Otherwise its steps still improve the average.
    drifting = due & (moments.norm**2 > 2 * moments.noise)

    # A failed test has measured the bias of averaging, which a batch without drift cannot show. So
    # such a batch does not overwrite the bound that a test reported.
    informative = drifting | (due & (control.attempts == 0))
    estimate = _record(control, moments, moments.norm + error_radius(moments, control.delta))
    control = optax.tree.where(informative, estimate, control)

    trained = control.steps - control.held_steps + n
    length = jnp.maximum(control.min_batch, to_count((GROWTH - 1) * trained.astype(dtype)))
    deadline = jnp.where(drifting, length, later_by(n, length))
    go_on = control._replace(deadline=jnp.where(due, deadline, control.deadline))
    longer_batch = to_count(GROWTH * n.astype(dtype))
    confirm = control._replace(
        status=jnp.int32(Status.CONFIRMING),
        attempts=control.attempts + 1,
        screened_variance=moments.total_variance,
        # The test must be long enough to meet any rare, large gradients that the batch saw.
        min_confirmation=jnp.maximum(control.min_steps, to_count(moments.total_variance / goal**2)),
        # If the test fails, longer batches keep further tests few, since each spends delta.
        min_batch=longer_batch,
        deadline=jnp.maximum(length, longer_batch),
    )
    return optax.tree.where(promising, confirm, go_on), promising | drifting


def _confirm(control: Control, moments: GradientMoments) -> tuple[Control, jax.Array]:
    """Test the averaged iterate. The bound holds at all sizes at once, so checks cost no delta."""
    n, eps = moments.size, control.eps
    delta = jnp.where(control.rtol > 0, control.delta / 2, control.delta)
    gap = (1 - GOAL) * eps
    # With skewed noise, a sample whose mean is too low also has too low a variance. The training
    # batch is a separate sample, so its variance serves as a floor.
    concentration = jnp.fmin(moments.top_variance / moments.total_variance, 1)
    variance = concentration * jnp.maximum(moments.total_variance, control.screened_variance)
    margin = sequential_margin(variance, n, share(delta, control.attempts), gap)
    bound = moments.norm + gap / 2 + margin
    certified = bound <= eps

    # Giving up can cost steps, but cannot certify wrongly. In the long run the test passes exactly
    # when the true norm is under `threshold`. Close to that value it would stay undecided for a
    # long time, so it is cut short.
    threshold = eps - gap / 2
    hopeless = moments.norm**2 - moments.noise > (threshold + margin / 2) ** 2
    dithering = (margin <= gap / 8) & (n // 4 >= control.min_confirmation)
    done = (n >= control.min_confirmation) & (certified | hopeless | dithering)

    status = jnp.where(certified, Status.CONVERGED.value, Status.SCREENING.value)
    verdict = _record(control, moments, bound)._replace(status=status.astype(jnp.int32))
    return optax.tree.where(done, verdict, control), done


def _record(control: Control, moments: GradientMoments, bound: jax.Array) -> Control:
    half_width = two_sided_z(control.delta) * moments.loss_error
    return control._replace(bound=bound, loss=moments.loss, loss_half_width=half_width)
