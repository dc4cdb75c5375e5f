"""Coverage, cost and false alarms of `rules.planned()`, at oracle costs from 10² to 10⁵.

python -m experiments.accuracy.planned [--seeds 5000]
"""

import argparse
import re
import warnings

import jax
import numpy as np
from scipy import stats

import mdjax
from experiments.accuracy import laws
from experiments.reporting import print_table

DELTAS = (0.1, 0.05, 0.01, 0.001)
ORACLE_COSTS = np.array([1e2, 1e3, 1e4, 1e5])
LAWS = {
    "normal": laws.normal(),
    "uniform": laws.uniform(),
    "exponential": laws.exponential(),
    "ARCH(1)": laws.arch(),
    "lognormal(0, 1)": laws.lognormal(),
    "Pareto(3.1)": laws.pareto(),
    "GARCH(0.1, 0.88)": laws.garch(),
    "Bernoulli(0.001)": laws.bernoulli(0.001),
    "Student-t(3.5)": laws.student(3.5),
    "lognormal(0, 1.5)": laws.lognormal(1.5),
    "Bernoulli(0.0001)": laws.bernoulli(0.0001),
    "1% exponential, else 0": laws.zero_inflated(0.01),
    "GARCH(0.05, 0.94)": laws.garch(0.05, 0.94),
    "switching volatility": laws.switching(),
    "Pareto(3.5)": laws.pareto(3.5),
    "lognormal(0, 1.25)": laws.lognormal(1.25),
    "Bernoulli(0.03)": laws.bernoulli(0.03),
    "GARCH(0.2, 0.7)": laws.garch(0.2, 0.7),
}


def measure(law, n_seeds):
    """Return the misses, the cost over the oracle's, and the share of runs with a diagnostic.

    Each has a row for each oracle cost and a column for each delta.
    """
    columns = []
    for delta in DELTAS:
        eps = stats.norm.isf(delta / 2) * law.std / np.sqrt(ORACLE_COSTS)
        s = mdjax.sweep(
            law.model,
            mdjax.rules.planned(),
            jax.random.key(0),
            eps=eps,
            delta=delta,
            n_seeds=n_seeds,
        )
        misses = np.rint((1 - s.coverage(law.mean)) * n_seeds)
        cost = s.complexity("total") / ORACLE_COSTS[:, None]
        columns.append([misses, cost, np.any(s.diagnostics, axis=0).mean(0)])
    return np.concatenate(columns, axis=-1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5000)
    parser.add_argument("--only", default="", help="a regular expression for the laws' names")
    options = parser.parse_args()
    n_seeds = options.seeds
    warnings.simplefilter("ignore", mdjax.DiagnosticWarning)  # They are counted instead.
    rows = []
    for name, law in LAWS.items():
        if not re.search(options.only, name):
            continue
        misses, cost, flagged = measure(law, n_seeds)
        p_values = stats.binom.sf(misses - 1, n_seeds, DELTAS)
        rows.append(
            [
                name,
                " / ".join(f"{1 - m / n_seeds:.3f}" for m in misses[:, 1]),
                f"{p_values.min():.2g}",
                f"{cost[-1, 1]:.2f}",
                f"{cost[-1].max():.2f}",
                " / ".join(f"{share:.2%}" for share in flagged[1:, 1]),
            ]
        )
    columns = ["law", "coverage at δ = 0.05", "least p", "cost", "worst cost", "diagnostics"]
    print_table(columns, rows)


if __name__ == "__main__":
    main()
