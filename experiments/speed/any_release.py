"""Print the seconds that some calls take. It needs only what the first release had."""

import json
import statistics
import time

import jax
import jax.numpy as jnp

import mdjax

KEY, PLANNED = jax.random.key(0), mdjax.rules.planned()


def arch(key, x):
    x = jnp.sqrt(0.3 + 0.03 * x**2) * jax.random.normal(key)
    return x, x


def garch(key, variance):
    x = jnp.sqrt(variance) * jax.random.normal(key)
    return x, 0.1 + 0.1 * x**2 + 0.8 * variance


def in_a_disc(key):
    return (jax.random.uniform(key, (2,)) ** 2).sum() < 1


def seconds(verb, model, rule=PLANNED, *, warm=0, **options):
    """Return the seconds of the first call, or the median of `warm` further calls."""
    times = []
    for _ in range(1 + warm):
        start = time.perf_counter()
        verb(model, rule, KEY, **options)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


if __name__ == "__main__":
    estimate, model, rule = mdjax.estimate, mdjax.Model(arch, 0.0), mdjax.rules.empirical()
    times = {
        "first call, ARCH": seconds(estimate, model, eps=0.01),
        "then GARCH": seconds(estimate, mdjax.Model(garch, 1.0), eps=0.01),
        "then the disc": seconds(estimate, mdjax.iid(in_a_disc), eps=0.01),
        "a tiny run": seconds(estimate, model, eps=0.1, warm=15),
        "ARCH, one long chain": seconds(estimate, model, rule, eps=7e-4, warm=5),
        "ARCH, 512 seeds": seconds(mdjax.sweep, model, rule, eps=6e-3, n_seeds=512, warm=3),
        "the disc, long": seconds(estimate, mdjax.iid(in_a_disc), eps=1e-4, warm=3),
    }
    print(json.dumps(times))
