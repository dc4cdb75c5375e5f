"""Chains, undeclared dependence and small pilots, under `rules.planned()`.

python -m experiments.accuracy.dependence
"""

import dataclasses
import warnings

import jax
import numpy as np
from scipy import stats

import mdjax
from experiments.accuracy import laws
from experiments.accuracy.planned import LAWS
from experiments.reporting import print_table

Z = stats.norm.isf(0.025)


def sweep(model, eps, n_seeds, *, min_samples=None, **options):
    rule = mdjax.rules.planned(min_samples=min_samples)
    return mdjax.sweep(model, rule, jax.random.key(0), eps=eps, n_seeds=n_seeds, **options)


def joined(values, digits):
    return " / ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def chains():
    """Print coverage and cost by number of chains. The last law was not used for tuning."""
    oracle, rows = np.array([1e4, 1e5, 1e6]), []
    for name, law, init in [
        ("GARCH(0.1, 0.88)", laws.garch(), 1.0),
        ("the same, from 1/50 of its variance", laws.garch(), 0.02),
        ("switching volatility, from calm", laws.switching(), False),
        ("GARCH(0.2, 0.7), from 1/10", laws.garch(0.2, 0.7), 0.1),
    ]:
        for count in (1, 16, 256):
            model = dataclasses.replace(law.model, init=init)
            s = sweep(model, Z * law.std / np.sqrt(oracle), 500, chains=count)
            cost = s.complexity("total").ravel() / oracle
            rows.append([name * (count == 1), count, joined(s.coverage(0.0), 3), joined(cost, 2)])
    print_table(["law", "chains", "coverage", "cost"], rows)


def undeclared():
    rows = []
    for name, (model, eps) in laws.DEPENDENT.items():
        s = sweep(model, eps, 200)
        flagged = s.diagnostics.autocorrelated.mean()
        rows.append([name, eps, joined(s.coverage(0.0), 2), f"{flagged:.1%}"])
    print_table(["series", "ε", "coverage", "flagged"], rows)


def false_alarms():
    """Independent draws are not tested for dependence unless told, so here they carry a state."""
    oracle, rows = np.array([1e2, 1e3, 1e4, 1e5]), []
    for name, law in LAWS.items():
        model = law.model
        if model.init is None:
            model = mdjax.Model(lambda key, on, f=model.step: (f(key, None)[0], ~on), init=True)
        s = sweep(model, Z * law.std / np.sqrt(oracle), 1000)
        rows.append([name, joined(100 * s.diagnostics.autocorrelated.mean(0), 1)])
    print_table(["law", "% flagged as autocorrelated"], rows)


def hidden_jumps():
    law, rows = laws.hidden_jumps(), []
    for min_samples in (None, 100_000):
        s = sweep(law.model, 0.03, 1000, min_samples=min_samples)
        missed = np.abs(s.mean - law.mean) > 0.03
        silent = missed & ~np.any(s.diagnostics, axis=0)
        rows.append([min_samples or "default", f"{missed.mean():.1%}", f"{silent.mean():.1%}"])
    print_table(["min_samples", "missed", "missed with no flag"], rows)


def small_pilots():
    oracle, rows = np.array([30, 100, 300]), []
    named = {
        "normal": laws.normal(),
        "exponential": laws.exponential(),
        "lognormal(0, 1)": laws.lognormal(),
    }
    for name, law in named.items():
        for delta in (0.05, 0.01):
            eps = stats.norm.isf(delta / 2) * law.std / np.sqrt(oracle)
            s = sweep(law.model, eps, 20_000, min_samples=16, delta=delta)
            rows.append(
                [name, delta, joined(s.coverage(law.mean), 3), joined(s.complexity("total"), 0)]
            )
    print_table(["law", "δ", "coverage", "draws"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mdjax.DiagnosticWarning)  # They are counted instead.
    for part in (small_pilots, undeclared, false_alarms, hidden_jumps, chains):
        part()
