"""Models as users write them, each beside the same loop in Numba."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import lax
from jax import random as jr

import mdjax

compiled = numba.njit(fastmath=True, nogil=True, inline="always")


def summed(draw):
    """Compile a loop `(generator, n)` that returns the mean and the mean square of n draws."""

    @numba.njit(fastmath=True, nogil=True)
    def loop(rng, n):
        total = squares = 0.0
        for _ in range(n):
            x = draw(rng)
            total += x
            squares += x * x
        return total / n, squares / n

    return loop


def disc(key):
    return (jr.uniform(key, (2,)) ** 2).sum() < 1


@compiled
def disc_peer(rng):
    return 1.0 * (rng.random() ** 2 + rng.random() ** 2 < 1)


def asian(key):
    prices = 100 * jnp.exp(jnp.cumsum(0.03 / 64 + 0.025 * jr.normal(key, (64,))))
    return jnp.maximum(prices.mean() - 100, 0)


@compiled
def asian_peer(rng):
    log_price = total = 0.0
    for _ in range(64):
        log_price += 0.03 / 64 + 0.025 * rng.standard_normal()
        total += np.exp(log_price)
    return max(100 * total / 64 - 100, 0)


def heston(key):
    def advance(state, key):
        (x, v), z = state, jr.normal(key, (2,))
        positive = jnp.maximum(v, 0)
        root = jnp.sqrt(positive / 64)
        x = x - positive / 128 + root * z[0]
        return (x, v + 2 * (0.04 - positive) / 64 + 0.3 * root * (-0.7 * z[0] + 0.714 * z[1])), None

    (x, _), _ = lax.scan(advance, (0.0, 0.04), jr.split(key, 64))
    return jnp.maximum(100 * jnp.exp(x) - 100, 0)


@compiled
def heston_peer(rng):
    x, v = 0.0, 0.04
    for _ in range(64):
        z, positive = rng.standard_normal(), max(v, 0)
        root = np.sqrt(positive / 64)
        x += -positive / 128 + root * z
        v += 2 * (0.04 - positive) / 64 + 0.3 * root * (-0.7 * z + 0.714 * rng.standard_normal())
    return max(100 * np.exp(x) - 100, 0)


def exit_time(key):
    def advance(state):
        key, x, n = state
        key, use = jr.split(key)
        return key, x + jr.normal(use), n + 1

    return lax.while_loop(lambda state: abs(state[1]) < 5, advance, (key, 0.0, 0))[2]


@compiled
def exit_time_peer(rng):
    x = n = 0.0
    while abs(x) < 5:
        x += rng.standard_normal()
        n += 1
    return n


def claims(samplers):
    def total(key):
        for_count, for_sizes = jr.split(key)
        n = samplers.poisson(for_count, 3.0)
        return jnp.where(n > 0, samplers.gamma(for_sizes, 2.0 * jnp.maximum(n, 1)), 0)

    return total


@compiled
def claims_peer(rng):
    n = rng.poisson(3.0)
    return rng.standard_gamma(2.0 * n) if n > 0 else 0.0


def components(key):
    return jr.normal(key, (100,))


@numba.njit(fastmath=True, nogil=True)
def components_peer(rng, n):
    sums = np.zeros((2, 100))
    for _ in range(n):
        for j in range(100):
            x = rng.standard_normal()
            sums[0, j] += x
            sums[1, j] += x * x
    return sums[0, 0] / n, sums[1, 0] / n


def garch(key, variance):
    x = jnp.sqrt(variance) * jr.normal(key)
    return x, 0.02 + 0.1 * x * x + 0.88 * variance


@numba.njit(fastmath=True, nogil=True)
def garch_peer(rng, n):
    variance, total, squares = 1.0, 0.0, 0.0
    for _ in range(n):
        x = np.sqrt(variance) * rng.standard_normal()
        variance = 0.02 + 0.1 * x * x + 0.88 * variance
        total += x
        squares += x * x
    return total / n, squares / n


_FACTOR = np.linalg.cholesky(0.5 + 0.5 * np.eye(5))


def basket(key):
    return jnp.maximum(jnp.exp(0.2 * _FACTOR @ jr.normal(key, (5,))).mean() - 1, 0)


@numba.njit(fastmath=True, nogil=True)
def basket_peer(rng, n):
    z, total, squares = np.zeros(5), 0.0, 0.0
    for _ in range(n):
        value = 0.0
        for i in range(5):
            z[i], shock = rng.standard_normal(), 0.0
            for j in range(i + 1):
                shock += _FACTOR[i, j] * z[j]
            value += np.exp(0.2 * shock) / 5
        total += max(value - 1, 0)
        squares += max(value - 1, 0) ** 2
    return total / n, squares / n


def distance(key):
    a, b = jr.uniform(key, (2, 3))
    return jnp.linalg.norm(a - b)


@compiled
def distance_peer(rng):
    square = 0.0
    for _ in range(3):
        square += (rng.random() - rng.random()) ** 2
    return np.sqrt(square)


def queue(key):
    def customer(_, state):
        key, wait = state
        key, for_service, for_gap = jr.split(key, 3)
        return key, jnp.maximum(
            wait + jr.exponential(for_service) - 1.25 * jr.exponential(for_gap), 0
        )

    return lax.fori_loop(0, 50, customer, (key, 0.0))[1]


@compiled
def queue_peer(rng):
    wait = 0.0
    for _ in range(50):
        wait = max(wait + rng.standard_exponential() - 1.25 * rng.standard_exponential(), 0)
    return wait


def barrier(key):
    def day(i, state):
        x, low = state
        x += 0.02 * jr.normal(jr.fold_in(key, i))
        return x, jnp.minimum(low, x)

    x, low = lax.fori_loop(0, 100, day, (0.0, 0.0))
    return jnp.where(low > -0.2, jnp.maximum(jnp.exp(x) - 1, 0), 0)


@compiled
def barrier_peer(rng):
    x = low = 0.0
    for _ in range(100):
        x += 0.02 * rng.standard_normal()
        low = min(low, x)
    return max(np.exp(x) - 1, 0) if low > -0.2 else 0.0


def ball(key):
    def propose(state):
        key, use = jr.split(state[0])
        return key, jr.uniform(use, (3,), minval=-1)

    return lax.while_loop(lambda s: s[1] @ s[1] > 1, propose, (key, jnp.ones(3)))[1][0] ** 2


@compiled
def ball_peer(rng):
    x = y = z = 1.0
    while x * x + y * y + z * z > 1:
        x, y, z = 2 * rng.random() - 1, 2 * rng.random() - 1, 2 * rng.random() - 1
    return x * x


def cev(key):
    def advance(price, key):
        return jnp.maximum(price + 0.14 * price**0.7 * jr.normal(key), 0), None

    return jnp.maximum(lax.scan(advance, 100.0, jr.split(key, 32))[0] - 100, 0)


@compiled
def cev_peer(rng):
    price = 100.0
    for _ in range(32):
        price = max(price + 0.14 * price**0.7 * rng.standard_normal(), 0)
    return max(price - 100, 0)


def flight(key):
    for_angles, for_lengths = jr.split(key)
    angles, lengths = 2 * np.pi * jr.uniform(for_angles, (16,)), jr.normal(for_lengths, (16,))
    return jnp.hypot((lengths * jnp.cos(angles)).sum(), (lengths * jnp.sin(angles)).sum())


@compiled
def flight_peer(rng):
    x = y = 0.0
    for _ in range(16):
        angle, length = 2 * np.pi * rng.random(), rng.standard_normal()
        x, y = x + length * np.cos(angle), y + length * np.sin(angle)
    return np.hypot(x, y)


def stable(key, alpha=1.7):
    """A tail of the symmetric stable law, by Chambers, Mallows and Stuck's (1976) formula."""
    for_angle, for_time = jr.split(key)
    angle, time = np.pi * (jr.uniform(for_angle) - 0.5), jr.exponential(for_time)
    scale = (jnp.cos((1 - alpha) * angle) / time) ** (1 / alpha - 1)
    return scale * jnp.sin(alpha * angle) / jnp.cos(angle) ** (1 / alpha) > 2


