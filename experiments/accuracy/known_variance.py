"""Coverage and cost of rules.known_variance().

python -m experiments.accuracy.known_variance
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import mdjax
from experiments.accuracy import laws
from experiments.reporting import describe_coverage, print_table

SEEDS, DELTA, ORACLES = 500, 0.05, np.array([1e4, 1e5])


def declared(law, conditional_variance=None):
    variance = conditional_variance or (lambda _: law.std**2)
    return law._replace(model=dataclasses.replace(law.model, conditional_variance=variance))


def lopsided(drift):
    """Return a law of unit variance whose draws all equal `drift`, except for a rare large fall."""
    p = drift**2 / (1 + drift**2)
    model = mdjax.iid(lambda key: jnp.where(laws.fine_uniform(key) < p, -1 / drift, drift))
    return declared(laws.Law(model, 0.0, 1.0))


def ambush(drift, calm=512):
    """Return a law whose first `calm` draws have 1/25 of the variance, to invite large bets."""

    def scale(drawn):
        return jnp.where(drawn < calm, 0.2, 1.0)

    def step(key, drawn):
        return scale(drawn) * lopsided(drift).model.step(key, None)[0], drawn + 1

    return declared(laws.Law(mdjax.Model(step, 0), 0.0, 1.0), lambda drawn: scale(drawn) ** 2)


def main():
    rule, key = mdjax.rules.known_variance(), jax.random.key(0)
    cases = {
        "ARCH(1)": lambda _: laws.arch(),
        "GARCH(0.1, 0.88)": lambda _: declared(laws.garch(), lambda variance: variance),
        "Pareto(2.5)": lambda _: declared(laws.pareto(2.5)),
        "normal + 1000 × Bernoulli(0.0001)": lambda _: declared(laws.hidden_jumps()),
        "lopsided, 1.01ε above the mean until it falls": lambda x: lopsided(1.01 * x),
        "the same, after 512 calm draws": lambda x: ambush(1.01 * x),
    }
    rows = []
    for name, make in cases.items():
        rows.append([name])
        for oracle in ORACLES:
            law = make(float(1.96 / oracle**0.5))
            eps = 1.96 * law.std / oracle**0.5
            s = mdjax.sweep(law.model, rule, key, eps=eps, delta=DELTA, n_seeds=SEEDS)
            cost = s.complexity("total").item() / oracle
            rows[-1].append(describe_coverage(s.coverage(law.mean).item(), cost, SEEDS, DELTA))
    print_table(["law", "10⁴", "10⁵"], rows)


if __name__ == "__main__":
    main()
