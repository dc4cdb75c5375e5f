"""Measure coverage and cost of quantiles and shortfall under MCMC, QMC and importance sampling.

python -m experiments.accuracy.tails {chains,schools,sobol,importance,several} [--seeds N]
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import stats

import mdjax
from experiments.accuracy import markov_chains
from experiments.accuracy.statistics import tail_cases
from experiments.accuracy.steady_state import series
from experiments.reporting import describe_coverage, print_table, run_chosen_study
from mdjax import models, rules
from mdjax.statistics import expected_shortfall, quantile

KEY, DELTA, Z = jax.random.key(0), 0.05, stats.norm.isf(0.025)
EFFORT = 2e8  # The draws that an oracle would need, over all seeds of one table entry.


def measure(model, rule, statistic, truth, oracle, seeds, **options):
    s = mdjax.sweep(model, rule, KEY, statistic=statistic, n_seeds=seeds, **options)
    costs = s.complexity("total").ravel() / oracle
    pairs = zip(s.coverage(truth).ravel(), costs, strict=True)
    return [describe_coverage(covered, cost, seeds, DELTA) for covered, cost in pairs]


def slowness(values):
    """Return how many draws are worth one independent draw, by batch means of 1,000."""
    return 1000 * values.reshape(-1, 1000).mean(1).var() / values.var()


def arviz_loop(model, p, truth, eps, oracle, seeds):
    """Measure a loop that extends four chains until ArviZ's MCSE of the quantile is small.

    The first half of each chain is discarded.
    """
    import arviz

    draw, outcomes = series(model, 4, int(oracle)), []
    for key in jax.random.split(KEY, seeds):
        draws, length, done = draw(key), oracle / 4, False
        while not done and length < draws.shape[1]:
            length *= 1.125
            x = draws[:, int(length) // 2 : int(length)]
            done = Z * arviz.mcse(x, method="quantile", prob=p) <= eps
        outcomes.append((abs(np.quantile(x, p) - truth) <= eps, 4 * length / oracle))
    return describe_coverage(*np.mean(outcomes, axis=0), seeds, DELTA) + f" ({seeds})"


def chains(seeds, sizes=(2000, 20_000)):
    # A wait is 0 with probability 0.2, and else exponential.
    wait = stats.expon(np.log(0.8) / 0.2, 1 / 0.2)
    cases = [
        ("AR(0.5)", stats.norm(0, 0.75**-0.5), 0.5),
        ("AR(0.95)", stats.norm(0, 0.0975**-0.5), 0.95),
        ("M/M/1, 0.8", wait, 0.95),
        ("MALA", stats.gamma(2), 0.05),
    ]
    rows = []
    for name, law, p in cases:
        model = markov_chains.CHAINS[name]().model
        draws = series(model, 256, 17_000)(jax.random.key(1))[:, 1000:]
        parts = draws > law.ppf(p), np.maximum(draws - law.ppf(p), 0)
        for case, part in zip(tail_cases(model, law, p), parts, strict=True):
            oracle, eps = (
                np.array(sizes) * slowness(part),
                Z * np.sqrt(case.variance / np.array(sizes)),
            )
            n = int(np.clip(EFFORT / oracle[-1] // 100 * 100, 100, seeds))
            entries = measure(
                model, rules.steady_state(), case.statistic, case.truth, oracle, n, eps=eps
            )
            peer = ""
            if case.statistic.name == "quantile":
                peer = arviz_loop(model, p, case.truth, eps[-1], oracle[-1], 100)
            rows.append([name, case.statistic, n, *entries, peer])
            print(*rows[-1], sep=" | ", flush=True)
    print_table(["chain", "statistic", "seeds", *(f"size {n:,}" for n in sizes), "ArviZ"], rows)


def schools(seeds, size=20_000):
    both, rows = markov_chains.schools(), []
    draws = series(both, 64, 9000)(jax.random.key(1))[:, 1000:]
    marginals = markov_chains.schools_by_quadrature()
    for name, i, p in (("centre", 0, 0.05), ("scale", 1, 0.95)):

        def step(key, state, i=i):
            draw, state = both.step(key, state)
            return draw[i], state

        model, (x, mass) = dataclasses.replace(both, step=step), marginals[i]
        truth = np.interp(p, mass.cumsum() - mass / 2, x)
        eps = Z * np.sqrt(p * (1 - p) / size) * (x[1] - x[0]) / np.interp(truth, x, mass)
        oracle = size * slowness(draws[..., i] > truth)
        (entry,) = measure(model, rules.steady_state(), quantile(p), truth, oracle, seeds, eps=eps)
        peer = arviz_loop(model, p, truth, eps, oracle, seeds // 4)
        rows.append([name, p, f"{truth:.3f}", entry, peer])
    print_table(["of the", "p", "quantile", "steady_state", "ArviZ"], rows)


def sobol(seeds, p=0.99, plain=(1e5, 1e6)):
    rows = []
    for dim in (1, 4, 32):
        model = models.sobol(lambda u, dim=dim: jnp.exp(ndtri(u).sum() / (2 * dim**0.5)), dim)
        for case in tail_cases(model, stats.lognorm(0.5), p):
            eps = Z * np.sqrt(case.variance / np.array(plain))
            n = seeds // (4 if dim > 4 else 1)
            entries = measure(
                model, rules.replicated(), case.statistic, case.truth, plain, n, eps=eps
            )
            rows.append([dim, case.statistic, n, *entries])
            print(*rows[-1], sep=" | ", flush=True)
    print_table(["dimensions", "statistic", "seeds", *(f"plain {n:,.0f}" for n in plain)], rows)


class _Larger(stats.rv_continuous):
    """The distribution of the larger of two standard normals."""

    def _pdf(self, x):
        return 2 * stats.norm.pdf(x) * stats.norm.cdf(x)

    def _ppf(self, p):
        return stats.norm.ppf(np.sqrt(p))


def importance(seeds, rtol=0.01):
    def lognormal(z):
        return jnp.exp(z.sum() / (2 * z.size**0.5))

    cases = [
        ("lognormal", lognormal, 4, stats.lognorm(0.5), 0.999),
        ("lognormal", lognormal, 4, stats.lognorm(0.5), 1 - 1e-6),
        ("lognormal", lognormal, 20, stats.lognorm(0.5), 0.999),
        ("the larger of two", lambda z: z[:2].max(), 4, _Larger(), 0.999),
        ("chi-square", lambda z: z @ z, 4, stats.chi2(4), 0.999),
    ]
    rows = []
    for name, payoff, dim, law, p in cases:
        model = models.importance_sampling(payoff, dim)
        n = seeds if not rows else seeds // 4
        rows.append([name, dim, p, n])
        for case in tail_cases(model, law, p):
            plain = case.variance * (Z / (rtol * case.truth)) ** 2
            s = mdjax.sweep(
                model,
                rules.planned(),
                KEY,
                rtol=rtol,
                statistic=case.statistic,
                n_seeds=n,
                max_samples=2**20,
            )
            saved = plain / s.complexity("total").item()
            rows[-1].append(describe_coverage(s.coverage(case.truth).item(), saved, n, DELTA))
        print(*rows[-1], sep=" | ", flush=True)
    print("Each entry is coverage, then how many times more draws a plain oracle needs.\n")
    print_table(["payoff", "dimensions", "p", "seeds", "quantile", "shortfall"], rows)


def several(seeds, oracles=(1e4, 1e5)):
    """Estimate four statistics at once, with tolerances at which each alone would cost the same."""
    model, law = mdjax.iid(lambda key: jnp.exp(jax.random.normal(key) / 2)), stats.lognorm(0.5)
    (var, es), ends = (
        tail_cases(model, law, 0.99),
        [tail_cases(model, law, p)[0] for p in (0.05, 0.95)],
    )
    statistic = [
        lambda mean: mean,
        quantile([0.05, 0.95]),
        quantile(0.99),
        expected_shortfall(0.99),
    ]
    truth = [law.mean(), np.array([x.truth for x in ends]), var.truth, es.truth]
    variances = [law.var(), np.array([x.variance for x in ends]), var.variance, es.variance]
    eps = [[stats.norm.isf(DELTA / 10) * np.sqrt(v / n) for v in variances] for n in oracles]
    entries = measure(model, rules.planned(), statistic, truth, oracles, seeds, eps=eps)
    print_table(["10⁴", "10⁵"], [entries])


if __name__ == "__main__":
    run_chosen_study(__doc__, chains, schools, sobol, importance, several, seeds=400)
