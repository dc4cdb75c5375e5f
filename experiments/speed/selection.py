"""`select.best` beside Kim and Nelson's procedure in Numba. This is a part of `benchmark`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import mdjax
from experiments.reporting import in_new_process, peak_megabytes, print_table, timed

EPS, DELTA, PERIODS, REPEATS = 0.5, 0.05, 30, 3


def policies(count):
    """Rows of a reorder point and the level to order up to."""
    return np.random.default_rng(0).uniform([10, 40], [40, 100], (count, 2)).astype("f4")


def cost(policy, key):
    def period(stock, demand):
        order = jnp.where(stock < policy[0], policy[1] - stock, 0)
        stock += order - demand
        return stock, 32 * (order > 0) + 3 * order + jnp.maximum(stock, -5 * stock)

    return lax.scan(period, policy[1], 25 + 5 * jax.random.normal(key, (PERIODS,)))[1].mean()


def with_mdjax(designs, seed):
    result = mdjax.select.best(cost, designs, jax.random.key(seed), eps=EPS, minimize=True)
    return result.n_samples.sum()


@functools.cache
def _compiled_peer():
    import numba

    @numba.njit
    def costs(designs):
        """Return each policy's cost per period, under one series of demands that they all share."""
        demands, totals = np.random.normal(25, 5, PERIODS), np.zeros(len(designs))
        for i, (low, high) in enumerate(designs):
            stock = float(high)
            for demand in demands:
                order = high - stock if stock < low else 0.0
                stock += order - demand
                totals[i] += 32 * (order > 0) + 3 * order + max(stock, -5 * stock)
        return totals / PERIODS

    @numba.njit
    def select(designs, seed):
        np.random.seed(seed)
        count, n = len(designs), 20
        pilot = np.empty((count, n))
        for column in range(n):
            pilot[:, column] = costs(designs)
        sums, covariance, draws = pilot.sum(1), np.cov(pilot), n * count
        h2 = (n - 1) * ((2 * DELTA / (count - 1)) ** (-2 / (n - 1)) - 1)
        alive = np.arange(count)
        while len(alive) > 1:
            stays = np.ones(len(alive), np.bool_)
            for place, i in enumerate(alive):
                for j in alive:
                    variance = covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
                    margin = max(h2 * variance / (2 * EPS) - n * EPS / 2, 0)
                    if (sums[i] - sums[j], i) > (margin, j):
                        stays[place] = False
                        break
            alive, n = alive[stays], n + 1
            sums[alive] += costs(designs[alive])
            draws += len(alive) * (len(alive) > 1)
        return draws

    return select


def with_numba(designs, seed):
    return _compiled_peer()(designs, seed)


def _measure(run, count):
    designs = policies(count)
    (first, *warm), draws = zip(*(timed(run, designs, i) for i in range(1 + REPEATS)), strict=True)
    return first, np.median(warm), np.mean(draws), peak_megabytes()


def selection():
    rows = []
    for count in (100, 1000, 10_000):
        for name, run in (("mdjax", with_mdjax), ("Numba", with_numba)):
            first, warm, draws, peak = in_new_process(_measure, run, count)
            figures = f"{draws:,.0f} {first:.1f} {warm:.3f} {peak:,.0f}"
            rows.append([f"{count:,}" * (name == "mdjax"), name, *figures.split()])
    print_table(["designs", "with", "draws", "first call, s", "warm, s", "peak MB"], rows)
