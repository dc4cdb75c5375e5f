"""The coverage and cost of `optim.find_minimum` on regressions whose minimisers are known.

    python -m experiments.accuracy.minimum [NAME ...] [--seeds N]

Each loss draws rows of a fixed table, so NumPy can find its minimiser and the ideal number of keys.
"""

import argparse
import dataclasses
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from experiments.reporting import print_table
from mdjax import optim

DELTA, ROWS = 0.05, 100_000
# For each family: the loss of a prediction, the mean that it predicts, and that mean's slope.
FAMILIES = {
    "linear": (lambda t, y: (t - y) ** 2 / 2, lambda t: t, np.ones_like),
    "logistic": (
        lambda t, y: jax.nn.softplus(t) - y * t,
        special.expit,
        lambda t: special.expit(t) * special.expit(-t),
    ),
    "poisson": (lambda t, y: jnp.exp(t) - y * t, np.exp, np.exp),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    family: str
    x: np.ndarray
    y: np.ndarray
    batch: int = 1

    @functools.cached_property
    def _table(self):
        return jnp.asarray(self.x), jnp.asarray(self.y)

    def loss(self, w, key):
        rows = jax.random.randint(key, (self.batch,), 0, len(self.y))
        with jax.ensure_compile_time_eval():
            x, y = self._table
        return FAMILIES[self.family][0](x[rows] @ w, y[rows]).mean()

    @functools.cached_property
    def truth(self):
        """Return the minimiser, and the standard deviations of one key's Newton step H⁻¹g."""
        (_, mean, slope), x, w = FAMILIES[self.family], self.x, np.zeros(self.x.shape[1])
        for _ in range(40):
            inverse = np.linalg.inv(x.T * slope(x @ w) @ x / len(x))
            steps = (mean(x @ w) - self.y)[:, None] * x @ inverse
            w = w - steps.mean(0)
        return w, steps.std(0) / np.sqrt(self.batch)

    def tolerances(self, ideal):
        """Return the tolerances at which each parameter needs `ideal` keys, sharing δ evenly."""
        deviations = self.truth[1]
        return stats.norm.isf(DELTA / 2 / len(deviations)) * deviations / np.sqrt(ideal)


def simulated(family, parameters, *, wrong=False, scaled=False, rows=ROWS):
    rng = np.random.default_rng(parameters)
    x = rng.normal(size=(rows, parameters)) + rng.normal(size=(rows, 1)) / 2
    x[:, 0] = 1
    t = x @ rng.normal(size=parameters) / np.sqrt(parameters) * (0.5 if family == "poisson" else 1)
    if wrong:
        t += np.sin(2 * x[:, 1]) + np.abs(x[:, 2]) * rng.normal(size=rows) / 3
    y = {
        "linear": lambda: t + rng.normal(size=rows),
        "logistic": lambda: rng.random(rows) < special.expit(t),
        "poisson": lambda: rng.poisson(np.exp(t)),
    }[family]()
    if scaled:
        x[:, 1:] = (x[:, 1:] + 5) * np.geomspace(1e-3, 1e4, parameters - 1)
    return Regression(family, x, y.astype(float))


def real(family, name, columns):
    """Return a regression on a scikit-learn data set, with unscaled inputs and 8 rows a key."""
    from sklearn import datasets

    options = {"scaled": False} if name == "diabetes" else {}
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    return Regression(family, np.column_stack([np.ones(len(x)), x[:, :columns]]), y * 1.0, 8)


PROBLEMS = {
    f"{family}-{variant}": functools.partial(simulated, family, parameters, **options)
    for family in FAMILIES
    for variant, parameters, options in [
        ("5", 5, {}),
        ("5-wrong", 5, {"wrong": True}),
        ("20-scaled", 20, {"scaled": True}),
        ("100", 100, {}),
    ]
} | {
    "diabetes": functools.partial(real, "linear", "diabetes", 10),
    "breast-cancer": functools.partial(real, "logistic", "breast_cancer", 10),
}


def measure(problem, ideal, seeds):
    eps, (minimiser, _), runs = problem.tolerances(ideal), problem.truth, []
    for seed in range(seeds):
        began = time.perf_counter()
        try:
            result = optim.find_minimum(problem.loss, 0 * eps, jax.random.key(seed), eps=eps)
        except ValueError:  # The Hessian is too nearly singular for float32.
            continue
        is_right = (np.abs(result.mean - minimiser) <= eps).all()
        runs.append((is_right, result.n_samples / ideal, time.perf_counter() - began))
    refused = f" ({seeds - len(runs)} refused)" * (len(runs) < seeds)
    if not runs:
        return refused
    right, ratios, seconds = np.transpose(runs)
    return f"{right.mean():.3f}, {ratios.mean():.2f}×, {np.median(seconds):.2f} s{refused}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=PROBLEMS, help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--ideals", type=int, nargs="+", default=[3_000, 50_000])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = ((name, PROBLEMS[name]()) for name in options.names)
    rows = (
        (name, *(measure(problem, ideal, options.seeds) for ideal in options.ideals))
        for name, problem in problems
    )
    print_table(("problem", *(f"{ideal:,}" for ideal in options.ideals)), rows)
