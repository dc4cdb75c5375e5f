"""Reproduce the tables and figures of Wu and Kawai (arXiv:2510.22690).

    python -m experiments.paper [--full] [--out results]

The full size is the paper's: 5,000 seeds and a 10×10 grid. It is checkpointed in the output
folder, so the same command continues after an interruption.
"""

import argparse
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import lax

import mdjax
from experiments.reporting import peak_megabytes, print_table

KEY = jax.random.key(0)
FULL_SEEDS = 5000
DELTAS = np.geomspace(1e-3, 1e-1, 10)
# Mean, least and greatest over the grid, from the paper's Tables 1 and 2.
PRINTED = {
    "ARCH, empirical": ((1.0165, 1.0000, 1.1111), (1_965_884, 243, 24_300_000)),
    "ARCH, conditional": ((1.0191, 1.0001, 1.1111), (3_339_877, 1_024, 45_435_424)),
    "control variates": ((1.0265, 1.0010, 1.1111), (63_881, 252, 542_264)),
}


def psi(u):
    return u[0] ** 2 / 2


# Each experiment's model, rule and true mean.
EXPERIMENTS = {
    "ARCH, empirical": (mdjax.models.arch1(), mdjax.rules.empirical(), 0.0),
    "ARCH, conditional": (mdjax.models.arch1(), mdjax.rules.conditional(), 0.0),
    "control variates": (mdjax.models.control_variates(psi, 1), mdjax.rules.empirical(), 1 / 6),
}


def run_sweeps(full, out):
    """For each experiment: its sweep and its true mean."""
    outcomes = {}
    for name, (model, rule, truth) in EXPERIMENTS.items():
        eps = np.geomspace(3e-3, 1e-1, 10) if "ARCH" in name and not full else DELTAS
        sweep = mdjax.sweep(
            model,
            rule,
            KEY,
            eps=eps,
            delta=DELTAS,
            n_seeds=FULL_SEEDS if full else 512,
            checkpoint=out / f"{name.replace(', ', '-').replace(' ', '-')}.npz" if full else None,
        )
        outcomes[name] = sweep, truth
    return outcomes


def print_tables(outcomes):
    def spread(values, spec):
        return " / ".join(format(f(values), spec) for f in (np.mean, np.min, np.max))

    def printed(values, spec):
        return " / ".join(format(value, spec) for value in values)

    reliability, complexity = [], []
    for name, (sweep, truth) in outcomes.items():
        # Bonferroni's correction: in 95% of studies, a sound rule has no (ε, δ) pair flagged.
        below = sweep.reliability_interval(truth, 1 - 0.1 / sweep.ok[0].size)[1] < 1
        ours = [spread(sweep.reliability(truth), ".4f"), below.sum(), (~sweep.ok).sum()]
        reliability.append([name, printed(PRINTED[name][0], ".4f"), *ours])
        counts = [spread(sweep.complexity(kind), ",.0f") for kind in ("path", "final", "total")]
        complexity.append([name, printed(PRINTED[name][1], ",.0f"), *counts])
    print("Each entry is the mean / least / greatest over the grid.\n")
    columns = ["paper", "mdjax", "cells significantly below 1", "failed runs"]
    print_table(["reliability", *columns], reliability)
    print_table(["complexity", "paper", "m(τ)", "size of M(τ)", "all draws"], complexity)


def heat_maps(outcomes, names):
    figure, axes = plt.subplots(
        len(names), 2, figsize=(10, 3.8 * len(names)), layout="constrained", squeeze=False
    )
    for name, (left, right) in zip(names, axes, strict=True):
        sweep, truth = outcomes[name]
        mdjax.plot.reliability(sweep, truth, ax=left).set_title(name)
        mdjax.plot.complexity(sweep, ax=right).set_title(name)
    return figure


def arch_variances():
    result = mdjax.estimate(mdjax.models.arch1(), mdjax.rules.empirical(), KEY, eps=2e-3)
    return mdjax.plot.variances(result).figure


def control_variate_paths(n=20_000):
    """Plot crude and control-variate estimates draw by draw, from the same uniforms."""
    keys, count = jax.random.split(KEY, n), np.arange(1, n + 1)
    model = mdjax.models.control_variates(psi, 1, update="draw")

    def step(state, key):
        controlled, after = model.step(key, state)
        crude, _ = model.step(key, model.init)
        return after, (crude, controlled, after.theta[0])

    crude, controlled, theta = (np.asarray(x, float) for x in lax.scan(step, model.init, keys)[1])
    figure, (means, thetas, variances) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for label, draws, colour, limit in (
        ("crude", crude, "C0", 1 / 45),
        ("control variates", controlled, "C2", 1 / 720),
    ):
        mean = draws.cumsum() / count
        means.semilogx(count, mean, colour, label=label)
        variances.loglog(count[1:], ((draws**2).cumsum() / count - mean**2)[1:], colour)
        variances.axhline(limit, color="C3", linestyle=":")
    thetas.semilogx(count, theta, "C2")
    for ax, limit, label in ((means, 1 / 6, "running mean"), (thetas, -0.5, r"$\theta(n)$")):
        ax.axhline(limit, color="C3", linestyle=":")
        ax.set(xlabel="draws $n$", ylabel=label)
    variances.set(xlabel="draws $n$", ylabel="running variance")
    means.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's size")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the figures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # The paper's a(t) = 1/t dwarfs the control variates' deviation, and mdjax would say so.
    warnings.simplefilter("ignore", mdjax.DiagnosticWarning)

    outcomes = run_sweeps(options.full, options.out)
    if not options.full:
        print("Quick size: 512 seeds, and ARCH's eps stops at 0.003. Use --full for the paper's.")
    print_tables(outcomes)
    figures = {
        "arch-variances": arch_variances(),
        "arch-grid": heat_maps(outcomes, ["ARCH, empirical", "ARCH, conditional"]),
        "control-variates-paths": control_variate_paths(),
        "control-variates-grid": heat_maps(outcomes, ["control variates"]),
    }
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=110)
    print(f"Figures are in {options.out}/. Peak memory: {peak_megabytes():.0f} MB.")


if __name__ == "__main__":
    main()
