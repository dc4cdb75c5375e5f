"""Seeded random steps, built from the things that users write.

Every branch and loop tests a raw uniform, so rounding cannot change the path that a draw takes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr

SHAPES = [(), (1,), (2,), (3,), (2, 3), (7,), (9, 2)]
SAMPLERS = [jr.normal, jr.uniform, jr.exponential, jr.rademacher]
SUMMARIES = [
    jnp.sum,
    jnp.max,
    lambda z: z.ravel()[-1] - z.ravel()[0],
    lambda z: jnp.cumsum(z.ravel()).mean(),
    lambda z: lax.cummax(z.ravel(), reverse=True).sum(),
    lambda z: z.ravel() @ jnp.linspace(-1, 1, z.size),
    lambda z: jnp.concatenate([z.T.ravel(), z.ravel()[:1] ** 2])[::2].prod(),
    lambda z: jnp.atleast_2d(z).min(0).sum(),
]


def random_step(seed, *, recurrent):
    """Return a random step `(key, x) -> (draw, x)` with a scalar state."""
    rng = np.random.default_rng(seed)
    first, second = random_term(rng, depth=2), random_term(rng, depth=1)

    def step(key, x):
        a, b = jr.split(key)
        y = jnp.tanh(first(a, x if recurrent else 0.5)) + jnp.tanh(second(b, 0.25))
        return y, y / 2 if recurrent else x

    return step


def random_term(rng, depth, leaf=None):
    """Return a random function `(key, x) -> float`, built around the function `leaf` if given."""
    if depth == 0 and leaf:
        return leaf
    if depth == 0:
        sampler, shape, summary = (x[rng.integers(len(x))] for x in (SAMPLERS, SHAPES, SUMMARIES))
        return lambda key, x: summary(sampler(key, shape) * (1 + x / 4))
    f, g, n = random_term(rng, depth - 1, leaf), random_term(rng, 0), int(rng.integers(2, 6))
    reverse = bool(rng.integers(2))

    def scan(key, x):
        def turn(x, row):
            return jnp.tanh(f(row[0], x) + row[1]), x

        last, path = lax.scan(turn, x, (jr.split(key, n), jnp.arange(n) / n), reverse=reverse)
        return last + path @ jnp.arange(1.0, n + 1)

    def carried_key(key, x):
        def turn(_, state):
            key, use = jr.split(state[0])
            return key, jnp.tanh(f(use, state[1]))

        return lax.fori_loop(0, n, turn, (key, x))[1]

    def random_length(key, x):
        length = jr.randint(key, (), 0, n)
        return lax.fori_loop(0, length, lambda i, y: jnp.tanh(f(jr.fold_in(key, i), y + x)), x)

    def rejection(key, x):
        def turn(state):
            key, a, b = jr.split(state[0], 3)
            return key, jr.uniform(a), jnp.tanh(f(b, state[2]))

        return lax.while_loop(lambda state: state[1] > 1 / n, turn, (key, 1.0, x))[2]

    def switch(key, x):
        keys = jr.split(key, 3)
        branches = [lambda: f(keys[1], x), lambda: g(keys[2], x), lambda: 1.0]
        return lax.switch(jr.randint(keys[0], (), 0, 3), branches)

    def mapped(key, x):
        if leaf:  # The leaf may not support vmap.
            return lax.map(lambda key: f(key, x), jr.split(key, n)) @ jnp.arange(1.0, n + 1) / n
        return jax.vmap(f, (0, None))(jr.split(key, n), x) @ jnp.arange(1.0, n + 1) / n

    def picked(key, x):
        return f(jr.split(key, n)[jr.randint(key, (), 0, n)], x)

    def raw_key(key, x):
        a, b = jr.split(jr.key_data(key))
        return jax.jit(f)(jr.wrap_key_data(a), x) - jax.checkpoint(g)(b, x)

    forms = [scan, carried_key, random_length, rejection, switch, mapped, picked, raw_key]
    form = forms[rng.integers(len(forms))]
    return lambda key, x: form(key, jnp.asarray(x, float))
