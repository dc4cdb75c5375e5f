"""Coverage, bias and cost of every rule, and of QMCPy's Monte Carlo rules, on the same laws.

python -m experiments.accuracy.compare [--seeds 500] [--out results]
"""

import argparse
import dataclasses
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import qmcpy
from scipy import stats

import mdjax
from experiments.accuracy import laws
from experiments.reporting import print_table
from mdjax import rules

DELTA = 0.05
ORACLE = 30_000  # the draws needed if the variance were known
BUDGET = 100 * ORACLE
LAWS = {
    "uniform": laws.uniform(),
    "normal × 0.001": laws.normal(1e-3),
    "exponential": laws.exponential(),
    "lognormal": laws.lognormal(),
    "Pareto(3.1)": laws.pareto(),
    "1000 × Bernoulli(0.001)": laws.bernoulli(0.001),
    "ARCH(1)": laws.arch(),
}
RULES = [
    "planned",
    "pooled",
    "higher_moments",
    "bounded",
    "known_variance",
    "empirical",
    "conditional",
    "theoretical",
]
PEERS = ["CubMCCLT", "CubMCG"]


def with_mdjax(name, law, eps, n_seeds):
    if name == "bounded" and law.bounds is None:
        return None
    rule = rules.bounded(*law.bounds) if name == "bounded" else getattr(rules, name)()
    model = law.model
    if law.numpy:  # Independent draws have one variance, conditional or not.
        known = dict.fromkeys(
            ["conditional_variance", "theoretical_variance"], lambda *_: law.std**2
        )
        model = dataclasses.replace(model, **known)
    options = {"eps": eps, "delta": DELTA, "n_seeds": n_seeds, "max_samples": BUDGET}
    sweep = mdjax.sweep(model, rule, jax.random.key(0), **options)
    return sweep.mean.ravel(), sweep.n_samples.ravel()


def with_qmcpy(name, law, eps, n_seeds):
    if law.numpy is None:
        return None
    rng = np.random.default_rng(0)

    def run():
        measure = qmcpy.Uniform(qmcpy.IIDStdUniform(1, seed=0))
        problem = qmcpy.CustomFun(measure, lambda u: law.numpy(rng, len(u)))
        try:
            mean, data = getattr(qmcpy, name)(problem, abs_tol=eps, alpha=DELTA).integrate()
        except ValueError:  # CubMCG's root finder can fail to bracket a sample size.
            return np.nan, np.nan
        return float(mean), int(data.n_total)

    return np.array([run() for _ in range(n_seeds)]).T


def measure(name, law, n_seeds):
    """Coverage, bias over eps, cost over the oracle's, and the share of runs that failed."""
    eps = stats.norm.isf(DELTA / 2) * law.std / np.sqrt(ORACLE)
    outcome = (with_qmcpy if name in PEERS else with_mdjax)(name, law, eps, n_seeds)
    if outcome is None:
        return None
    errors = (np.asarray(outcome[0], float) - law.mean) / eps
    return (
        np.mean(np.abs(errors) <= 1),
        np.nanmean(errors),
        np.nanmean(outcome[1]) / ORACLE,
        np.isnan(errors).mean(),
    )


def describe(figures):
    if figures is None:
        return ""
    coverage, bias, cost, failed = figures
    if failed == 1:
        return "all failed"
    text = f"{coverage:.3f}, {bias:+.2f}, {cost:.2f}×"
    return f"{text} ({failed:.1%} failed)" if failed else text


def draw(results):
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
    for offset, (law, marker) in enumerate(zip(LAWS, "osD^vP*", strict=True)):
        rows = [
            (i + (offset - 3) / 10, *figures)
            for i, by_law in enumerate(results.values())
            if (figures := by_law[law]) is not None and not np.isnan(figures[1])
        ]
        height, coverage, _, cost, _ = np.transpose(rows)
        axes[0].plot(coverage, height, marker, label=law)
        axes[1].semilogx(cost, height, marker)
    axes[0].axvline(1 - DELTA, color="k", linestyle=":")
    axes[1].axvline(1, color="k", linestyle=":")
    axes[0].set_yticks(range(len(results)), list(results))
    axes[0].invert_yaxis()
    axes[0].set(xlabel="coverage (0.95 was asked for)")
    axes[1].set(xlabel="draws, over the oracle's")
    figure.legend(loc="outside right center")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # Both libraries warn on the hard laws; the table shows why.
    results = {
        name: {title: measure(name, law, options.seeds) for title, law in LAWS.items()}
        for name in RULES + PEERS
    }
    print("Each entry is coverage, bias / eps, cost.\n")
    rows = [[name, *map(describe, by_law.values())] for name, by_law in results.items()]
    print_table(["rule", *LAWS], rows)
    draw(results).savefig(options.out / "compare.png", dpi=110)


if __name__ == "__main__":
    main()
