"""Measure the adaptive samplers' coverage and cost on problems with independent answers.

python -m experiments.accuracy.adaptive [--more]
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from scipy import integrate, special, stats

import mdjax
from experiments.accuracy.black_scholes import SPOT, price_and_variance
from experiments.reporting import print_table
from mdjax import models

DELTA = 0.05
RATE, VOLATILITY = 0.05, 0.2  # every option runs for one year
DRIFT, DISCOUNT = RATE - VOLATILITY**2 / 2, float(np.exp(-RATE))
FIXINGS = 12


class Problem(NamedTuple):
    model: mdjax.Model
    truth: float
    variance: float  # The variance of the baseline sampler, which is crude Monte Carlo by default.
    tolerance: dict[str, float]
    seeds: int = 200


def call_payoff(z, strike):
    return DISCOUNT * jnp.maximum(SPOT * jnp.exp(DRIFT + VOLATILITY * z) - strike, 0)


def deep_call():
    model = models.importance_sampling(lambda z: call_payoff(z[0], 250.0), 1)
    return Problem(model, *price_and_variance(250.0, RATE, VOLATILITY), {"rtol": 0.02})


def stratified_call():
    model = models.stratified(lambda u: call_payoff(jax.scipy.special.ndtri(u[0]), 130.0), 1)
    return Problem(model, *price_and_variance(130.0, RATE, VOLATILITY), {"rtol": 0.005})


def quantlib_asian(average, engine):
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    count = ql.Thirty360(ql.Thirty360.BondBasis)  # so that the fixings are evenly spaced
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, count)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), VOLATILITY, count)
        ),
    )
    dates = [today + ql.Period(month + 1, ql.Months) for month in range(FIXINGS)]
    option = ql.DiscreteAveragingAsianOption(
        average,
        float(average == ql.Average.Geometric),
        0,
        dates,
        ql.PlainVanillaPayoff(ql.Option.Call, SPOT),
        ql.EuropeanExercise(dates[-1]),
    )
    option.setPricingEngine(engine(process))
    return option.NPV()


def asian_call():
    def payoffs(z, xp):
        logs = xp.cumsum(DRIFT / FIXINGS + VOLATILITY / FIXINGS**0.5 * z, axis=-1)
        averages = xp.exp(logs).mean(-1), xp.exp(logs.mean(-1))
        return tuple(DISCOUNT * SPOT * xp.maximum(average - 1, 0) for average in averages)

    geometric = quantlib_asian(
        ql.Average.Geometric, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine
    )
    model = models.with_controls(
        lambda key: payoffs(jax.random.normal(key, (FIXINGS,)), jnp), geometric
    )
    crude, _ = payoffs(np.random.default_rng(0).standard_normal((200_000, FIXINGS)), np)
    truth = quantlib_asian(ql.Average.Arithmetic, ql.ChoiAsianEngine)
    return Problem(model, truth, crude.var(), {"eps": 0.003})


def failure(margin, dim, probability, *, scored=False, seeds=200):
    """Return the problem of estimating P(margin(Z) > 0) to within 5%."""
    score = margin if scored else None
    model = models.importance_sampling(lambda z: margin(z) > 0, dim, score=score)
    return Problem(model, probability, probability * (1 - probability), {"rtol": 0.05}, seeds)


def half_space(dim, probability, **options):
    distance = float(stats.norm.isf(probability))
    return failure(lambda z: z.sum() / dim**0.5 - distance, dim, probability, **options)


def paraboloid():
    def given_radius(r):
        return stats.norm.sf(4 + 0.1 * r) * stats.chi2.pdf(r, 4)

    probability, _ = integrate.quad(given_radius, 0, np.inf, epsabs=0)
    return failure(lambda z: z[0] - 4 - 0.1 * (z[1:] ** 2).sum(), 5, probability, scored=True)


def exponential_sum():
    """Five unit exponentials add up to over 25: a curved region that no one shift fits well."""

    def margin(z):
        return -jax.scipy.special.log_ndtr(-z).sum() - 25

    return failure(margin, 5, stats.gamma.sf(25, 5), seeds=40)


def two_regions():
    return failure(lambda z: jnp.abs(z[0]) - 4.75, 1, 2 * stats.norm.sf(4.75), seeds=40)


def gaussian_peak():
    def mean(a):
        return np.pi / a * special.erf(a**0.5 / 2) ** 2

    model = models.stratified(lambda u: jnp.exp(-50 * ((u - 0.5) ** 2).sum()), 2, strata=(8, 8))
    return Problem(model, mean(50), mean(100) - mean(50) ** 2, {"rtol": 0.01})


def paper_example():
    model = models.control_variates(lambda u: u[0] ** 2 / 2, 1)
    return Problem(model, 1 / 6, 1 / 720, {"eps": 1e-4})


PROBLEMS = {
    "call, strike 250": deep_call,
    "Asian call": asian_call,
    "stratified call, strike 130": stratified_call,
    "half-space 1e-6, dim 10": lambda: half_space(10, 1e-6, seeds=100),
    "paper's example, against theta*": paper_example,
}
MORE_PROBLEMS = {
    "half-space 1e-25, dim 2": lambda: half_space(2, 1e-25, seeds=100),
    "half-space 1e-6, dim 50": lambda: half_space(50, 1e-6, seeds=16),
    "two regions": two_regions,
    "paraboloid, with score": paraboloid,
    "sum of exponentials": exponential_sum,
    "stratified peak": gaussian_peak,
}


def run(problem):
    with warnings.catch_warnings(action="ignore", category=mdjax.DiagnosticWarning):
        return mdjax.sweep(
            problem.model,
            mdjax.rules.planned(),
            jax.random.key(0),
            delta=DELTA,
            n_seeds=problem.seeds,
            max_samples=10**7,
            **problem.tolerance,
        )


def baseline_cost(problem):
    """The draws that the compared sampler needs if its variance is known beforehand."""
    eps = problem.tolerance.get("eps") or problem.tolerance["rtol"] * problem.truth
    return problem.variance * (stats.norm.isf(DELTA / 2) / eps) ** 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--more", action="store_true", help="run the second set of problems")
    problems = MORE_PROBLEMS if parser.parse_args().more else PROBLEMS
    rows = []
    for name, build in problems.items():
        problem = build()
        result = run(problem)
        errors = np.float64(result.mean).ravel() / problem.truth - 1
        draws = result.n_samples.mean()
        cells = [
            name,
            f"{problem.truth:.5g}",
            *(f"{kind} {value:g}" for kind, value in problem.tolerance.items()),
            f"{round(result.coverage(problem.truth).item() * problem.seeds)}/{problem.seeds}",
            f"{errors.mean() / stats.sem(errors):+.1f}",
            f"{draws:,.0f}",
            f"{draws / baseline_cost(problem):.3g}",
            str(np.any(result.diagnostics, axis=0).sum()),
        ]
        rows.append(cells)
    columns = ["answer", "tolerance", "covered", "bias / s.e.", "draws", "/ baseline", "flagged"]
    print_table(["problem", *columns], rows)


if __name__ == "__main__":
    main()
