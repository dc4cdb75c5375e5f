"""Measure coverage for quantiles where the density is low, and for budgets that are too small.

python -m experiments.accuracy.error_bars {valleys,budgets} [--seeds 1000]
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy import optimize, stats

import mdjax
from experiments.accuracy import laws
from experiments.reporting import print_table, run_chosen_study
from mdjax import models, rules
from mdjax.statistics import quantile

KEY = jax.random.key(0)


def two_peaks(z, noise, apart, p):
    """A unit normal at -apart with probability p, and else at +apart, from two standard normals."""
    return noise + jnp.where(ndtr(z) < p, -apart, apart)


def quantile_of_two_peaks(apart, p, level):
    def excess(x):
        return p * stats.norm.cdf(x + apart) + (1 - p) * stats.norm.cdf(x - apart) - level

    return optimize.brentq(excess, -2 * apart, 2 * apart)


def independent(law):
    return mdjax.iid(lambda key: law(*jax.random.normal(key, (2,)))), rules.planned()


def markov(law):
    def step(key, z):
        z = 0.5 * z + 0.75**0.5 * jax.random.normal(key, (2,))
        return law(*z), z

    return mdjax.Model(step, jnp.zeros(2)), rules.steady_state()


def quasi_random(law):
    """Return a Sobol' model and its rule. Eight coordinates pick the peak, so QMC gains little."""

    def integrand(u):
        z = ndtri(u)
        return law(z[1:].sum() / 8**0.5, z[0])

    return models.sobol(integrand, 9), rules.replicated()


def weighted(law):
    return models.importance_sampling(lambda z: law(*z), 2), rules.planned()


def in_a_valley(draws, apart, p, level, eps, seeds, budget):
    """Return whether each run stops, and whether it stops with the truth outside its error bar."""
    model, rule = draws(lambda z, noise: two_peaks(z, noise, apart, p))
    options = {"eps": eps, "n_seeds": seeds, "max_samples": budget}
    s = mdjax.sweep(model, rule, KEY, statistic=quantile(level), **options)
    wrong = s.ok & (np.abs(s.value - quantile_of_two_peaks(apart, p, level)) > s.half_width)
    return s.ok[..., 0], wrong[..., 0]


def valleys(seeds):
    cases = [(3.0, 0.5, 0.5), (3.5, 0.5, 0.5), (6.0, 0.5, 0.5), (3.0, 0.497, 0.5), (2.7, 0.9, 0.9)]
    rows = []
    for draws in (independent, markov, quasi_random, weighted):
        for apart, p, level in cases:
            shares = np.mean(
                in_a_valley(draws, apart, p, level, [0.5, 1.0], seeds, 200_000), axis=1
            )
            cells = [f"{wrong:.3f} ({stopped:.2f})" for stopped, wrong in zip(*shares, strict=True)]
            rows.append([draws.__name__, apart, p, level, *cells])
    print_table(["draws", "peaks at ±", "left share", "p", "ε = 0.5", "ε = 1"], rows)


def best_effort(law, rule, eps, budget, seeds):
    options = {"eps": eps, "n_seeds": seeds, "max_samples": budget, "best_effort": True}
    return mdjax.sweep(law.model, rule, KEY, **options)


def budgets(seeds):
    sizes = (300, 1000, 1026, 1154, 2000, 5000, 20_000)
    cases = {
        "normal": (laws.normal(), 0.2),
        "Bernoulli(0.02)": (laws.bernoulli(0.02, 1.0), 0.02),
        "lognormal(0, 1.5)": (laws.lognormal(1.5), 0.5),
        "Pareto(3.1)": (laws.pareto(), 0.05),
        "1% exponential, else 0": (laws.zero_inflated(0.01), 0.01),
    }
    rows = []
    for name, (law, eps) in cases.items():
        runs = [best_effort(law, rules.planned(), eps, budget, seeds) for budget in sizes]
        shares = [(np.abs(s.mean - law.mean) <= s.half_width).mean() for s in runs]
        cells = (f"{x:.3f} ({s.ok.mean():.2f})" for x, s in zip(shares, runs, strict=True))
        rows.append([name, eps, *cells])
    print_table(["law", "ε", *(f"{budget:,}" for budget in sizes)], rows)


if __name__ == "__main__":
    run_chosen_study(__doc__, valleys, budgets, seeds=1000)
