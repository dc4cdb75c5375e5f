"""Markov chains whose stationary means are known."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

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
    """Return white noise plus `weight` times a slow AR(1) series of unit variance."""

    def step(key, y):
        a, b = jax.random.normal(key, (2,))
        y = phi * y + math.sqrt(1 - phi**2) * b
        return a + weight * y, y

    return Chain(
        mdjax.Model(step, start), 0.0, 1 + weight**2, 1 + weight**2 * (1 + phi) / (1 - phi)
    )


def squared_garch(alpha=0.1, beta=0.85):
    """Return the squares of a GARCH series, which are ARMA(1, 1), from a tenth of their mean."""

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
    """Return the chain of the first Poisson rate, under a BlackJAX kernel that starts at 0."""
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


def two_states(enter, leave):
    """Return a two-state chain that starts in the common state and draws 1 in the rare one."""

    def step(key, x):
        x ^= jax.random.uniform(key) < jnp.where(x, leave, enter)
        return x, x

    p, phi = enter / (enter + leave), 1 - enter - leave
    return Chain(mdjax.Model(step, False), p, p * (1 - p), p * (1 - p) * (1 + phi) / (1 - phi))


def _hmc(log_density, dim, step_size):
    """Return an HMC model that draws the first coordinate, with chains that start in (-2, 2)."""
    import blackjax

    kernel = blackjax.hmc(log_density, step_size, jnp.ones(dim), 8)

    def step(key, state):
        state, _ = kernel.step(key, state)
        return state.position[0], state

    def start(key, _):
        return kernel.init(jax.random.uniform(key, (dim,), minval=-2, maxval=2))

    return mdjax.Model(step, kernel.init(jnp.zeros(dim)), start=start)


def funnel(step_size=0.5):
    """Return HMC on Neal's funnel. It seldom enters the neck, and then sticks there."""

    def log_density(z):
        return -(z[0] ** 2) / 18 - z[0] / 2 - z[1] ** 2 * jnp.exp(-z[0]) / 2

    return Chain(_hmc(log_density, 2, step_size), 0.0, 9.0, None)


# Rubin's (1981) eight schools. The priors are N(0, 5²) on their centre, and half-Cauchy(5) on their
# scale.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools_by_quadrature():
    """Return a fine grid and its posterior probabilities, for the centre and for the scale."""
    centre, scale = np.linspace(-20, 30, 2001), np.linspace(0.005, 80.005, 8001)
    variances = ERRORS[:, None] ** 2 + scale**2  # The schools integrate out.
    logs = -(np.log(variances).sum(0) + (EFFECTS - centre[:, None]) ** 2 @ (1 / variances)) / 2
    weights = np.exp(logs - centre[:, None] ** 2 / 50) / (1 + scale**2 / 25)
    return [(x, weights.sum(axis) / weights.sum()) for x, axis in ((centre, 1), (scale, 0))]


def schools():
    """The centre and the scale, by NUTS in the non-centred form, from starts in (-2, 2)."""
    import blackjax

    def log_density(z):
        scale, centre, own = jnp.exp(z[0]), z[1], z[2:]
        squares = own**2 + ((EFFECTS - centre - scale * own) / ERRORS) ** 2
        return z[0] - jnp.log1p(scale**2 / 25) - centre**2 / 50 - squares.sum() / 2

    kernel = blackjax.nuts(log_density, 0.3, jnp.array([1.3, 11.0, *[1.0] * 8]))

    def step(key, state):
        state, _ = kernel.step(key, state)
        return jnp.stack([state.position[1], jnp.exp(state.position[0])]), state

    def start(key, _):
        return kernel.init(jax.random.uniform(key, (10,), minval=-2, maxval=2))

    return mdjax.Model(step, kernel.init(jnp.zeros(10)), start=start)


def centred_schools(step_size=0.2):
    """Return HMC on the centred eight schools model. Each draw is the log of the scale."""

    def log_density(z):
        scale, centre, schools = jnp.exp(z[0]), z[1], z[2:]
        squares = ((schools - centre) / scale) ** 2 + ((EFFECTS - schools) / ERRORS) ** 2
        return -7 * z[0] - jnp.log1p(scale**2 / 25) - centre**2 / 50 - squares.sum() / 2

    def marginal(t):  # The centre and the schools integrate out.
        law = stats.multivariate_normal(cov=np.diag(ERRORS**2 + np.exp(2 * t)) + 25)
        return law.pdf(EFFECTS) * np.exp(t) / (1 + np.exp(2 * t) / 25)

    grid = np.linspace(-14, 6, 1001)
    weights = np.array([*map(marginal, grid)])
    mean = np.average(grid, weights=weights)
    variance = np.average((grid - mean) ** 2, weights=weights)
    return Chain(_hmc(log_density, 10, step_size), mean, variance, None)


# Each chain comes with a tolerance so loose that a few chains decide the answer.
TREACHEROUS = {
    "rare visits of 1,000 steps": (lambda: two_states(1e-4, 1e-3), 0.02),
    "rarer visits of 300": (lambda: two_states(5e-5, 3e-3), 0.005),
    "funnel": (funnel, 0.1),
    "funnel, step 0.3": (lambda: funnel(0.3), 0.1),
    "centred eight schools": (centred_schools, 0.05),
}
