"""Measure how often `mdjax.optim` wrongly reports convergence in its worst cases.

Either every screening step is fooled into starting a test, or noise nearly hides a stall.
"""

import jax
import jax.numpy as jnp
import optax

from mdjax import optim
from mdjax.optim._averages import segment
from mdjax.optim._loss_rule import Stage

RUNS, STEPS, DELTA = 2000, 10_000, 0.05

# Each noise has mean 0 and variance 1, and is one-dimensional, which is the hardest case.
NOISES = {
    "normal": jax.random.normal,
    "exponential": lambda key: jax.random.exponential(key) - 1,
    "one spike in 50": lambda key: (jax.random.bernoulli(key, 0.02) - 0.02) / 0.14,
}


def _certifies(noise, eps, key):
    tx = optim.stop_when_converged(optax.sgd(0.0), eps=eps, delta=DELTA)

    def step(i, state):
        confirming = optim.report(state).status == optim.Status.CONFIRMING
        gradient = noise(jax.random.fold_in(key, i)) + confirming * 1.001 * eps
        return tx.update(gradient, state, 0.0)[1]

    return optim.stopped(jax.lax.fori_loop(0, STEPS, step, tx.init(0.0)))


def passes_a_change(noise, tol, key, *, change=1.001, steps=STEPS, delta=DELTA):
    """Each pilot sees no change, and each test a fall of `change` times `loss_tol`.

    The parameter climbs steadily, and the gradients are scaled so that the draws have variance 1.
    """
    tx = optim.stop_when_converged(optax.sgd(1.0), loss_tol=tol, delta=delta)

    def step(i, carry):
        x, state = carry
        control, averages = state.control.unpack(), state.averages
        # The slope falls to zero at the latest average, so nothing hints at further progress.
        mean = (control.stage == Stage.TEST) * change * tol * 2 * control.position
        held = (mean + noise(jax.random.fold_in(key, i))) / segment(averages, control)
        # The search for a missed fall in the loss finds none.
        held = jnp.where(control.stage < Stage.AIM, held, 0.0)
        gradient = jnp.where(control.status == optim.Status.CONFIRMING, held, -1.0)
        updates, state = tx.update(gradient, state, x)
        return x + updates, state

    return optim.report(jax.lax.fori_loop(0, steps, step, (0.0, tx.init(0.0)))[1])


def worst_case():
    keys = jax.random.split(jax.random.key(0), RUNS)
    for name, noise in NOISES.items():
        for eps in (0.25, 0.1):
            rate = jax.vmap(_certifies, (None, None, 0))(noise, eps, keys).mean()
            print(f"{name}, eps {eps}: false certificates {rate:.3f}")
        for tol in (0.5, 0.2):
            runs = jax.vmap(passes_a_change, (None, None, 0))(noise, tol, keys)
            print(
                f"{name}, loss_tol {tol}: false certificates {runs.ok.mean():.3f}, "
                f"in {runs.attempts.mean():.1f} attempts"
            )


def clipped_runs(keys):
    """Run clipped SGD, which stalls at the noise's median, 4.7 tolerances above the least loss."""

    def skewed(w, key):
        return jnp.sum((w - jax.random.exponential(key)) ** 2) / 2

    def fit(key):
        clipped = optax.chain(optax.clip_by_global_norm(0.1), optax.sgd(0.1))
        return optim.fit(skewed, jnp.zeros(1), clipped, key, loss_tol=0.01)

    return jax.jit(lambda keys: jax.lax.map(fit, keys))(keys)


def stalls():
    status = clipped_runs(jax.random.split(jax.random.key(0), RUNS)).status
    for code in jnp.unique(status).tolist():
        print(f"{optim.Status(code).name}: {(status == code).sum()} of {RUNS}")
