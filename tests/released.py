"""Calls whose answers each release has frozen in tests/data. Never regenerate those files.

For a new release, run `python -m tests.released > tests/data/answers_COMMIT.json` on its commit.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import mdjax
from mdjax import models, rules

KEY = jax.random.key(0)
COUNTS, NUMBERS = ("status", "tau", "n_final", "n_samples"), ("value", "half_width", "std")


def arch(key, x):
    x = jnp.sqrt(0.3 + 0.03 * x**2) * jax.random.normal(key)
    return x, x


def autoregression(key, x):
    x = 0.5 * x + jax.random.normal(key)
    return x, x


def estimate(model, rule, **options):
    return mdjax.estimate(model, rule, KEY, **options)


def told(rule):
    rng, run = np.random.default_rng(0), mdjax.AskTell(rule, eps=0.02)
    while n := run.ask():
        run.tell(rng.exponential(size=n))
    return run.result()


UNIFORM, ARCH = mdjax.iid(jax.random.uniform), mdjax.Model(arch, 0.0)
CALLS = {
    "planned": lambda: estimate(ARCH, rules.planned(), eps=0.003),
    "planned, relative": lambda: estimate(UNIFORM, rules.planned(), rtol=0.003),
    "empirical": lambda: estimate(ARCH, rules.empirical(), eps=0.01),
    "conditional": lambda: estimate(models.arch1(), rules.conditional(), eps=0.01),
    "theoretical": lambda: estimate(models.arch1(), rules.theoretical(), eps=0.01),
    "pooled": lambda: estimate(UNIFORM, rules.pooled(), eps=0.003),
    "higher moments": lambda: estimate(UNIFORM, rules.higher_moments(), eps=0.003),
    "bounded": lambda: estimate(UNIFORM, rules.bounded(0, 1), eps=0.003),
    "sweep": lambda: mdjax.sweep(
        ARCH, rules.planned(), KEY, eps=[0.05, 0.02, 0.05], delta=[0.05, 0.2], n_seeds=5
    ),
    "AskTell": lambda: told(rules.planned()),
    "known variance": lambda: estimate(UNIFORM, rules.known_variance(0.1), eps=0.003),
    "chains": lambda: estimate(ARCH, rules.planned(), eps=0.003, chains=7),
    "steady state": lambda: estimate(
        mdjax.Model(autoregression, 5.0), rules.steady_state(), eps=0.02
    ),
    "replicated": lambda: estimate(
        models.sobol(lambda u: 8 * u.prod(), 3), rules.replicated(), eps=1e-3
    ),
    "function": lambda: estimate(UNIFORM, rules.planned(), eps=0.003, statistic=jnp.log),
    "quantile": lambda: estimate(
        UNIFORM, rules.planned(), eps=0.003, statistic=mdjax.statistics.quantile(0.9)
    ),
    "shortfall": lambda: estimate(
        UNIFORM, rules.planned(), eps=0.003, statistic=mdjax.statistics.expected_shortfall(0.9)
    ),
    "best effort": lambda: estimate(
        UNIFORM, rules.planned(), eps=1e-4, max_samples=10**5, best_effort=True
    ),
}


def answer(name):
    result = CALLS[name]()
    fields = {x: getattr(result, x if hasattr(result, x) else "mean") for x in COUNTS + NUMBERS}
    return {x: np.ravel(value).tolist() for x, value in fields.items()}


if __name__ == "__main__":
    names = sys.argv[1:] or CALLS
    print("{", ",\n".join(f'"{name}": {json.dumps(answer(name))}' for name in names), "}", sep="\n")
