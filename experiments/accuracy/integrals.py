"""Measure coverage and cost on integrals and rare failures, beside QMCPy and the vegas package.

python -m experiments.accuracy.integrals {sobol,speed,vegas,regions,unseen}
"""

import functools
import multiprocessing
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import stats

import mdjax
from experiments.accuracy import integrands
from experiments.reporting import peak_megabytes, print_table, run_chosen_study, timed

KEY, DELTA = jax.random.key(0), 0.05
# Each integrand has a tolerance for measuring coverage, and some have a tighter one for timing.
SOBOL = {
    "Genz oscillatory, 5": (integrands.oscillatory(), 3e-5, None),
    "Genz corner peak, 4": (integrands.corner_peak(), 5e-3, None),
    "Genz kinked, 4": (integrands.kinked(), 3e-5, None),
    "disc, 2": (integrands.disc(), 5e-4, 8e-6),
    "Keister, 3": (integrands.keister(), 1e-3, 3e-6),
    "European call, 1": (integrands.asian_call(1), 2e-3, None),
    "Asian call, 16": (integrands.asian_call(), 1e-3, 3e-5),
}
PEERS = ("CubQMCRepStudentT", "CubQMCNetG")


def with_qmcpy(name, integral, eps, seed):
    import qmcpy

    replicated = name == PEERS[0]
    points = qmcpy.DigitalNetB2(integral.dim, seed=seed, replications=25 if replicated else None)
    problem = qmcpy.CustomFun(qmcpy.Uniform(points), integral.f)
    options = {"alpha": DELTA} if replicated else {}
    return int(getattr(qmcpy, name)(problem, abs_tol=eps, **options).integrate()[1].n_total)


def with_sobol(integral, eps, seed):
    model, rule = mdjax.models.sobol(integral.f, integral.dim), mdjax.rules.replicated()
    return int(mdjax.estimate(model, rule, jax.random.key(seed), eps=eps).n_samples)


def sobol(seeds=1000):
    rows, ratios = [], []
    for name, (integral, eps, _) in SOBOL.items():
        model = mdjax.models.sobol(integral.f, integral.dim)
        s = mdjax.sweep(model, mdjax.rules.replicated(), KEY, eps=eps, n_seeds=seeds)
        peers = [np.mean([with_qmcpy(peer, integral, eps, i) for i in range(20)]) for peer in PEERS]
        counts = [s.complexity("total").item(), *peers, (1.96 * s.std.mean() / eps) ** 2]
        ratios.append(np.divide(counts[0], peers))
        covered = f"{s.coverage(integral.truth).item():.3f}"
        rows.append([name, eps, covered, *(f"{count:,.0f}" for count in counts)])
    print_table(["integrand", "eps", "coverage", "points", *PEERS, "plain sampling"], rows)
    print("Ours over theirs, in geometric mean:", stats.gmean(ratios).round(2))


def _warm_run(method, name):
    warnings.simplefilter("ignore")
    integral, loose, eps = SOBOL[name]
    run = with_sobol if method == "sobol" else functools.partial(with_qmcpy, method)
    run(integral, loose, 0)
    return timed(run, integral, eps, 1)[0], peak_megabytes()


def speed():
    """Time each method in its own process, so that its peak memory can be measured."""
    rows = []
    for name in (name for name, (*_, eps) in SOBOL.items() if eps):
        rows.append([name, SOBOL[name][2]])
        for method in ("sobol", *PEERS):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows[-1].append(
                    "{:.2f} s, {:,.0f} MB".format(*pool.apply(_warm_run, (method, name)))
                )
    print_table(["integrand", "eps", "sobol", *PEERS], rows)


def with_vegas_package(integral, eps, seed, neval):
    """Follow the vegas manual: adapt for ten discarded iterations, then run to the tolerance."""
    import vegas

    rng, calls = np.random.default_rng(seed), []

    @vegas.lbatchintegrand
    def f(u):
        calls.append(len(u))
        return integral.f(np.asarray(u))

    integrator = vegas.Integrator(integral.dim * [[0, 1]], ran_array_generator=rng.random)
    integrator(f, nitn=10, neval=neval)
    return integrator(f, nitn=10_000, neval=neval, atol=eps / 1.96).mean, sum(calls)


def describe(integral, eps, means, counts):
    errors = (np.ravel(means) - integral.truth) / eps
    bias = f"{errors.mean():+.2f} ± {stats.sem(errors):.2f}"
    return f"{np.mean(abs(errors) <= 1):.3f}, {bias}, {np.mean(counts):,.0f}"


