"""The calls that wrote some of the frozen files in tests/data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import mdjax
from mdjax import models, rules
from tests.support import KEY, gaussian_arch


def autoregression(key, x):
    x = 0.5 * x + jax.random.normal(key)
    return (x, x**2), x


def coin_flips(key, last):
    u = jax.random.uniform(key)
    return jnp.where(last < 0.5, u, 1 - u) < 0.3, u


def tails(p):
    return [mdjax.statistics.quantile(p), mdjax.statistics.expected_shortfall(p)]


def chebyshev(std, batch, delta):
    return std / jnp.sqrt(batch.n * delta)


# Each entry is a function, since an older release lacks some of the names that it uses.
ESTIMATES = {
    "result_v3": lambda: {
        "model": mdjax.Model(autoregression, 5.0),
        "rule": rules.steady_state(),
        "chains": 8,
        "statistic": lambda m: m[1] - m[0] ** 2,
    },
    "quantile_v3": lambda: {"statistic": mdjax.statistics.quantile(0.9)},
    "shortfall_v3": lambda: {"statistic": mdjax.statistics.expected_shortfall(0.9)},
    "known_variance_v3": lambda: {"rule": rules.known_variance(1.0)},
    "sobol_v3": lambda: {
        "model": models.sobol(lambda u: jnp.sum(u**2) < 1, 8),
        "rule": rules.replicated(),
    },
    "importance_v1": lambda: {"model": models.importance_sampling(lambda z: z[0] > 4, 3)},
    "result_v4": lambda: {
        "model": mdjax.Model(coin_flips, 0.0, start=lambda key, _: jax.random.uniform(key)),
        "rule": rules.replicated(),
    },
    "result_v5": lambda: {
        "model": mdjax.Model(lambda key, x: (x, 1 + x / 2 + jax.random.normal(key)), 9.0),
        "rule": rules.steady_state(),
        "chains": 8,
        "statistic": [*tails(0.9), jnp.sqrt],
        "keep_draws": 50,
    },
    "importance_v5": lambda: {
        "model": models.importance_sampling(lambda z: jnp.exp(z.sum()), 2),
        "statistic": tails(0.999),
    },
    "custom_v5": lambda: {
        "rule": rules.custom(chebyshev, init=0.0, update=lambda _, batch: batch.std, final="fresh")
    },
    "bounded_v5": lambda: {"model": mdjax.iid(jax.random.uniform), "rule": rules.bounded(0, 1)},
    "pooled_v5": lambda: {"rule": rules.pooled()},
    "higher_moments_v5": lambda: {"rule": rules.higher_moments()},
    "conditional_v5": lambda: {"model": models.arch1(), "rule": rules.conditional()},
    "theoretical_v5": lambda: {"model": models.arch1(), "rule": rules.theoretical()},
    "sequential_v7": lambda: {"rule": rules.sequential()},
    "several_v5": lambda: {"statistic": [mdjax.statistics.quantile(0.5), jnp.sqrt]},
}


def estimate(name, tighter=1, **options):
    call = {"model": mdjax.iid(jax.random.exponential), "rule": rules.planned()} | ESTIMATES[name]()
    call["eps" if name in ("conditional_v5", "theoretical_v5") else "rtol"] = 0.05 / tighter
    return mdjax.estimate(key=KEY, max_samples=2**22, **call, **options)


def over_params(path):
    options = {"eps": [0.05, 0.0005], "delta": [0.1], "n_seeds": 3, "checkpoint": path}
    return mdjax.sweep(
        gaussian_arch, rules.planned(), KEY, params={"alpha": [0.03, 0.3]}, **options
    )


def told(path, most):
    run = mdjax.AskTell(rules.planned(), eps=0.05, checkpoint=path)
    draws = np.sin(np.arange(10_000) ** 2)
    while n := min(run.ask(), most - run.n_samples):
        run.tell(draws[run.n_samples :][:n])
    return run


def told_frame(path, most, **options):
    """Tell a data frame to a `best_effort` run. The frozen file has a budget of 1,000 draws."""
    options = {"eps": 0.01, "max_samples": 1000, "best_effort": True, "checkpoint": path} | options
    run, steps = mdjax.AskTell(rules.planned(min_samples=16), **options), np.arange(10_000)
    draws = pd.DataFrame({"wait": np.sin(steps**2), "cost": 5 + np.cos(steps**2)})
    while n := min(run.ask(), most - run.n_samples):
        run.tell(draws[run.n_samples :][:n])
    return run


def told_table(eps=0.1, **options):
    """The frozen file is the result of 2,000 draws that were told at once, some of them unread."""
    run, draws = mdjax.AskTell(rules.planned(), eps=eps, **options), np.sin(np.arange(10_000) ** 2)
    while n := run.ask():
        run.tell(draws[run.n_samples :][: n if run.n_samples else 2000])
    return run
