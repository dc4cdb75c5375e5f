"""Measure the coverage and cost of `rules.steady_state()` on Markov chains, beside usual recipes.

python -m experiments.accuracy.steady_state STUDY [--seeds 1000]
"""

import argparse
import itertools
import sys
import warnings
from unittest import mock

import jax
import numpy as np
from scipy import stats

import mdjax
from experiments.accuracy.markov_chains import CHAINS, TREACHEROUS
from experiments.reporting import describe_coverage, print_table
from mdjax._run import runner
from mdjax.rules import _steady_state

RULE, KEY = mdjax.rules.steady_state(), jax.random.key(0)
PLAIN = ["AR(0.95)", "M/M/1, 0.8", "weak and slow"]
# Draws that one entry may spend, which sets the seeds of the slower chains.
EFFORT = {"random walk": 1e8, "NUTS": 5e6}
USUAL_EFFORT = 8e8


def series(model, chains, length):
    """A function from a key to (chains, length) draws, by a plain scan."""

    def one(key):
        keys = jax.random.split(key, length)
        return jax.lax.scan(lambda state, k: model.step(k, state)[::-1], model.init, keys)[1]

    run = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, chains)))
    return lambda key: np.asarray(run(key), float)


def long_run_variance(chain):
    """Return the closed form, or else an estimate from 4,096 batch means, good to about 3%."""
    if chain.long_run_variance:
        return chain.long_run_variance
    draws = series(chain.model, 256, 17_000)(jax.random.key(1))[:, 1000:]
    return 1000 * draws.reshape(-1, 1000).mean(1).var()


def tolerance(chain, effective_size, delta):
    return stats.norm.isf(delta / 2) * np.sqrt(chain.variance / effective_size)


