"""Draws a second, compile time and memory, against peers in the same run.

    python -m experiments.speed.benchmark [part ...]

Run it on an idle machine. On a GPU, the same command measures the GPU.
"""

import argparse
import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import mdjax
from experiments.gpu.counting import gpu_counts
from experiments.reporting import in_new_process, peak_megabytes, print_table, timed
from experiments.speed.mcmc import mcmc
from experiments.speed.ordinary import ordinary
from experiments.speed.selection import selection
from experiments.speed.small_jobs import params, quantile, releases, traced, waiting

REPEATS = 5
SEEDS = 512


def gaussian_arch(alpha=0.03):
    def step(key, x):
        x = jnp.sqrt(0.3 + alpha * x**2) * jax.random.normal(key)
        return x, x

    return mdjax.Model(step, init=0.0)


def arch():
    from experiments.speed import peers

    rule, key, cores = mdjax.rules.empirical(), jax.random.key(0), os.cpu_count()

    def with_mdjax(eps, n_seeds, heavy):
        model = mdjax.models.arch1() if heavy else gaussian_arch()
        if n_seeds == 1:
            result = mdjax.estimate(model, rule, key, eps=eps)
        else:
            result = mdjax.sweep(model, rule, key, eps=eps, n_seeds=n_seeds)
        return result.mean, np.sum(result.n_samples)

    rows = []
    for work, n_seeds, heavy, eps in (
        ("`arch1()`, 512 seeds", SEEDS, True, 6e-3),
        ("Gaussian step, 512 seeds", SEEDS, False, 6e-3),
        ("Gaussian step, one estimate", 1, False, 7e-4),
    ):
        threads = min(cores, n_seeds)
        with ThreadPoolExecutor(threads) as pool:
            # The slow peers get a looser eps; the figure is draws a second either way.
            entrants = {
                f"Numba, threads: {threads}": (lambda *a: peers.with_numba(*a, pool), eps),
                "mdjax": (with_mdjax, eps),
                "plain JAX": (peers.with_plain_jax, eps * (16 if heavy else 4)),
            }
            if n_seeds > 1:
                entrants["NumPy"] = (peers.with_numpy, eps * 3)
            first, rates = {}, {name: [] for name in entrants}
            for name, (run, _) in entrants.items():
                first[name] = (
                    timed(run, 0.1, n_seeds, heavy)[0] - timed(run, 0.1, n_seeds, heavy)[0]
                )
            for _ in range(REPEATS):  # In turns, so that a slow spell hits every entrant.
                for name, (run, tolerance) in entrants.items():
                    seconds, (means, draws) = timed(run, tolerance, n_seeds, heavy)
                    assert np.mean(np.abs(means) <= 2 * tolerance) > 0.99, f"{name} is wrong"
                    rates[name].append(draws / seconds / 1e6)
        base = statistics.median(next(iter(rates.values())))
        for name, rate in ((name, statistics.median(r)) for name, r in rates.items()):
            rows.append(
                [work, name, f"{rate:.1f}", f"{rate / base:.2f}", f"{max(first[name], 0):.1f}"]
            )
    print_table(["work", "by", "M draws/s", "× Numba", "compile, s"], rows)


def _integrate(tool, dim, eps):
    def integrand(u):
        return (u**2).sum(-1) / 2

    def with_mdjax(eps):
        model = mdjax.iid(lambda key: integrand(jax.random.uniform(key, (dim,))))
        result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=eps)
        return result.mean, result.n_samples

    def with_qmcpy(eps):
        import qmcpy

        measure = qmcpy.Uniform(qmcpy.IIDStdUniform(dim, seed=0))
        problem = qmcpy.CustomFun(measure, integrand)
        mean, data = qmcpy.CubMCCLT(problem, abs_tol=eps, alpha=0.05).integrate()
        return mean, data.n_total

    run = with_mdjax if tool == "mdjax" else with_qmcpy
    if tool == "QMCPy":
        run(100 * eps)  # Its import is not timed.
    first = timed(run, eps)[0]
    runs = [timed(run, eps) for _ in range(3)]
    seconds, (mean, draws) = statistics.median(s for s, _ in runs), runs[0][1]
    assert abs(mean - dim / 6) < 2 * eps, f"{tool} is wrong"
    return int(draws) / seconds / 1e6, seconds, first, peak_megabytes()


