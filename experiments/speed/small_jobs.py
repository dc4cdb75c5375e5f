"""How long a user waits for a small job. These are parts of `benchmark`."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr
from scipy.stats import gmean

import mdjax
from experiments.reporting import in_new_process, print_table, timed
from mdjax import models, rules

ROOT, PROCESSES, REPEATS = Path(__file__).parents[2], 3, 5


def call(key):
    return jnp.maximum(100 * jnp.exp(0.03 + 0.2 * jr.normal(key)) - 100, 0)


def arch(key, x):
    x = jnp.sqrt(0.3 + 0.03 * x**2) * jr.normal(key)
    return x, x


def metropolis(key, x):
    for_move, for_coin = jr.split(key)
    proposed = x + jr.normal(for_move, x.shape)
    accepted = 2 * jnp.log(jr.uniform(for_coin)) < x @ x - proposed @ proposed
    return (jnp.where(accepted, proposed, x),) * 2


def integrand(u):
    return jnp.exp(u.mean())


def shifted_tail(key):
    z = 4 + jr.normal(key)
    return (z > 4) * jnp.exp(8 - 4 * z)


def in_a_disc(key):
    return (jr.uniform(key, (2,)) ** 2).sum() < 1


def asian(key):
    path = 100 * jnp.exp(jnp.cumsum(0.025 * jr.normal(key, (64,))))
    return jnp.maximum(path.mean() - 100, 0)


def two_moments(key):
    return jr.exponential(key) ** jnp.array([1, 2])


def variance(means):
    return means[1] - means[0] ** 2


def _mapped(sample, summary=lambda draws: draws.mean(0)):
    return lambda keys: summary(jax.vmap(sample)(keys))


def _scanned(step, init):
    return lambda keys: lax.scan(lambda x, key: step(key, x)[::-1], init, keys)[1].mean(0)


# The arguments of `estimate`, and plain JAX as a function of all the draws' keys.
JOBS = {
    "call option": lambda: (mdjax.iid(call), rules.planned(), {"eps": 0.05}, _mapped(call)),
    "recurrence": lambda: (
        mdjax.Model(arch, 0.0),
        rules.planned(),
        {"eps": 0.003},
        _scanned(arch, 0.0),
    ),
    "MCMC": lambda: (
        mdjax.Model(metropolis, np.zeros(5, "f4")),
        rules.steady_state(),
        {"eps": 0.03},
        _scanned(metropolis, np.zeros(5, "f4")),
    ),
    "quantile": lambda: (
        mdjax.iid(call),
        rules.planned(),
        {"eps": 1.0, "statistic": mdjax.statistics.quantile(0.99)},
        _mapped(call, lambda draws: jnp.quantile(draws, 0.99)),
    ),
    "Sobol'": lambda: (
        models.sobol(integrand, 8),
        rules.replicated(),
        {"eps": 1e-5},
        _mapped(lambda key: integrand(jr.uniform(key, (8,)))),
    ),
    "rare event": lambda: (
        models.importance_sampling(lambda z: z[0] > 4, 1),
        rules.planned(),
        {"rtol": 0.02},
        _mapped(shifted_tail),
    ),
}
# These jobs were not used for tuning.
OTHER_JOBS = {
    "disc, bounded": lambda: (
        mdjax.iid(in_a_disc),
        rules.bounded(0, 1),
        {"eps": 0.002},
        _mapped(in_a_disc),
    ),
    "Asian call": lambda: (mdjax.iid(asian), rules.planned(), {"eps": 0.05}, _mapped(asian)),
    "a variance": lambda: (
        mdjax.iid(two_moments),
        rules.planned(),
        {"eps": 0.01, "statistic": variance},
        _mapped(two_moments, lambda draws: variance(draws.mean(0))),
    ),
}


def _wait(name, draws):
    """Return the first and warm seconds and draws of mdjax, or of plain JAX if given `draws`."""
    keys = [*jax.block_until_ready(jr.split(jr.key(0), 21))]
    model, rule, options, of_keys = (JOBS | OTHER_JOBS)[name]()
    plain = jax.jit(lambda key: of_keys(jr.split(key, draws)))

    def run(key):
        if draws:
            return plain(key).block_until_ready().size and draws
        return mdjax.estimate(model, rule, key, **options).n_samples

    seconds, sizes = zip(*(timed(run, key) for key in keys), strict=True)
    return seconds[0], np.median(seconds[1:]), int(np.median(sizes))


def waiting():
    """Time each job against plain JAX that makes as many draws with no stopping rule."""
    for jobs in (JOBS, OTHER_JOBS):
        rows, ratios = [], []
        for name in jobs:
            runs = []
            for _ in range(PROCESSES):
                ours = in_new_process(_wait, name, 0)
                runs.append([ours, in_new_process(_wait, name, ours[2])])
            (first, warm, draws), plain = np.median(runs, 0)
            ratios.append([first / plain[0], warm / plain[1]])
            figures = f"{first:.2f} {ratios[-1][0]:.1f} {1e3 * warm:.0f} {ratios[-1][1]:.2f}"
            rows.append([name, f"{draws:,.0f}", *figures.split()])
        first, warm = gmean(ratios)
        rows.append(["geometric mean", "", "", f"{first:.1f}", "", f"{warm:.2f}"])
        print_table(["job", "draws", "first call, s", "× plain", "warm, ms", "× plain"], rows)


def _under_jit():
    def first_and_warm(sample, eps):
        model, keys = mdjax.iid(sample), [*jr.split(jr.key(0), 41)]
        run = jax.jit(lambda key: mdjax.estimate(model, rules.planned(), key, eps=eps).mean)
        first, *warm = (timed(lambda x=key: run(x).block_until_ready())[0] for key in keys)
        return f"{first:.2f}", f"{1e3 * np.median(warm):.1f}"

    calls = {"call option": (call, 0.05), "then the disc": (in_a_disc, 0.002)}
    return [[name, *first_and_warm(*arguments)] for name, arguments in calls.items()]


def traced():
    """Print the first and warm times of calls that are compiled whole under `jit`."""
    print_table(["under jit", "first call, s", "warm, ms"], in_new_process(_under_jit))


def releases():
    """Time the same calls in this checkout and in each release, which is read from git."""
    with tempfile.TemporaryDirectory() as folder:
        places = {"now": ROOT}
        for commit in ("51c0de2", "8930bea", "5a50450"):
            archive = subprocess.check_output(["git", "archive", commit, "mdjax"], cwd=ROOT)
            places[commit] = Path(folder, commit)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(places[commit], filter="data")

        def run(place):
            command = [sys.executable, Path(__file__).with_name("any_release.py")]
            environment = os.environ | {"PYTHONPATH": str(place)}
            return json.loads(subprocess.check_output(command, env=environment))

        runs = [[run(place) for place in places.values()] for _ in range(PROCESSES)]
    rows = []
    for name in runs[0][0]:
        now, *then = np.median([[each[name] for each in turn] for turn in runs], 0)
        rows.append([name, f"{now:.3f}", *(f"{seconds / now:.2f}" for seconds in then)])
    print_table(["call", "s", *(f"speed over {commit}" for commit in [*places][1:])], rows)


def quantile():
    """Print the speed of a quantile beside that of a mean, in long runs of one model."""
    options = {"mean": {"eps": 0.004}, "quantile": {"eps": 0.035}}
    options["quantile"]["statistic"] = mdjax.statistics.quantile(0.99)

    def rate(name):
        model, rule = mdjax.iid(call), rules.planned()
        seconds, result = timed(lambda: mdjax.estimate(model, rule, jr.key(0), **options[name]))
        return result.n_samples / 1e6, result.n_samples / seconds / 1e6

    runs = np.median([[*map(rate, options)] for _ in range(1 + REPEATS)][1:], 0)
    rows = [
        [name, f"{draws:.0f}", f"{speed:.0f}", f"{speed / runs[0, 1]:.2f}"]
        for name, (draws, speed) in zip(options, runs, strict=True)
    ]
    print_table(["of", "M draws", "M draws/s", "ratio"], rows)


def _scaled_normal(std):
    return mdjax.iid(lambda key: std * jr.normal(key))


def _scaled_arch(std):
    def step(key, x):
        x = jnp.sqrt(std**2 + 0.03 * x**2) * jr.normal(key)
        return x, x

    return mdjax.Model(step, 0.0)


def params():
    """Time sweeps over `params`, with values of equal cost and with one 100 times as costly."""

    def compare(make_model, stds, n_seeds):
        rule, key, options = rules.planned(), jr.key(0), {"eps": 0.01, "n_seeds": n_seeds}

        def with_params(stds):
            return mdjax.sweep(make_model, rule, key, params={"std": stds}, **options).n_samples

        mapped = jax.jit(jax.vmap(lambda x: mdjax.sweep(make_model(x), rule, key, **options).mean))
        runs = with_params, lambda stds: mapped(stds).block_until_ready()
        values = [np.float32(stds) * (1 + i * 1e-3) for i in range(1 + REPEATS)]
        ours, theirs = np.median([[timed(run, x)[0] for run in runs] for x in values][1:], 0)
        return f"{with_params(values[0]).sum() / 1e6:.1f}", f"{ours:.3f}", f"{theirs / ours:.2f}"

    equal = 1 + 1e-5 * np.arange(64)
    hard = np.r_[10, equal[1:]]
    cases = {
        "64 equal": (_scaled_normal, equal, 1),
        "64 equal recurrences": (_scaled_arch, equal, 1),
        "64, one hard": (_scaled_normal, hard, 1),
        "16 equal, of 16 seeds": (_scaled_normal, equal[:16], 16),
        "16 of 16 seeds, one hard": (_scaled_normal, hard[:16], 16),
    }
    rows = [[name, *compare(*case)] for name, case in cases.items()]
    print_table(["points", "M draws", "s", "speed over jit(vmap)'s"], rows)
