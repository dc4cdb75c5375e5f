"""Time to an answer, beside BlackJAX's own vmapped scan making as many steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import mdjax
from experiments.accuracy import markov_chains
from experiments.reporting import print_table, timed

CHAINS, ROUNDS, KEY = 64, 3, jax.random.key(0)


def plain_scan(kernel, length):
    """Return a run of BlackJAX that keeps only a running sum, the least that an answer needs."""

    def one(key):
        def step(carry, key):
            state, _ = kernel.step(key, carry[0])
            return (state, carry[1] + jnp.exp(state.position[0])), None

        start = kernel.init(jnp.zeros(5)), 0.0
        return jax.lax.scan(step, start, jax.random.split(key, length))[0][1]

    run = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, CHAINS)).mean() / length)
    return lambda: run(KEY).block_until_ready()


def mcmc():
    rows = []
    for name in ("random walk", "MALA", "NUTS"):
        model, rule = markov_chains.posterior(name).model, mdjax.rules.steady_state()
        for effective_size in (20_000, 200_000):
            std_tol = 1.96 / effective_size**0.5
            ours = functools.partial(mdjax.estimate, model, rule, KEY, std_tol=std_tol)
            steps = int(ours().n_samples)
            theirs = plain_scan(markov_chains.blackjax_kernel(name), steps // CHAINS)
            theirs()
            a, b = np.median([[timed(ours)[0], timed(theirs)[0]] for _ in range(ROUNDS)], axis=0)
            rows.append([name, f"{effective_size:,}", f"{steps:,}", f"{a:.2f}", f"{b / a:.2f}"])
    print_table(["kernel", "effective size", "steps", "seconds", "speed over the scan's"], rows)
