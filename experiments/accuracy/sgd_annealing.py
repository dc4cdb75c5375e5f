"""`anneal=True` from good and bad learning rates, beside three ways to lower a rate.

Each peer starts from the same rate, and gets as many steps as the annealed run took.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.accuracy import sgd_problems
from experiments.reporting import print_table
from mdjax import optim

FACTORS = 0.1, 0.3, 1, 3, 10  # Multiples of a good learning rate.
MOST_STEPS = 400_000


@dataclasses.dataclass(frozen=True)
class Setting:
    make: type
    optimizer: str
    good_rate: float
    loss_tol: float


SETTINGS = {
    "logistic": Setting(sgd_problems.logistic, "sgd", 0.1, 1e-3),
    "variational": Setting(sgd_problems.Variational, "adam", 0.03, 0.1),
    "mlp": Setting(sgd_problems.mlp, "adam", 3e-3, 0.003),
    "sine": Setting(sgd_problems.Sine, "adam", 3e-3, 1e-3),
    "denoiser": Setting(sgd_problems.Denoiser, "adam", 3e-3, 0.003),
}


def _peers(name, rate, steps):
    """Return each peer's optimizer, and a function from its state and parameters to its answer."""
    base = getattr(optax, name)
    free = {"sgd": optax.contrib.schedule_free_sgd, "adam": optax.contrib.schedule_free_adamw}[name]
    plateau = optax.contrib.reduce_on_plateau(factor=0.25, patience=5, accumulation_size=100)

    def cosine(count):
        return rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2

    return {
        "cosine": (base(cosine), lambda state, params: params),
        "schedule-free": (free(rate), optax.contrib.schedule_free_eval_params),
        "plateau": (optax.chain(base(rate), plateau), lambda state, params: params),
    }


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(problem, setting, rate, key):
    """Return the annealed run's report, its expected loss, and those of the peers."""
    start = problem.init(key)
    optimizer = getattr(optax, setting.optimizer)(rate)
    options = {"loss_tol": setting.loss_tol, "anneal": True, "max_steps": MOST_STEPS}
    result = optim.fit(problem.loss, start, optimizer, key, **options)

    def train(optimizer, answer):
        def step(i, carry):
            value, grads = jax.value_and_grad(problem.loss)(carry[0], jax.random.fold_in(key, i))
            update = optax.with_extra_args_support(optimizer).update
            updates, state = update(grads, carry[1], carry[0], value=value)
            return optax.apply_updates(carry[0], updates), state

        carry = start, optimizer.init(start)
        params, state = jax.lax.fori_loop(0, result.report.steps, step, carry)
        return problem.expected_loss(answer(state, params))

    peers = _peers(setting.optimizer, rate, result.report.steps).values()
    return result.report, problem.expected_loss(result.params), [train(*peer) for peer in peers]


def annealing(names, seeds):
    """Print the runs within tolerance of the best peer, the worst excess and the mean steps."""
    rows = []
    for name in names:
        setting, entries = SETTINGS[name], []
        problem = setting.make()
        for factor in FACTORS:
            rate, keys = factor * setting.good_rate, jax.random.split(jax.random.key(0), seeds)
            reports, ours, peers = zip(
                *(_run(problem, setting, rate, k) for k in keys), strict=True
            )
            excess = (np.array(ours) - np.nanmin(peers, 1)) / setting.loss_tol
            steps, failed = np.mean([x.steps for x in reports]), sum(not x.ok for x in reports)
            entry = f"{(excess <= 1).sum()}, {excess.max():+.1f}, {steps:,.0f}"
            entries.append(entry + f" ({failed} not certified)" * (failed > 0))
        rows.append((name, *entries))
    print_table(("problem", *(f"{factor}×" for factor in FACTORS)), rows)
