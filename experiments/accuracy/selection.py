"""`mdjax.select`: how often it is wrong, and its draws beside those of Kim and Nelson's procedure.

python -m experiments.accuracy.selection {cost,errors} [--seeds 1000]

Both drive `select.AskTell` with NumPy, which runs the same race as `best` and `above` do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mdjax
from experiments.reporting import print_table, run_chosen_study

DELTA = 0.05


class Problem(NamedTuple):
    means: np.ndarray
    draw: Callable  # (generator, n) -> an array of (designs, n), whose columns share their seeds
    eps: float


def normal(means, stds=1.0, *, eps, shared=0.0):
    """Return a problem with normal noise, whose correlation between designs is `shared`."""
    means = np.asarray(means, float)

    def draw(rng, n):
        noise = shared**0.5 * rng.normal(size=n) + (1 - shared) ** 0.5 * rng.normal(
            size=(len(means), n)
        )
        return means[:, None] + np.reshape(stds, (-1, 1)) * noise

    return Problem(means, draw, eps)


def skewed(means, signs, *, eps):
    """Exponential noise, with its long tail on the side that `signs` gives."""
    means, signs = np.asarray(means, float), np.reshape(signs, (-1, 1))
    return Problem(
        means,
        lambda rng, n: means[:, None] + signs * (rng.exponential(size=(len(means), n)) - 1),
        eps,
    )


def rates(means, *, eps):
    means = np.asarray(means)
    return Problem(means, lambda rng, n: rng.random((len(means), n)) < means[:, None], eps)


def one_ahead(count, eps):
    """The hardest case: all rivals are just over `eps` worse."""
    return np.append(np.zeros(count - 1), 1.001 * eps)


REORDER_POINTS, ORDER_UP_TO = np.array(
    [(s, S) for s in range(10, 40, 3) for S in range(42, 102, 5)]
).T


def inventory_costs(demands):
    """The average cost a period of each (s, S) policy, for demands of (periods, n)."""
    low, high = REORDER_POINTS[:, None], ORDER_UP_TO[:, None]
    stock, cost = high + 0 * demands[0], 0
    for demand in demands:
        order = np.where(stock < low, high - stock, 0)
        stock = stock + order - demand
        cost = cost + 32 * (order > 0) + 3 * order + np.maximum(stock, -5 * stock)
    return cost / len(demands)


def inventory(eps):
    """Return Koenig and Law's (1985) inventory problem: 30 periods of Poisson(25) demand.

    The true means are estimated from 40,000 runs.
    """

    def draw(rng, n):
        return -inventory_costs(rng.poisson(25, (30, n)))

    return Problem(draw(np.random.default_rng(1), 40_000).mean(1), draw, eps)


class Table:
    """A problem's draws by design and seed, made as they are needed."""

    def __init__(self, problem, seed):
        self._draw, self._rng = problem.draw, np.random.default_rng(seed)
        self.draws = self._draw(self._rng, 32).astype(float)

    def upto(self, n):
        while self.draws.shape[1] < n:
            self.draws = np.hstack([self.draws, self._draw(self._rng, self.draws.shape[1])])
        return self.draws


def with_mdjax(problem, seed, **options):
    table, race = (
        Table(problem, seed),
        mdjax.select.AskTell(len(problem.means), eps=problem.eps, **options),
    )
    while pairs := race.ask():
        designs, seeds = np.array(pairs).T
        race.tell(table.upto(seeds.max() + 1)[designs, seeds])
    return race.result()


def kim_and_nelson(problem, seed, first=20):
    """Return the design that Kim and Nelson's (2001) procedure chooses, and its number of draws."""
    table, count, eps = Table(problem, seed), len(problem.means), problem.eps
    pilot = table.upto(first)[:, :first]
    covariance = np.cov(pilot)
    variances = np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance
    h2 = (first - 1) * ((2 * DELTA / (count - 1)) ** (-2 / (first - 1)) - 1)
    alive, sums, n, draws = np.arange(count), pilot.sum(1), first, first * count
    reach = h2 * variances / (2 * eps)
    while True:
        margins = np.maximum(reach - n * eps / 2, 0)
        stays = (sums - sums[:, None] <= margins).all(1)
        if not stays.all():
            alive, sums, reach = alive[stays], sums[stays], reach[np.ix_(stays, stays)]
        if len(alive) == 1 or reach.max() <= n * eps / 2:
            return alive[sums.argmax()], draws
        sums, n, draws = sums + table.upto(n + 1)[alive, n], n + 1, draws + len(alive)


