"""Measure stopping on a typical flax job, with dropout, batch norm, adamw and a data loader."""

import functools
import itertools

import flax.linen as nn
import jax
import numpy as np
import optax

from experiments.accuracy import sgd_problems
from experiments.reporting import print_table
from mdjax import optim

BUDGET, WARM_UP, BATCH = 10_000, 500, 32
CHECK_EVERY, PATIENCE, VALIDATION_SHARE = 50, 10, 0.2
REFRESH = 100  # Batches that bring batch norm's statistics in line with the final parameters.
ADAMW = optax.adamw(optax.warmup_cosine_decay_schedule(0, 3e-3, WARM_UP, BUDGET), weight_decay=0.01)


class Network(nn.Module):
    @nn.compact
    def __call__(self, x, training):
        for _ in range(2):
            x = nn.BatchNorm(not training, momentum=0.9)(nn.Dense(128)(x))
            x = nn.Dropout(0.2, deterministic=not training)(nn.relu(x))
        return nn.Dense(10)(x)


def batches(x, y, seed):
    rng = np.random.default_rng(seed)
    while True:
        for rows in rng.permutation(len(y))[: len(y) // BATCH * BATCH].reshape(-1, BATCH):
            yield x[rows], y[rows]


@functools.partial(jax.jit, static_argnums=0)
def step(tx, variables, state, key, x, y):
    def loss(params):
        key_of = {"dropout": key}
        logits, changed = Network().apply(
            variables | {"params": params}, x, True, rngs=key_of, mutable="batch_stats"
        )
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean(), changed

    (value, changed), grads = jax.value_and_grad(loss, has_aux=True)(variables["params"])
    updates, state = tx.update(grads, state, variables["params"], value=value)
    return changed | {"params": optax.apply_updates(variables["params"], updates)}, state


@jax.jit
def evaluate(variables, x, y):
    logits = Network().apply(variables, x, False)
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()
    return loss, (logits.argmax(1) == y).mean()


def training(tx, x, y, seed):
    """The step's number, the variables and the optimizer's state, after each step."""
    keys = jax.random.key_data(jax.random.split(jax.random.key(seed), 3 * BUDGET))
    variables = Network().init(keys[-1], x[:1], False)
    state = tx.init(variables["params"])
    for i, (key, batch) in enumerate(zip(np.asarray(keys), batches(x, y, seed), strict=False), 1):
        variables, state = step(tx, variables, state, key, *batch)
        yield i, variables, state


def supervised(tx, x, y, seed):
    run = training(tx, x, y, seed)
    steps, _, state = next(x for x in run if x[0] % 10 == 0 and optim.report(x[2]).ended)
    assert optim.stopped(state), optim.report(state)
    # Updates are now zero, so these steps change only the batch statistics.
    return next(itertools.islice(run, REFRESH - 1, None))[1], steps + REFRESH


def patience(x, y, seed):
    edge, best = int(VALIDATION_SHARE * len(y)), (np.inf, 0, None)
    for i, variables, _ in training(ADAMW, x[edge:], y[edge:], seed):
        if i % CHECK_EVERY == 0:
            best = min(best, (float(evaluate(variables, x[:edge], y[:edge])[0]), i, variables))
            if i - best[1] >= PATIENCE * CHECK_EVERY:
                break
    return best[2], i


def fixed_budget(x, y, seed):
    return next(itertools.islice(training(ADAMW, x, y, seed), BUDGET - 1, None))[1], BUDGET


def flax_job(seeds=5):
    digits = sgd_problems.mlp()
    methods = {
        f"loss_tol={tol}": functools.partial(
            supervised, optim.stop_when_converged(ADAMW, loss_tol=tol)
        )
        for tol in (0.03, 0.01)
    }
    rows = []
    for name, train in (methods | {"patience": patience, "fixed budget": fixed_budget}).items():
        runs = [train(*map(np.asarray, digits.train), seed) for seed in range(seeds)]
        table = np.array([(steps, *evaluate(variables, *digits.test)) for variables, steps in runs])
        (steps, loss, accuracy), error = table.mean(0), table[:, 1].std(ddof=1) / seeds**0.5
        rows.append([name, f"{steps:,.0f}", f"{loss:.3f} ± {error:.3f}", f"{accuracy:.1%}"])
    print_table(["method", "steps", "test loss", "accuracy"], rows)
