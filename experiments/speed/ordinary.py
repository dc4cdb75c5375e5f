"""Time a warm `estimate` of each ordinary model, beside Numba on all cores and `jit(vmap)`."""

import os
import re
import statistics
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import mdjax
from experiments.reporting import print_table, timed

REPEATS = 5
PEER_SECONDS = 0.3
PLAIN_CHUNKS = (1024, 16384)  # Plain JAX is credited with the faster of these chunk sizes.


def ordinary(only=""):
    from experiments.speed import ordinary_models

    rows, over_numba = [], []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for name, case in ordinary_models.cases().items():
            if not re.search(only, name):
                continue
            model = (
                mdjax.iid(case.sample) if case.sample else mdjax.Model(ordinary_models.garch, 1.0)
            )
            first, rates = _race(model, case, pool)
            plain = max((rate for by, rate in rates.items() if by in PLAIN_CHUNKS), default=None)
            ratios = [f"{rates['mdjax'] / r:.2f}" if r else "" for r in (rates.get("Numba"), plain)]
            over_numba += (
                [rates["mdjax"] / rates["Numba"]] if case.peer and not case.is_elementary else []
            )
            rows.append([name, f"{rates['mdjax'] / 1e6:.3g}", *ratios, f"{first:.1f}"])
    if over_numba:
        mean = f"{statistics.geometric_mean(over_numba):.2f}"
        rows.append(["geometric mean, without those of powers and angles", "", mean, "", ""])
    print_table(["model", "M draws/s", "× Numba", "× plain JAX", "first call, s"], rows)


def _race(model, case, pool):
    """The seconds of mdjax's first call, and each entrant's median draws a second."""
    options = {"eps": case.eps, "chains": None if case.sample else 256}

    def estimate():
        return mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), **options)

    first, result = timed(estimate)
    entrants = {"mdjax": lambda: int(estimate().n_samples)}
    if case.peer:
        entrants["Numba"] = _sized(_with_numba(case.peer, result, pool))
    if case.sample:
        entrants |= {chunk: _sized(_with_plain_jax(case.sample, chunk)) for chunk in PLAIN_CHUNKS}
    rates = {by: [] for by in entrants}
    for _ in range(REPEATS):  # In turns, so that a slow spell hits every entrant.
        for by, run in entrants.items():
            seconds, draws = timed(run)
            rates[by].append(draws / seconds)
    return first, {by: statistics.median(values) for by, values in rates.items()}


def _sized(run):
    """Return a function that calls `run(n) -> draws` with an n that takes about PEER_SECONDS."""
    run(2**14)
    seconds, draws = timed(run, 2**14)
    seconds, draws = timed(run, int(draws * PEER_SECONDS / 10 / seconds))
    return lambda: run(int(draws * PEER_SECONDS / seconds))


def _with_numba(peer, result, pool):
    ours, threads = np.ravel(result.mean)[0], os.cpu_count()

    def run(draws):
        each = max(draws // threads, 1000)
        parts = pool.map(lambda i: peer(np.random.default_rng(i), each), range(threads))
        mean, square = np.mean(list(parts), axis=0)
        error = np.sqrt((square - mean**2) * (1 / (each * threads) + 1 / result.n_final))
        assert abs(mean - ours) < 5 * error, "mdjax and Numba disagree"
        return each * threads

    return run


def _with_plain_jax(sample, chunk):
    @jax.jit
    def total(seed):
        return jax.vmap(sample)(jax.random.split(jax.random.key(seed), chunk)).sum(0)

    def run(draws):
        return chunk * len(jax.block_until_ready([total(i) for i in range(-(-draws // chunk))]))

    return run