def vegas(seeds=200, eps=3e-3):
    problems = {f"Gaussian peak, {dim}": integrands.gaussian_peak(dim) for dim in (4, 8)}
    rows, sizes = [], (1000, 10_000)
    for name, integral in (problems | {"Genz corner peak, 4": integrands.corner_peak()}).items():
        model = mdjax.models.vegas(integral.f, integral.dim)
        s = mdjax.sweep(model, mdjax.rules.planned(), KEY, eps=eps, n_seeds=seeds)
        rows.append([name, describe(integral, eps, s.mean, s.n_samples)])
        for neval in sizes:
            runs = [with_vegas_package(integral, eps, i, neval) for i in range(seeds // 2)]
            rows[-1].append(describe(integral, eps, *zip(*runs, strict=True)))
    print("Each entry is coverage, bias / eps, evaluations.\n")
    print_table(["integrand", "models.vegas", *(f"vegas, neval={n:,}" for n in sizes)], rows)


def series_system(levels, *, scored):
    """Return a 10-dimensional system that fails if a leading coordinate passes its level."""

    def margin(z):
        return (z[: len(levels)] - np.array(levels, np.float32)).max()

    model = mdjax.models.importance_sampling(
        lambda z: margin(z) > 0, 10, score=margin if scored else None
    )
    return model, -np.expm1(stats.norm.logcdf(levels).sum())


def four_branches(*, scored):
    """Return a system with two curved and two flat failure regions, none along an axis."""

    def margin(z):
        a, b = z.sum() / 10**0.5, (z[::2] - z[1::2]).sum() / 10**0.5
        return jnp.maximum(abs(a) - 4.5 - 0.2 * b**2, abs(b) - 4.75)

    model = mdjax.models.importance_sampling(
        lambda z: margin(z) > 0, 10, score=margin if scored else None
    )
    curved = stats.norm.expect(lambda b: 2 * stats.norm.sf(4.5 + 0.2 * b**2), lb=-4.75, ub=4.75)
    return model, curved + 2 * stats.norm.sf(4.75)


def regions(seeds=200):
    levels = [4.5], [4.5] * 2, [4.5] * 4, [4.3, 4.5, 4.8]
    systems = {", ".join(map(str, x)): functools.partial(series_system, x) for x in levels}
    rows = []
    for name, make in (systems | {"four branches": four_branches}).items():
        rows.append([name])
        for model, truth in (make(scored=True), make(scored=False)):
            options = {"rtol": 0.1, "n_seeds": seeds, "max_samples": 300_000}
            s = mdjax.sweep(model, mdjax.rules.planned(), KEY, **options)
            draws = f"{s.n_samples.mean():,.0f}, {s.n_samples.max():,}"
            rows[-1].append(f"{s.coverage(truth).item():.3f}, {draws}")
    print("Each entry is coverage, then the mean and the most draws.\n")
    print_table(["levels", "with score", "without"], rows)


def unseen(seeds=200):
    """Integrands with a part that the first points seldom reach, and a remedy for each."""
    sliver = mdjax.models.sobol(lambda u: u[0] + (u[0] > 0.7502), 1)
    tail = mdjax.models.sobol(lambda u: jnp.exp(3 * ndtri(u[0]) - 4.5), 1)
    shifted = mdjax.models.importance_sampling(lambda z: jnp.exp(3 * z[0] - 4.5), 1)
    rows, replicated = [], mdjax.rules.replicated
    for name, model, rule, truth, eps in [
        ("sliver", sliver, replicated(), 0.7498, 2e-4),
        ("sliver", sliver, replicated(min_samples=50_000), 0.7498, 2e-4),
        ("tail", tail, replicated(), 1.0, 0.05),
        ("tail, by importance sampling", shifted, mdjax.rules.planned(), 1.0, 0.05),
    ]:
        tolerance = {"eps" if model is sliver else "rtol": eps}
        s = mdjax.sweep(model, rule, KEY, n_seeds=seeds, **tolerance)
        missed = ~(np.abs(s.mean - truth) <= eps)
        rows.append([name, rule, missed.sum(), (missed & np.any(s.diagnostics, 0)).sum()])
    print_table(["integrand", "rule", f"misses in {seeds}", "of which flagged"], rows)


if __name__ == "__main__":
    run_chosen_study(__doc__, sobol, speed, vegas, regions, unseen)
