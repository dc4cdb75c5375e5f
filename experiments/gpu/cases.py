"""Calls of the sizes that a GPU's user would bring. Each is a function of a key."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax import random as jr

import mdjax
from experiments import paper
from mdjax import models, optim, rules
from mdjax.statistics import expected_shortfall, quantile

GRID = {"eps": [0.03, 0.01, 0.003], "delta": [0.1, 0.05, 0.01]}


def estimate(model, rule, **options):
    return functools.partial(mdjax.estimate, model, rule, **{"eps": 1e-4} | options)


def sweep(model, rule, n_seeds, **options):
    return functools.partial(mdjax.sweep, model, rule, n_seeds=n_seeds, **GRID | options)


def asian_call(key):
    prices = 100 * jnp.exp(jnp.cumsum(0.2 / 252**0.5 * jr.normal(key, (252,))))
    return jnp.maximum(prices.mean() - 100, 0)


def exit_time(key):
    def move(walk):
        return walk[0] + 1, walk[1] + 0.1 * jr.normal(jr.fold_in(key, walk[0]))

    return lax.while_loop(lambda walk: abs(walk[1]) < 1, move, (0, 0.0))[0]


def metropolis(key, x):
    move, accept = jr.split(key)
    y = x + 0.3 * jr.normal(move, x.shape)
    x = jnp.where(jnp.log(jr.uniform(accept)) < (x @ x - y @ y) / 2, y, x)
    return x, x


def garch(key, variance):
    """Step eight GARCH series. Their dependence checks give a reduction the most operands."""
    x = jnp.sqrt(variance) * jr.normal(key, (8,))
    return x, 0.02 + 0.1 * x**2 + 0.88 * variance


def weighted(key):
    x = jr.normal(key)
    return jnp.exp(x) * jnp.stack([x, 1])


def controlled(key):
    u = jr.uniform(key, (8,))
    return jnp.exp(u.mean()), u


def peak(u):
    return jnp.exp(-((u - 0.5) ** 2).sum())


def chebyshev(memory, batch, delta):
    return batch.std / jnp.sqrt(batch.n * delta)


def study(name):
    model, rule, _ = paper.EXPERIMENTS[name]
    return sweep(model, rule, paper.FULL_SEEDS, eps=paper.DELTAS, delta=paper.DELTAS)


PLANNED = rules.planned()
STUDY = {name: study(name) for name in paper.EXPERIMENTS}
SERIES = mdjax.Model(garch, np.ones(8, "f4"), conditional_variance=lambda variance: variance)
CALLS = {
    "theoretical": estimate(models.arch1(), rules.theoretical(), chains=16_384),
    "higher moments": sweep(SERIES, rules.higher_moments(), 1000, chains=16),
    "known variance": estimate(SERIES, rules.known_variance(), chains=4096),
    "bounded": sweep(models.stratified(peak, 8, strata=(8, 8)), rules.bounded(-9, 9), 1000),
    "pooled": sweep(models.with_controls(controlled, [0.5] * 8), rules.pooled(), 1000),
    "1,000 components": sweep(mdjax.iid(lambda k: jr.normal(k, (1000,))), PLANNED, 100),
    "uneven loop": estimate(mdjax.iid(exit_time), PLANNED),
    "MCMC": estimate(
        mdjax.Model(metropolis, np.zeros(50, "f4")), rules.steady_state(), chains=4096
    ),
    "Sobol'": sweep(models.sobol(peak, 32), rules.replicated(), 100),
    "VEGAS": estimate(models.vegas(peak, 8), PLANNED),
    "rare event": sweep(models.importance_sampling(lambda z: z[0] > 4, 20), PLANNED, 100),
    "ratio": sweep(mdjax.iid(weighted), PLANNED, 1000, statistic=lambda m: m[0] / m[1]),
    "quantile": sweep(mdjax.iid(asian_call), PLANNED, 1000, statistic=quantile([0.9, 0.99])),
    "shortfall": estimate(mdjax.iid(asian_call), PLANNED, statistic=expected_shortfall(0.99)),
    "credible intervals, with draws": estimate(
        mdjax.Model(metropolis, np.zeros(8, "f4")),
        rules.steady_state(),
        chains=1024,
        statistic=[quantile([0.05, 0.95]), lambda mean: mean],
        keep_draws=10_000,
    ),
    "far tail": estimate(
        models.importance_sampling(jnp.sum, 20),
        PLANNED,
        statistic=[quantile(0.999), expected_shortfall(0.999)],
    ),
    "a test set": estimate(models.population(peak, np.ones((50_000, 8), "f4")), rules.sequential()),
    "a user's rule": sweep(models.arch1(), rules.custom(chebyshev), 1000, best_effort=True),
}

LAYERS = (784, 2048, 2048, 10)
BATCH = 256


def network():
    """The parameters of a perceptron: about six million."""
    return [np.zeros(shape, "f4") for shape in itertools.pairwise(LAYERS)]


def loss(params, key):
    x = jr.normal(key, (BATCH, LAYERS[0]))
    for weights in params:
        x = jnp.tanh(x @ weights)
    return ((x - 0.5) ** 2).mean()


def fit(key, params=None):
    """Train with both a loss tolerance and a gradient tolerance, so that both tests compile."""
    params = network() if params is None else params
    return optim.fit(loss, params, optax.adam(1e-3), key, loss_tol=0.01, eps=0.01)


def training_step(tx, params, state, key):
    value, grads = jax.value_and_grad(loss)(params, key)
    updates, state = tx.update(grads, state, params, value=value)
    return optax.apply_updates(params, updates), state
