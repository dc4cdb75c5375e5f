"""Calls whose answers each release has frozen in tests/data. Never regenerate those files.

For a new release, run `python -m tests.released COMMIT` on that commit.
"""

import inspect
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import mdjax
from mdjax import models, rules
from mdjax.statistics import expected_shortfall, quantile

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


def told(rule, simulate=lambda rng, n: rng.exponential(size=n), **options):
    rng, run = np.random.default_rng(0), mdjax.AskTell(rule, **{"eps": 0.02} | options)
    while n := run.ask():
        run.tell(simulate(rng, n))
    return run.result()


def frame(rng, n):
    return pd.DataFrame({"wait": rng.exponential(size=n), "cost": rng.integers(9, size=n)})


def chebyshev(memory, batch, delta):
    return batch.std / jnp.sqrt(batch.n * delta)


def cubic(u):
    return jnp.sum(u**3)


def with_a_control(key):
    u = jax.random.uniform(key)
    return jnp.exp(u), u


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
    "quantile": lambda: estimate(UNIFORM, rules.planned(), eps=0.003, statistic=quantile(0.9)),
    "shortfall": lambda: estimate(
        UNIFORM, rules.planned(), eps=0.003, statistic=expected_shortfall(0.9)
    ),
    "best effort": lambda: estimate(
        UNIFORM, rules.planned(), eps=1e-4, max_samples=10**5, best_effort=True
    ),
    "custom": lambda: estimate(UNIFORM, rules.custom(chebyshev), eps=0.01),
    "small pilot": lambda: estimate(UNIFORM, rules.planned(min_samples=16), std_tol=0.2),
    "several statistics": lambda: estimate(
        UNIFORM, rules.planned(), eps=0.01, statistic=[quantile([0.05, 0.5]), jnp.sqrt]
    ),
    "a chain's quantile": lambda: estimate(
        mdjax.Model(autoregression, 5.0), rules.steady_state(), eps=0.02, statistic=quantile(0.9)
    ),
    "a quantile of points": lambda: estimate(
        models.sobol(cubic, 3), rules.replicated(), eps=0.01, statistic=quantile(0.9)
    ),
    "a far quantile": lambda: estimate(
        models.importance_sampling(jnp.sum, 2), rules.planned(), eps=0.02, statistic=quantile(0.999)
    ),
    "a rare event": lambda: estimate(
        models.importance_sampling(lambda z: z[0] > 4, 3), rules.planned(), rtol=0.03
    ),
    "vegas": lambda: estimate(models.vegas(cubic, 2), rules.planned(), eps=0.003),
    "stratified": lambda: estimate(models.stratified(cubic, 2), rules.planned(), eps=0.003),
    "with controls": lambda: estimate(
        models.with_controls(with_a_control, 0.5), rules.planned(), eps=0.001
    ),
    "params": lambda: mdjax.sweep(
        models.arch1, rules.planned(), KEY, eps=0.02, n_seeds=2, params={"alpha": [0.03, 0.2]}
    ),
    "a told frame": lambda: told(rules.planned(), frame, eps=np.array([0.05, 0.1])),
    "told chains": lambda: told(
        rules.steady_state(), lambda rng, n: rng.normal(size=(n, 4)), chains=4
    ),
}


def answer(name):
    result = CALLS[name]()
    fields = {x: getattr(result, x if hasattr(result, x) else "mean") for x in COUNTS + NUMBERS}
    return {x: np.hstack([*map(np.ravel, jax.tree.leaves(y))]).tolist() for x, y in fields.items()}


def public_names(scope=mdjax, prefix=""):
    """Yield each public name, with its arguments if it is a function or class that users call."""
    members = getattr(scope, "__all__", None) or [x for x in dir(scope) if x[0] != "_"]
    for name in members:
        found, full = getattr(scope, name), prefix + name
        if inspect.isclass(scope) and hasattr(int if issubclass(scope, int) else tuple, name):
            continue
        is_called = inspect.isroutine(found) or full in ("AskTell", "Model")
        arguments = inspect.signature(found).parameters.keys() - {"self"} if is_called else ()
        if not inspect.ismodule(found):
            yield " ".join([full, *sorted(arguments)])
        if inspect.ismodule(found) or (inspect.isclass(found) and not issubclass(found, Exception)):
            yield from public_names(found, f"{full}.")


if __name__ == "__main__":
    data, commit = Path(__file__).parent / "data", sys.argv[1]
    answers = ",\n".join(f'"{name}": {json.dumps(answer(name))}' for name in CALLS)
    with open(data / f"answers_{commit}.json", "x") as file:
        print("{", answers, "}", sep="\n", file=file)
    with open(data / f"names_{commit}.txt", "x") as file:
        print(*public_names(), sep="\n", file=file)
