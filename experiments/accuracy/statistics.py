"""Coverage and cost of ratios, variances, quantiles and shortfall.

python -m experiments.accuracy.statistics {smooth,tails,risk,speed} [--seeds 500]
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mdjax
from experiments.accuracy import laws
from experiments.reporting import describe_coverage, print_table, run_chosen_study, timed
from mdjax.statistics import expected_shortfall, quantile

RULE, KEY, DELTA = mdjax.rules.planned(), jax.random.key(0), 0.05
ORACLES = np.array([1e4, 1e5])
LEVELS = (0.5, 0.99, 0.999)


class Case(NamedTuple):
    model: mdjax.Model
    statistic: Any
    truth: Any
    variance: float  # One draw's variance by the delta method, or the largest of several.


def ratio(means):
    return means[0] / means[1]


def self_normalised():
    """The mean of N(1, 1) from standard normal draws, with weights known up to a factor."""

    def sample(key):
        x = jax.random.normal(key)
        return jnp.exp(x) * x, jnp.exp(x)

    return Case(mdjax.iid(sample), ratio, 1.0, 2 * math.e)


def regenerative_queue(load=0.5):
    """The total wait and the customers of one busy period of an M/M/1 queue."""

    def sample(key):
        def arrive(cycle):
            wait, total, customers = cycle
            service, gap = jax.random.exponential(jax.random.fold_in(key, customers), (2,))
            return wait + service - gap / load, total + wait, customers + 1

        return jax.lax.while_loop(lambda cycle: cycle[0] >= 0, arrive, (0.0, 0.0, 0))[1:]

    long_run = load * (2 + 5 * load - 4 * load**2 + load**3) / (1 - load) ** 4
    return Case(mdjax.iid(sample), ratio, load / (1 - load), long_run * (1 - load))


def variance():
    model = mdjax.iid(lambda key: jax.random.exponential(key) ** jnp.array([1, 2]))
    return Case(model, lambda m: m[1] - m[0] ** 2, 1.0, 8.0)


def ishigami_function(x):
    return jnp.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * jnp.sin(x[..., 1]) ** 2


def ishigami():
    """The three first-order Sobol' indices, by Saltelli's estimator: five evaluations a draw."""

    def sample(key):
        a, b = jax.random.uniform(key, (2, 3), minval=-np.pi, maxval=np.pi)
        at_a, at_b, mixed = map(ishigami_function, (a, b, jnp.where(np.eye(3), b, a)))
        return {"f": at_a, "square": at_a**2, "parts": at_b * (mixed - at_a)}

    def indices(m):
        return m["parts"] / (m["square"] - m["f"] ** 2)

    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    draws = jax.vmap(sample)(jax.random.split(jax.random.key(1), 10**6))
    means = jax.tree.map(lambda x: x.mean(0), draws)
    projected = jax.vmap(jax.linearize(indices, means)[1])(draws)
    total = parts.sum() + 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return Case(mdjax.iid(sample), indices, parts / total, float(projected.var(0).max()))


def tail_cases(model, law, p):
    q = law.ppf(p)
    excess, square = (law.expect(lambda x, k=k: (x - q) ** k, lb=q) for k in (1, 2))
    return (
        Case(model, quantile(p), q, p * (1 - p) / law.pdf(q) ** 2),
        Case(
            model, expected_shortfall(p), q + excess / (1 - p), (square - excess**2) / (1 - p) ** 2
        ),
    )


def tolerances(case):
    return stats.norm.isf(DELTA / 2 / np.size(case.truth)) * np.sqrt(case.variance / ORACLES)


def measure(case, seeds):
    options = {"eps": tolerances(case), "delta": DELTA, "n_seeds": seeds}
    s = mdjax.sweep(case.model, RULE, KEY, statistic=case.statistic, **options)
    covered, costs = s.coverage(case.truth).ravel(), s.complexity("total").ravel() / ORACLES
    return [describe_coverage(*pair, seeds, DELTA) for pair in zip(covered, costs, strict=True)]


def qmcpy_draws(name, eps):
    import qmcpy

    points = (qmcpy.IIDStdUniform if "QMC" not in name else qmcpy.DigitalNetB2)(3, seed=0)
    problem = qmcpy.SensitivityIndices(qmcpy.Ishigami(points))
    return int(getattr(qmcpy, name)(problem, abs_tol=eps).integrate()[1].n_total)


def smooth(seeds):
    makers = (self_normalised, regenerative_queue, variance, ishigami)
    print_table(["case", "10⁴", "10⁵"], [[f.__name__, *measure(f(), seeds)] for f in makers])
    for name in ("CubMCCLTVec", "CubQMCNetG"):
        print(name, "on Ishigami:", [qmcpy_draws(name, eps) for eps in tolerances(ishigami())])


def tails(seeds):
    families = {
        "normal": (laws.normal().model, stats.norm()),
        "lognormal": (laws.lognormal().model, stats.lognorm(1)),
        "Student-t(5)": (laws.student(5).model, stats.t(5)),
    }
    rows = [
        [name, p, *(x for case in tail_cases(*family, p) for x in measure(case, seeds))]
        for name, family in families.items()
        for p in LEVELS
    ]
    print_table(["law", "p", "quantile, 10⁴", "10⁵", "shortfall, 10⁴", "10⁵"], rows)


def risk(seeds, p=0.99, days=10):
    """The ten-day loss, in percent, under a GARCH(1, 1) fit to the arch package's S&P 500 data."""
    import arch
    from arch.data import sp500

    fit = arch.arch_model(100 * sp500.load()["Adj Close"].pct_change().dropna()).fit(disp="off")
    mean, omega, alpha, beta = map(float, fit.params)
    tomorrow = float(fit.forecast().variance.iloc[-1, 0])

    def loss(noise):
        variance, total = tomorrow, 0.0
        for z in noise:
            shock = variance**0.5 * z
            total, variance = total - mean - shock, omega + alpha * shock**2 + beta * variance
        return total

    # The reference is NumPy's, with an error of 1/20 of the tighter tolerance.
    rng = np.random.default_rng(0)
    losses = np.concatenate([loss(rng.standard_normal((days, 10**6))) for _ in range(10)])
    below, q, above = np.quantile(losses, [p - 1e-3, p, p + 1e-3])
    excess = np.maximum(losses - q, 0) / (1 - p)
    model = mdjax.iid(lambda key: loss(jax.random.normal(key, (days,))))
    cases = {
        "value at risk": Case(model, quantile(p), q, p * (1 - p) * ((above - below) / 2e-3) ** 2),
        "shortfall": Case(model, expected_shortfall(p), q + excess.mean(), excess.var()),
    }
    rows = [[name, f"{case.truth:.2f}", *measure(case, seeds)] for name, case in cases.items()]
    print_table(["case", "value", "10⁴", "10⁵"], rows)


def speed(_):
    """Print each statistic's speed relative to a plain mean's, at about 10⁸ draws."""
    cases = {f.__name__: f() for f in (self_normalised, variance)}
    for case in tail_cases(laws.normal().model, stats.norm(), 0.99):
        cases[repr(case.statistic)] = case
    rows = []
    for name, case in cases.items():
        run = functools.partial(mdjax.estimate, case.model, RULE, KEY)
        eps = tolerances(case)[1] / 1000**0.5
        runs = functools.partial(run, eps=eps, statistic=case.statistic), lambda: run(std_tol=2e-4)  # noqa: B023
        rates = [[r.n_samples / seconds for seconds, r in map(timed, runs)] for _ in range(4)]
        ours, plain = np.median(rates[1:], axis=0)
        rows.append([name, f"{ours / 1e6:.0f}", f"{ours / plain:.2f}"])
    print_table(["case", "million draws a second", "over the mean's"], rows)


if __name__ == "__main__":
    run_chosen_study(__doc__, smooth, tails, risk, speed, seeds=500)