@compiled
def stable_peer(rng):
    alpha, angle, time = 1.7, np.pi * (rng.random() - 0.5), rng.standard_exponential()
    scale = (np.cos((1 - alpha) * angle) / time) ** (1 / alpha - 1)
    return 1.0 * (scale * np.sin(alpha * angle) / np.cos(angle) ** (1 / alpha) > 2)


def sde():
    import diffrax

    def solve(key):
        path = diffrax.VirtualBrownianTree(0, 1, tol=1 / 64, shape=(), key=key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -y), diffrax.ControlTerm(lambda t, y, _: 0.3 * y, path)
        )
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, dt0=1 / 32, y0=1.0).ys[0]

    return solve


def network():
    rng = np.random.default_rng(0)
    sizes = [(64, 16), (64, 64), (1, 64)]
    layers = [jnp.asarray(rng.normal(0, n**-0.5, (m, n)), float) for m, n in sizes]

    def output(key):
        x = jr.normal(key, (16,))
        for weights in layers[:-1]:
            x = jax.nn.gelu(weights @ x)
        return (layers[-1] @ x)[0]

    return output


class Case(NamedTuple):
    sample: Callable | None  # key -> draw, for independent draws
    eps: float
    peer: Callable | None = None
    # The model is mostly powers and angles, and would flatter mdjax's average speed.
    is_elementary: bool = False


def cases():
    """Return the benchmark's cases by name. Only GARCH has draws that depend on the past."""
    return {
        "disc": Case(disc, 8e-5, summed(disc_peer)),
        "Asian call": Case(asian, 0.015, summed(asian_peer)),
        "Heston": Case(heston, 0.04, summed(heston_peer)),
        "exit time": Case(exit_time, 0.05, summed(exit_time_peer)),
        "claims": Case(claims(mdjax.random), 0.003, summed(claims_peer)),
        "100 components": Case(components, 0.005, components_peer),
        "GARCH, 256 chains": Case(None, 4e-4, garch_peer),
        "basket of 5": Case(basket, 7e-5, basket_peer),
        "distance in a cube": Case(distance, 1e-4, summed(distance_peer)),
        "queue": Case(queue, 0.008, summed(queue_peer)),
        "barrier": Case(barrier, 3e-4, summed(barrier_peer)),
        "point in a ball": Case(ball, 1.5e-4, summed(ball_peer)),
        "claims, jax.random": Case(claims(jr), 0.008, summed(claims_peer)),
        "CEV call": Case(cev, 0.02, summed(cev_peer), is_elementary=True),
        "random flight": Case(flight, 2e-3, summed(flight_peer), is_elementary=True),
        "stable tail": Case(stable, 1e-4, summed(stable_peer), is_elementary=True),
        "diffrax SDE": Case(sde(), 6e-4),
        "network": Case(network(), 3e-4),
    }
