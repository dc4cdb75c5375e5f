"""An optimizer that does not move has not converged."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import random as jr

from experiments.accuracy import sgd_problems
from experiments.accuracy.sgd_worst_case import clipped_runs
from mdjax import optim
from mdjax.optim import Status
from tests.optim.test_guarantee import allowance, keys
from tests.support import KEY, further

TOL = 0.01
slow = pytest.mark.slow


def bowl(w, key):
    return jnp.sum((w - 1 - jr.normal(key, w.shape) / 4) ** 2) / 2


def fits(optimizer, loss=bowl, size=3, runs=20, **settings):
    def fit(key):
        return optim.fit(loss, jnp.zeros(size), optimizer, key, **settings or {"loss_tol": TOL})

    result = jax.jit(lambda keys: jax.lax.map(fit, keys))(keys(runs))
    return result, ((result.params - 1) ** 2).sum(1) / 2


SCHEDULES = {
    "nothing for 1,000 steps": (lambda i: 0.1 * (i > 1000), True),
    "a long warm-up": (optax.linear_schedule(0, 0.01, 10_000), True),
    "an exponential warm-up": (lambda i: jnp.minimum(1e-9 * 1.002**i, 0.1), True),
    "a pause": (lambda i: jnp.where(i < 100, 0.002, 0.1 * (i > 1000)), True),
    "a cosine that ends early": (optax.cosine_decay_schedule(0.002, 300), False),
    "a quick decay": (optax.exponential_decay(0.01, 20, 0.5), False),
    "nothing ever": (lambda i: 0.0 * i, False),
}


@slow
def test_a_late_start_converges_and_an_early_end_stalls():
    def fit(which, key):
        rates = [lambda i, f=f: jnp.float32(f(i)) for f, _ in SCHEDULES.values()]
        optimizer = optax.sgd(lambda i: jax.lax.switch(which, rates, i))
        return optim.fit(bowl, jnp.zeros(3), optimizer, key, loss_tol=TOL)

    runs = jax.jit(lambda which: jax.lax.map(lambda key: fit(which, key), keys(10)))
    for which, (name, (_, converges)) in enumerate(SCHEDULES.items()):
        result = runs(which)
        assert (result.status == (Status.CONVERGED if converges else Status.STALLED)).all(), name
        assert ((((result.params - 1) ** 2).sum(1) / 2 < TOL) == converges).all(), name
        assert ("hardly move" in str(result[0])) != converges, name


@slow
def test_gradients_that_are_accumulated_for_long():
    result, excess = fits(optax.MultiSteps(optax.sgd(0.5), 512))
    assert result.ok.all() and (excess < TOL).all()


@slow
def test_clipping_under_skewed_noise_stalls_at_the_median():
    # The gradient at the median is 0.31 deviations, which 64 draws miss 7% of the time.
    result = clipped_runs(keys(100))
    stalled = result.status == Status.STALLED
    assert 1 - stalled.mean() <= allowance(0.07, 100) and "Clipping" in str(result[stalled][0])


def test_a_loop_of_ones_own_sees_a_stall_and_the_wrapper_steps_aside():
    tx = optim.stop_when_converged(optax.sgd(lambda i: 0.002 * (i < 100)), loss_tol=TOL)

    def step(carry):
        i, params, state = carry
        updates, state = tx.update(jax.grad(bowl)(params, jr.key(i)), state, params)
        return i + 1, params + updates, state

    carry = 0, jnp.zeros(3), tx.init(jnp.zeros(3))
    _, params, state = jax.lax.while_loop(lambda x: ~optim.report(x[2]).ended, step, carry)
    assert optim.report(state).status == Status.STALLED and not optim.stopped(state)
    np.testing.assert_allclose(params, 1 - 0.998**100, atol=0.02)  # where training had left them


@slow
@pytest.mark.exhaustive
def test_a_network_whose_schedule_ends_too_soon_stalls():
    digits, adam = sgd_problems.mlp(), optax.adam(optax.cosine_decay_schedule(3e-3, 60))
    result = optim.fit(digits.loss, digits.init(KEY), adam, KEY, loss_tol=TOL)
    assert result.status == Status.STALLED and "end of a schedule" in str(result)


@slow
def test_entries_that_are_masked_or_at_a_bound_are_no_stall():
    mask = optax.stateless(lambda updates, _: updates * jnp.array([1, 1, 0]))
    result, _ = fits(optax.chain(optax.sgd(0.1), mask))
    assert result.ok.all() and (result.params[:, 2] == 0).all()


@slow
@pytest.mark.parametrize("tolerance", [{"loss_tol": TOL}, further({"eps": 0.1, "loss_tol": 1e-9})])
def test_steps_that_the_optimizer_skips_are_skipped(tolerance):
    def flaky(w, key):
        return bowl(w, key) * jnp.where(jr.uniform(jr.fold_in(key, 1)) < 0.03, jnp.nan, 1)

    result, excess = fits(optax.apply_if_finite(optax.sgd(0.1), 9), flaky, **tolerance)
    assert result.ok.all() and (excess < TOL).all()
