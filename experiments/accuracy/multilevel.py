"""Measure the error and cost of the guide's multilevel estimator, beside QMCPy's.

python -m experiments.accuracy.multilevel [--seeds 400]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import qmcpy
from scipy import stats

import mdjax
from experiments.accuracy.black_scholes import SPOT, price_and_variance
from experiments.reporting import print_table

STRIKE, RATE, VOLATILITY = 130.0, 0.05, 0.4
PRICE, _ = price_and_variance(STRIKE, RATE, VOLATILITY)
DELTA, TOLERANCES = 0.05, (0.3, 0.1)
CHANCES = 0.42 ** np.arange(13) / np.sum(0.42 ** np.arange(13))


def gain(dt, increment):
    """Return one Milstein step's relative price change. Adding 1 would round the drift away."""
    return RATE * dt + VOLATILITY * increment + VOLATILITY**2 * (increment**2 - dt) / 2


def payoff(price):
    return np.exp(-RATE) * (price - STRIKE).clip(0)


def steps_at(level):
    """Return the steps of the fine path and the coarse path together."""
    return 2**level + 2**level // 2


def randomised(key):
    """The guide's draw, with its steps written out, which is faster than a solver's."""
    for_level, for_path = jax.random.split(key)
    level = jax.random.choice(for_level, len(CHANCES), p=jnp.asarray(CHANCES))
    dt = 1 / 2**level

    def two_steps(i, prices):
        first, second = jnp.sqrt(dt) * jax.random.normal(jax.random.fold_in(for_path, i), (2,))
        prices += prices * jnp.array([gain(dt, first), gain(2 * dt, first + second)])
        return prices + prices * jnp.array([(level > 0) * gain(dt, second), 0])

    fine, coarse = payoff(jax.lax.fori_loop(0, (2**level + 1) // 2, two_steps, jnp.full(2, SPOT)))
    return (fine - (level > 0) * coarse) / jnp.asarray(CHANCES)[level]


class Levels(qmcpy.integrand.AbstractIntegrand):
    """The payoffs at one level. QMCPy spawns these from one that has no level."""

    def __init__(self, sampler, level=None):
        self.sampler, self.level, self.multilevel = sampler, level, level is not None
        self.true_measure, self.cost = qmcpy.Gaussian(sampler), steps_at(level or 0)
        shape = (2,) if self.multilevel else ()
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def g(self, z):
        dt = 0.5**self.level
        increments = np.sqrt(dt) * z
        fine = payoff(SPOT * np.prod(1 + gain(dt, increments), -1))
        if self.level == 0:
            return np.stack([0 * fine, fine])
        pairs = increments[..., ::2] + increments[..., 1::2]
        return np.stack([payoff(SPOT * np.prod(1 + gain(2 * dt, pairs), -1)), fine])

    def dimension_at_level(self, level):
        return 2**level

    def _spawn(self, level, sampler):
        return Levels(sampler, level)


def by_mdjax(eps, seeds):
    """Return each seed's error, and the expected number of time steps in a run."""
    model, rule = mdjax.iid(randomised), mdjax.rules.planned()
    sweep = mdjax.sweep(model, rule, jax.random.key(0), eps=eps, delta=DELTA, n_seeds=seeds)
    per_draw = CHANCES @ steps_at(np.arange(len(CHANCES)))
    return np.float64(sweep.mean).ravel() - PRICE, per_draw * sweep.n_samples.mean()


def by_qmcpy(eps, seeds):
    def solve(seed):
        levels = Levels(qmcpy.IIDStdUniform(1, seed=seed))
        price, data = qmcpy.CubMLMC(levels, abs_tol=eps, alpha=DELTA).integrate()
        return price - PRICE, data.cost_level.sum()

    errors, steps = np.transpose([solve(seed) for seed in range(seeds)])
    return errors, steps.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    seeds, rows = parser.parse_args().seeds, []
    for eps in TOLERANCES:
        for name, method in {"mdjax": by_mdjax, "CubMLMC": by_qmcpy}.items():
            errors, steps = method(eps, seeds)
            bias = f"{errors.mean() / eps:+.2f} ± {stats.sem(errors) / eps:.2f}"
            rows.append([eps, name, f"{np.mean(np.abs(errors) <= eps):.3f}", bias, f"{steps:,.0f}"])
    print_table(["eps", "by", "coverage", "bias / eps", "time steps"], rows)


if __name__ == "__main__":
    main()