def is_wrong(problem, index):
    return problem.means[index] < problem.means.max() - problem.eps


def cost(seeds):
    problems = {
        "120 inventory policies, ε = 1†": inventory(1.0),
        "the same, ε = 0.2†": inventory(0.2),
        "100 normal means from 0 to 3†": normal(np.linspace(0, 3, 100), eps=0.1),
        "100, all rivals ε worse†": normal(one_ahead(100, 0.2), eps=0.2),
        "10, all rivals ε worse†": normal(one_ahead(10, 0.2), eps=0.2),
        "2, the rival ε worse†": normal(one_ahead(2, 0.2), eps=0.2),
        "30 equal means†": normal(np.zeros(30), eps=0.2),
        "50 means from 0 to 1, with correlation 0.8": normal(
            np.linspace(0, 1, 50), eps=0.05, shared=0.8
        ),
        "20 success rates from 0.5 to 0.8": rates(np.linspace(0.5, 0.8, 20), eps=0.03),
    }
    rows = []
    for name, problem in problems.items():
        ours = [with_mdjax(problem, seed) for seed in range(seeds // 10)]
        theirs = np.mean([kim_and_nelson(problem, seed)[1] for seed in range(seeds // 10)])
        draws = np.mean([result.n_samples.sum() for result in ours])
        rows.append([name, f"{draws:,.0f}", f"{theirs:,.0f}", f"{draws / theirs:.2f}"])
    print_table(["problem", "draws", "Kim and Nelson's", "ratio"], rows)


HARD = {
    "2, the rival ε worse": normal(one_ahead(2, 0.3), eps=0.3),
    "10, all rivals ε worse": normal(one_ahead(10, 0.3), eps=0.3),
    "20 from 0 to 2ε": normal(np.linspace(0, 0.6, 20), eps=0.3),
    "5, the best three times as noisy": normal(one_ahead(5, 0.5), [1, 1, 1, 1, 3], eps=0.5),
    "2, skewed against the best": skewed(one_ahead(2, 0.3), [-1, 1], eps=0.3),
    "5, skewed against the best": skewed(one_ahead(5, 0.3), [-1, -1, -1, -1, 1], eps=0.3),
    "3 success rates, 0.96 and 0.99": rates([0.96, 0.96, 0.99], eps=0.029),
    "3 success rates, 0 and 0.03": rates([0.0, 0.0, 0.03], eps=0.029),
}
# Each problem has the threshold 0 or 0.95, and every design is ε from it.
HARD_THRESHOLDS = {
    "1 normal": (normal([0.3], eps=0.3), 0.0),
    "10 normals, on both sides": (normal(0.3 * (-1) ** np.arange(10), eps=0.3), 0.0),
    "4, skewed away from it": (skewed([0.3, 0.3, -0.3, -0.3], [1, 1, -1, -1], eps=0.3), 0.0),
    "40, skewed away from it": (skewed([0.3] * 40, [1] * 40, eps=0.3), 0.0),
    "2 success rates, 0.92 and 0.98": (rates([0.92, 0.98], eps=0.03), 0.95),
}


def wrong_choices(problem, seeds):
    return np.array([is_wrong(problem, with_mdjax(problem, seed).index) for seed in range(seeds)])


def wrong_sides(problem, threshold, seeds):
    found = [with_mdjax(problem, seed, threshold=threshold).above for seed in range(seeds)]
    return (np.array(found) != (problem.means > threshold)).any(1)


def errors(seeds):
    rows = [["`best`", name, f"{wrong_choices(x, seeds).mean():.3f}"] for name, x in HARD.items()]
    rows += [
        ["`above`", name, f"{wrong_sides(*x, seeds).mean():.3f}"]
        for name, x in HARD_THRESHOLDS.items()
    ]
    print_table(["call", "designs", "share of runs that are wrong"], rows)


if __name__ == "__main__":
    run_chosen_study(__doc__, cost, errors, seeds=1000)
