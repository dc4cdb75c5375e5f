"""Markov chains whose stationary means are known."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mdjax


class Chain(NamedTuple):
    model: mdjax.Model
    mean: float
    variance: float
    long_run_variance: float | None  # None where it has to be measured


def autoregression(phi, deviations_out=30.0):
    def step(key, x):
        x = phi * x + jax.random.normal(key)
        return x, x

    variance = 1 / (1 - phi**2)
    return Chain(mdjax.Model(step, deviations_out * variance**0.5), 0.0, variance, (1 - phi) ** -2)


def queue(load):
    """Waits in an M/M/1 queue of unit service rate that starts empty, by Lindley's recursion."""

    def step(key, wait):
        service, gap = jax.random.exponential(key, (2,))
        wait = jnp.maximum(wait + service - gap / load, 0)
        return wait, wait

    idle = 1 - load
    long_run = load * (2 + 5 * load - 4 * load**2 + load**3) / idle**4
    return Chain(mdjax.Model(step, 0.0), load / idle, load * (2 - load) / idle**2, long_run)


def weak_and_slow(phi=0.99, weight=0.15, start=0.0):
    """White noise over a slow part of unit variance."""

    def step(key, y):
        a, b = jax.random.normal(key, (2,))
        y = phi * y + math.sqrt(1 - phi**2) * b
        return a + weight * y, y

    return Chain(
        mdjax.Model(step, start), 0.0, 1 + weight**2, 1 + weight**2 * (1 + phi) / (1 - phi)
    )


def squared_garch(alpha=0.1, beta=0.85):
    """The square is ARMA(1, 1). It starts at a tenth of its mean."""

    def step(key, variance):
        square = variance * jax.random.normal(key) ** 2
        return square, (1 - alpha - beta) + alpha * square + beta * variance

    phi = alpha + beta
    fourth = 3 * (1 - phi**2) / (1 - phi**2 - 2 * alpha**2)
    long_run = 2 * fourth / 3 * ((1 - beta) / (1 - phi)) ** 2
    return Chain(mdjax.Model(step, 0.1), 1.0, fourth - 1, long_run)


_SHAPES = np.array([2.0, 3.0, 5.0, 8.0, 13.0], np.float32)


def log_density(x):
    """The posterior of five Poisson log-rates under a flat prior: exp(x) is Gamma(count)."""
    return jnp.sum(_SHAPES * x - jnp.exp(x))


def blackjax_kernel(name):
    import blackjax

    if name == "random walk":
        scale = blackjax.mcmc.random_walk.normal(0.45 * jnp.ones(5))
        return blackjax.additive_step_random_walk(log_density, scale)
    if name == "MALA":
        return blackjax.mala(log_density, 0.05)
    return blackjax.nuts(log_density, 0.5, 1 / _SHAPES)


def posterior(name):
    """The first rate, under a BlackJAX kernel that starts at 0."""
    kernel = blackjax_kernel(name)

    def step(key, state):
        state, _ = kernel.step(key, state)
        return jnp.exp(state.position[0]), state

    return Chain(mdjax.Model(step, kernel.init(jnp.zeros(5))), 2.0, 2.0, None)


CHAINS = {
    "AR(0.5)": lambda: autoregression(0.5),
    "AR(0.95)": lambda: autoregression(0.95),
    "AR(0.995)": lambda: autoregression(0.995),
    "AR(−0.9)": lambda: autoregression(-0.9),
    "M/M/1, 0.8": lambda: queue(0.8),
    "M/M/1, 0.9": lambda: queue(0.9),
    "weak and slow": weak_and_slow,
    "the same, from 2σ": lambda: weak_and_slow(start=2.0),
    "GARCH²": squared_garch,
    "random walk": lambda: posterior("random walk"),
    "MALA": lambda: posterior("MALA"),
    "NUTS": lambda: posterior("NUTS"),
}
