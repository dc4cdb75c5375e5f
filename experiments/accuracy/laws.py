"""Test laws with known means and standard deviations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

import mdjax
from mdjax.random import student_t


class Law(NamedTuple):
    model: mdjax.Model
    mean: float
    std: float
    numpy: Callable | None = None  # (generator, n) -> draws, for independent laws
    bounds: tuple[float, float] | None = None


def normal(scale=1.0):
    model = mdjax.iid(lambda key: scale * jax.random.normal(key))
    return Law(model, 0.0, scale, lambda rng, n: rng.normal(0, scale, n))


def uniform():
    return Law(mdjax.iid(jax.random.uniform), 0.5, 12**-0.5, lambda rng, n: rng.random(n), (0, 1))


def exponential():
    return Law(mdjax.iid(jax.random.exponential), 1.0, 1.0, lambda rng, n: rng.exponential(1, n))


def lognormal(sigma=1.0):
    model = mdjax.iid(lambda key: jnp.exp(sigma * jax.random.normal(key)))
    mean = math.exp(sigma**2 / 2)
    std = mean * math.sqrt(math.expm1(sigma**2))
    return Law(model, mean, std, lambda rng, n: rng.lognormal(0, sigma, n))


def fine_uniform(key):
    """Draw a uniform with 32 bits near zero, since float32's usual 23 would cut tails short."""
    return (jax.random.bits(key, (), jnp.uint32).astype(float) + 0.5) * 2.0**-32


def pareto(alpha=3.1):
    model = mdjax.iid(lambda key: jnp.exp(-jnp.log(fine_uniform(key)) / alpha))
    mean = alpha / (alpha - 1)
    std = math.sqrt(alpha / (alpha - 2)) / (alpha - 1)
    return Law(model, mean, std, lambda rng, n: 1 + rng.pareto(alpha, n))


def student(df):
    model = mdjax.iid(lambda key: student_t(key, df))
    return Law(model, 0.0, math.sqrt(df / (df - 2)), lambda rng, n: rng.standard_t(df, n))


def bernoulli(p, scale=1000.0):
    model = mdjax.iid(lambda key: scale * (fine_uniform(key) < p))
    std = scale * math.sqrt(p * (1 - p))
    return Law(model, scale * p, std, lambda rng, n: scale * (rng.random(n) < p), (0, scale))


def zero_inflated(p):
    """Exponential with probability p, else 0, as an insurance claim or an option's payoff."""
    model = mdjax.iid(lambda key: jnp.maximum(-jnp.log(fine_uniform(key) / p), 0))
    return Law(model, p, math.sqrt(2 * p - p**2))


def arch():
    return Law(mdjax.models.arch1(), 0.0, math.sqrt(0.3 / 0.97))


def garch(alpha=0.1, beta=0.88):
    """Return a GARCH(1, 1) law that starts at its long-run variance of 1."""

    def step(key, variance):
        x = jnp.sqrt(variance) * jax.random.normal(key)
        return x, (1 - alpha - beta) + alpha * x**2 + beta * variance

    return Law(mdjax.Model(step, init=1.0), 0.0, 1.0)


def switching(rate=0.005, loud=5.0):
    """Normal noise whose scale jumps between 1 and `loud`."""

    def step(key, is_loud):
        noise_key, switch_key = jax.random.split(key)
        x = jnp.where(is_loud, loud, 1.0) * jax.random.normal(noise_key)
        return x, is_loud ^ (jax.random.uniform(switch_key) < rate)

    return Law(mdjax.Model(step, init=False), 0.0, math.sqrt((1 + loud**2) / 2))


def hidden_jumps(p=1e-4, size=1000.0):
    """Return normal noise with rare jumps. The noise makes a pilot with no jump look healthy."""

    def sample(key):
        noise_key, jump_key = jax.random.split(key)
        return jax.random.normal(noise_key) + size * (fine_uniform(jump_key) < p)

    return Law(mdjax.iid(sample), size * p, math.sqrt(1 + size**2 * p * (1 - p)))


def _slow_part(phi, weight):
    def step(key, y):
        a, b = jax.random.normal(key, (2,))
        y = phi * y + math.sqrt(1 - phi**2) * b
        return a + weight * y, y

    return mdjax.Model(step, 0.0)


def _one_lag(lag, phi):
    def step(key, past):
        x = phi * past[0] + jax.random.normal(key)
        return x, jnp.append(past[1:], x)

    return mdjax.Model(step, jnp.zeros(lag))


# These series have mean 0, but their conditional means vary. Each comes with an eps.
DEPENDENT = {
    "weak and slow": (_slow_part(0.999, 0.1), 0.01),
    "weaker and slower": (_slow_part(0.9999, 0.03), 0.003),
    "lag 2": (_one_lag(2, 0.9), 0.03),
    "lag 20": (_one_lag(20, 0.6), 0.02),
    "lag 200": (_one_lag(200, 0.6), 0.005),
}
