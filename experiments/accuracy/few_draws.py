"""Measure the coverage, bias and cost of `rules.sequential()` and its peers on few draws.

python -m experiments.accuracy.few_draws {laws,peers,jobs} [--seeds 10000]
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mdjax
from experiments.accuracy import laws as known
from experiments.reporting import print_table, run_chosen_study
from mdjax import rules

KEY, RULE = jax.random.key(0), rules.sequential()
ORACLES, DELTAS = np.array([30, 100, 300, 10_000]), (0.05, 0.01)


def two_peaks(share, gap):
    def sample(key):
        return jax.random.normal(key) + gap * (
            jax.random.uniform(jax.random.fold_in(key, 1)) < share
        )

    return known.Law(mdjax.iid(sample), share * gap, (1 + gap**2 * share * (1 - share)) ** 0.5)


def poisson(rate):
    return known.Law(mdjax.iid(lambda key: mdjax.random.poisson(key, rate)), rate, rate**0.5)


def beta(a, b):
    law = stats.beta(a, b)
    return known.Law(mdjax.iid(lambda key: mdjax.random.beta(key, a, b)), law.mean(), law.std())


LAWS = {
    "normal†": known.normal(),
    "uniform†": known.uniform(),
    "exponential†": known.exponential(),
    "Bernoulli(0.7)†": known.bernoulli(0.7, scale=1.0),
    "Bernoulli(0.87)†": known.bernoulli(0.87, scale=1.0),
    "Bernoulli(0.95)†": known.bernoulli(0.95, scale=1.0),
    "two peaks, 20% and 80%†": two_peaks(0.2, 6.0),
    "two equal peaks": two_peaks(0.5, 6.0),
    "Poisson(1)": poisson(1.0),
    "beta(5, 1)": beta(5.0, 1.0),
    "Student-t(5)": known.student(5.0),
    "ARCH(1)": known.arch(),
    "lognormal(0, 1)": known.lognormal(),
    "two peaks, 3% and 97%": two_peaks(0.03, 10.0),
}


def tolerances(law, delta, oracles=ORACLES):
    return stats.norm.isf(delta / 2) * law.std / np.sqrt(oracles)


def with_mdjax(rule, law, eps, delta, seeds):
    """The estimates and the draws, with one column for each tolerance."""
    sweep = mdjax.sweep(law.model, rule, KEY, eps=[*eps], delta=delta, n_seeds=seeds)
    return sweep.mean[..., 0], sweep.n_samples[..., 0]


def with_students_t(law, eps, delta, seeds):
    """Stop at the first n from 10 on at which t s / √n is within the tolerance."""
    draws = law.numpy(np.random.default_rng(0), seeds * 1500).reshape(seeds, -1)
    n = np.arange(10, draws.shape[1] + 1)
    means, squares = (np.cumsum(x, 1)[:, 9:] / n for x in (draws, draws**2))
    widths = stats.t.isf(delta / 2, n - 1) * np.sqrt((squares - means**2).clip(0) / (n - 1))
    stops = (widths[..., None] <= eps).argmax(1)
    return np.take_along_axis(means, stops, 1), n[stops]


def with_qmcpy(law, eps, delta, seeds):
    from experiments.accuracy import compare

    assert delta == compare.DELTA
    return np.stack([compare.with_qmcpy("CubMCCLT", law, x, seeds // 20) for x in eps], -1)


def figures(law, eps, means, draws):
    errors = (means - law.mean) / eps
    covered, bias = (np.abs(errors) <= 1).mean(0), errors.mean(0)
    return [
        " / ".join(f"{x:.3f}" for x in covered),
        " / ".join(f"{x:,.0f}" for x in draws.mean(0)),
        f"{bias[np.abs(bias).argmax()]:+.2f}",
    ]


def laws(seeds):
    for delta in DELTAS:
        rows = []
        for name, law in LAWS.items():
            eps = tolerances(law, delta)
            rows.append([name, *figures(law, eps, *with_mdjax(RULE, law, eps, delta, seeds))])
        print_table([f"δ = {delta}", "coverage", "draws", "bias"], rows)


def peers(seeds):
    methods = {
        "`sequential()`": lambda *x: with_mdjax(RULE, *x),
        "a plain t-interval": with_students_t,
        "`planned(min_samples=16)`": lambda *x: with_mdjax(rules.planned(min_samples=16), *x),
        "`planned()`": lambda *x: with_mdjax(rules.planned(), *x),
        "QMCPy's `CubMCCLT`": with_qmcpy,
    }
    rows = []
    for name in ("normal†", "exponential†", "Bernoulli(0.95)†"):
        law = LAWS[name]
        eps = tolerances(law, 0.05, ORACLES[:3])
        for i, (method, run) in enumerate(methods.items()):
            rows.append([name * (i == 0), method, *figures(law, eps, *run(law, eps, 0.05, seeds))])
    print_table(["law", "method", "coverage", "draws", "bias"], rows)


def jobs(seeds):
    """Print each job's coverage and draws, beside the draws needed if the variance were known."""
    z, seeds, rng = stats.norm.isf(0.025), seeds // 25, np.random.default_rng(0)
    factor = rng.normal(size=(200, 200)) / 200**0.5
    matrix, is_right = factor @ factor.T, rng.random(50_000) < 0.8
    probe_variance = 2 * ((matrix**2).sum() - (np.diag(matrix) ** 2).sum())
    with_replacement = z**2 * is_right.var() / 0.003**2

    def probe(key):
        signs = jax.random.rademacher(key, (len(matrix),), float)
        return signs @ jnp.asarray(matrix) @ signs

    wide = mdjax.iid(lambda key: jax.random.normal(key, (1000,)))
    never = mdjax.iid(lambda key: jax.random.uniform(key) < 2**-18)
    trace = np.trace(matrix)
    cases = {
        "a Hutchinson trace to 1%": (
            *(mdjax.iid(probe), {"rtol": 0.01}, trace),
            z**2 * probe_variance / (0.01 * trace) ** 2,
        ),
        "1,000 normal components to 0.25": (
            *(wide, {"eps": 0.25}, np.zeros(1000)),
            (stats.norm.isf(0.025 / 1000) / 0.25) ** 2,
        ),
        "a probability of 4·10⁻⁶ to 0.001": (never, {"eps": 1e-3}, 2**-18, None),
        "accuracy on 50,000 examples to 0.003": (
            *(mdjax.models.population(lambda x: x, is_right), {"eps": 0.003}, is_right.mean()),
            with_replacement / (1 + with_replacement / len(is_right)),
        ),
    }
    rows = []
    for name, (model, tolerance, truth, oracle) in cases.items():
        sweep = mdjax.sweep(model, RULE, KEY, n_seeds=seeds, **tolerance)
        covered, draws = sweep.coverage(truth).item(), sweep.n_samples.mean()
        rows.append([name, f"{covered:.3f}", f"{draws:,.0f}", f"{oracle:,.0f}" if oracle else ""])
    print_table(["job", "coverage", "draws", "an oracle's"], rows)


if __name__ == "__main__":
    run_chosen_study(__doc__, laws, peers, jobs, seeds=10_000)