def affordable(name, oracle, seeds):
    return int(np.clip(EFFORT.get(name, USUAL_EFFORT) / oracle // 100 * 100, 100, seeds))


def entry(name, chain, slowness, effective_size, delta, seeds, chains=None):
    oracle = effective_size * slowness
    seeds = affordable(name, oracle, seeds)
    eps = tolerance(chain, effective_size, delta)
    s = mdjax.sweep(chain.model, RULE, KEY, eps=eps, delta=delta, n_seeds=seeds, chains=chains)
    cost = s.complexity("total").item() / oracle
    return f"{describe_coverage(s.coverage(chain.mean).item(), cost, seeds, delta)} ({seeds})"


def coverage(seeds, names=CHAINS, chains=None, deltas=(0.05, 0.01)):
    cases, rows = [*itertools.product(deltas, (2000, 20_000))], []
    for name in names:
        chain = CHAINS[name]()
        slowness = long_run_variance(chain) / chain.variance
        rows.append([name, *(entry(name, chain, slowness, n, d, seeds, chains) for d, n in cases)])
        print(*rows[-1], sep=" | ", file=sys.stderr)  # These take minutes.
    print("Each entry is coverage (* if significantly short), cost and (seeds).\n")
    print_table(["chain", *(f"δ = {delta}, size {n:,}" for delta, n in cases)], rows)


def false_alarms(seeds, effective_size=2000):
    """Print how often the tests for lagging chains delay a healthy run, and at what cost."""

    def sweeps():
        runner.compiled.cache_clear()
        runner.compile_steps.cache_clear()
        for name, make in CHAINS.items():
            chain = make()
            oracle = effective_size * long_run_variance(chain) / chain.variance
            eps, n_seeds = tolerance(chain, effective_size, 0.05), affordable(name, oracle, seeds)
            s = mdjax.sweep(chain.model, RULE, KEY, eps=eps, n_seeds=n_seeds)
            print(name, s.n_samples.sum(), sep=" | ", file=sys.stderr)  # These take minutes.
            yield s.n_samples.ravel(), s.coverage(chain.mean).item(), oracle

    def never(*_):
        return False

    rows, tested = [], list(sweeps())
    with mock.patch.multiple(_steady_state, has_stuck=never, few_carry_the_variance=never):
        for name, (n, covered, oracle), (bare, before, _) in zip(
            CHAINS, tested, sweeps(), strict=True
        ):
            cost = f"{n.sum() / bare.sum():.3f}"
            entry = describe_coverage(covered, n.mean() / oracle, len(n), 0.05)
            rows.append([name, f"{(n > bare).sum()} of {len(n)}", cost, entry, f"{before:.3f}"])
    print_table(["chain", "held back", "cost over none", "coverage", "with no tests"], rows)


def treacherous(seeds):
    rows = []
    for name, (make, eps) in TREACHEROUS.items():
        chain = make()
        s = mdjax.sweep(chain.model, RULE, KEY, eps=eps, n_seeds=seeds, max_samples=2**22)
        right, flagged = np.abs(s.mean - chain.mean) <= eps, np.any(s.diagnostics, 0)
        wrong = s.ok & ~right
        counts = right, ~s.ok, wrong & flagged, wrong & ~flagged
        rows.append([name, eps, *map(np.sum, counts)])
    print_table(["chain", "ε", "right", "failed", "wrong, flagged", "wrong in silence"], rows)


def lugsail(draws, eps):
    """Return one chain's mean, less its first tenth, and whether lugsail batch means would stop.

    The variance is 2 BM(b) - BM(b/3), for batch means BM of a size b that an AR(1) fit gives.
    """
    x = draws[0, draws.shape[1] // 10 :]
    phi = np.corrcoef(x[1:], x[:-1])[0, 1]
    b = int(np.clip((len(x) * (2 * phi / (1 - phi**2)) ** 2) ** (1 / 3), 3, len(x) // 10))
    coarse, fine = (
        k * x[: len(x) // k * k].reshape(-1, k).mean(1).var(ddof=1) for k in (b, b // 3)
    )
    return x.mean(), 1.96 * np.sqrt(max(2 * coarse - fine, coarse) / len(x)) <= eps


def arviz_loop(draws, eps):
    """Return the mean of the chains' second halves, and whether ArviZ's MCSE and R-hat pass."""
    import arviz

    x = draws[:, draws.shape[1] // 2 :]
    return x.mean(), 1.96 * arviz.mcse(x) <= eps and arviz.rhat(x) < 1.01


def emcee_recipe(draws, eps):
    """Return the mean, and whether each walker is 100 autocorrelation times long. Ignore `eps`."""
    import emcee

    tau = emcee.autocorr.integrated_time(draws.T, tol=0).item()
    return draws[:, int(2 * tau) :].mean(), draws.shape[1] > 100 * tau


def peers(seeds, effective_size=2000):
    methods = {"lugsail": (lugsail, 1), "ArviZ": (arviz_loop, 4), "emcee": (emcee_recipe, 32)}
    rows = []
    for name in PLAIN:
        chain = CHAINS[name]()
        slowness, eps = (
            chain.long_run_variance / chain.variance,
            tolerance(chain, effective_size, 0.05),
        )
        oracle = effective_size * slowness
        rows.append([name, entry(name, chain, slowness, effective_size, 0.05, seeds)])
        for method, chains in methods.values():
            draw, outcomes = series(chain.model, chains, int(6 * oracle / chains)), []
            for key in jax.random.split(KEY, seeds):
                draws, length, done = draw(key), max(1000 / chains, 100), False
                while not done and length < draws.shape[1]:
                    length *= 1.2
                    mean, done = method(draws[:, : int(length)], eps)
                outcomes.append((abs(mean - chain.mean) <= eps, length * chains / oracle))
            rows[-1].append("{:.3f}, {:.2f}×".format(*np.mean(outcomes, axis=0)))
    print_table(["chain", "steady_state", *methods], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    studies = ["coverage", "false-alarms", "treacherous", "one-chain", "peers"]
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.study == "coverage":
        coverage(options.seeds or 1000)
    elif options.study == "false-alarms":
        false_alarms(options.seeds or 200)
    elif options.study == "treacherous":
        treacherous(options.seeds or 40)
    elif options.study == "one-chain":
        coverage(options.seeds or 500, PLAIN, chains=1, deltas=(0.05,))
    else:
        peers(options.seeds or 200)


if __name__ == "__main__":
    main()
