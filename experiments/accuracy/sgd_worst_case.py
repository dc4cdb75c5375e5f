"""False certificates when the screen is always fooled and every held point is just outside eps."""

import jax
import optax

from mdjax import optim

RUNS, STEPS, DELTA = 2000, 10_000, 0.05

# One-dimensional, which is the hardest case, with mean 0 and variance 1.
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


def worst_case():
    keys = jax.random.split(jax.random.key(0), RUNS)
    for name, noise in NOISES.items():
        for eps in (0.25, 0.1):
            rate = jax.vmap(_certifies, (None, None, 0))(noise, eps, keys).mean()
            print(f"{name}, eps {eps}: false certificates {rate:.3f}")