def integrals():
    rows = []
    for dim, eps in ((1, 5e-5), (16, 5e-4)):
        results = {tool: in_new_process(_integrate, tool, dim, eps) for tool in ("QMCPy", "mdjax")}
        for tool, (rate, seconds, first, memory) in results.items():
            figures = [f"{rate:.1f}", f"{rate / results['QMCPy'][0]:.1f}", f"{seconds:.2f}"]
            rows.append(
                [f"dim {dim}, eps {eps:g}", tool, *figures, f"{first:.2f}", f"{memory:.0f}"]
            )
    columns = ["∫ Σu²/2", "by", "M draws/s", "× QMCPy", "answer, s", "first call, s", "peak MB"]
    print_table(columns, rows)


def _scaled(case):
    def big_state(key, x):
        x = 0.5 * x + jax.random.normal(key, x.shape)
        return jax.random.normal(jax.random.fold_in(key, 1)) * jnp.tanh(x.mean() + 1), x

    def big_noise(key):
        return jax.random.normal(key, (252, 100)).mean(0).max()

    options = {"eps": np.geomspace(0.012, 0.1, 10), "n_seeds": SEEDS}
    model, rule = gaussian_arch(), mdjax.rules.empirical()
    if case == "10× seeds":
        options["n_seeds"] *= 10
    elif case == "10× grid":
        options["delta"] = np.geomspace(0.05, 0.5, 10)
    elif case == "10× draws":
        options["eps"] = options["eps"] / 2.9
    elif case == "state of 10⁶ floats":
        model, options = mdjax.Model(big_state, np.zeros(10**6, "f4")), {"eps": 0.5, "n_seeds": 4}
    elif case == "noise of 252×100":
        model, options = mdjax.iid(big_noise), {"eps": 0.03, "n_seeds": 64}
        rule = mdjax.rules.empirical(inflation=0.02)
    elif case == "closes over 200 MB":
        data = np.random.default_rng(0).standard_normal(50_000_000, "f4")
        model = mdjax.iid(lambda key: jnp.asarray(data)[jax.random.randint(key, (), 0, len(data))])
        options["eps"] = 0.05

    def run():
        return mdjax.sweep(model, rule, jax.random.key(0), **options).n_samples.max((1, 2)).sum()

    first, (seconds, draws) = timed(run)[0], timed(run)
    return [case, f"{draws / 1e6:.3g}", f"{seconds:.2f}", f"{first:.2f}", f"{peak_megabytes():.0f}"]


def scaling():
    cases = ["512 seeds, 10 cells", "10× seeds", "10× grid", "10× draws"]
    cases += ["state of 10⁶ floats", "noise of 252×100", "closes over 200 MB"]
    rows = [in_new_process(_scaled, case) for case in cases]
    print_table(["sweep", "M draws, tightest cell", "s", "first call, s", "peak MB"], rows)


def _on_cpu_devices(count):
    assert len(jax.devices("cpu")) == count

    def run():
        model, rule = mdjax.models.arch1(), mdjax.rules.empirical()
        return mdjax.sweep(model, rule, jax.random.key(0), eps=6e-3, n_seeds=SEEDS).n_samples.sum()

    draws = run()
    return draws / statistics.median(timed(run)[0] for _ in range(REPEATS)) / 1e6


def devices():
    def rate(count):  # Importing the models starts JAX, so its config would come too late.
        with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(count)):
            return in_new_process(_on_cpu_devices, count)

    counts = sorted({1, os.cpu_count()})
    rates = np.median([[rate(n) for n in counts] for _ in range(2)], 0)
    rows = [[n, f"{r:.0f}", f"{r / rates[0]:.2f}"] for n, r in zip(counts, rates, strict=True)]
    print_table(["CPU devices", "M draws/s", "ratio"], rows)


def main():
    parts = {
        "ordinary": ordinary,
        "arch": arch,
        "mcmc": mcmc,
        "integrals": integrals,
        "waiting": waiting,
    }
    parts |= {"traced": traced, "releases": releases, "quantile": quantile, "params": params}
    parts |= {"scaling": scaling, "devices": devices, "selection": selection, "gpu": gpu_counts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default, all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
