"""Measure the time per step and the memory that `stop_when_converged` adds to bare adam."""

import functools
import time

import jax
import numpy as np
import optax

from experiments.accuracy import sgd_problems
from experiments.reporting import print_table, timed
from mdjax import optim

ROUNDS = 9


def _runner(problem, optimizer, steps, compiled_loop):
    def step(carry, key):
        params, state = carry
        value, grads = jax.value_and_grad(problem.loss)(params, key)
        updates, state = optimizer.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    if compiled_loop:
        return jax.jit(lambda carry: jax.lax.scan(step, carry, keys)[0], donate_argnums=0)
    jitted, keys = jax.jit(step, donate_argnums=0), list(keys)
    return lambda carry: functools.reduce(lambda c, key: jitted(c, key)[0], keys, carry)


def _bytes(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def _seconds(problem, optimizers, steps, compiled_loop):
    """Return each optimizer's seconds per step. Runs continue across rounds, so tests count too."""
    runs = [_runner(problem, optimizer, steps, compiled_loop) for optimizer in optimizers]
    starts = [problem.init(jax.random.key(0)) for _ in optimizers]
    carries = [(p, optimizer.init(p)) for p, optimizer in zip(starts, optimizers, strict=True)]
    seconds = np.zeros((ROUNDS + 1, len(runs)))
    for row in seconds:  # The optimizers alternate, so that all meet the same machine noise.
        for column, run in enumerate(runs):
            began = time.perf_counter()
            carries[column] = jax.block_until_ready(run(carries[column]))
            row[column] = time.perf_counter() - began
    return seconds[1:].sum(0) / (ROUNDS * steps)  # the first round compiles


def _with_data(problem, steps):
    """Return the seconds of a step of `fit` on NumPy batches, and of a loop round the wrapper."""
    x, y = map(np.asarray, problem.train)
    rows = np.random.default_rng(0).integers(len(y), size=(steps, problem.batch))
    settings, key = {"loss_tol": 1e-7}, jax.random.key(0)
    tx = optim.stop_when_converged(problem.optimizer, **settings)

    def loss(params, batch):
        return problem.objective(params, *batch)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, batch):
        value, grads = jax.value_and_grad(loss)(params, batch)
        updates, state = tx.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    def by_hand(batches):
        state = tx.init(params := problem.init(key))
        for i, batch in enumerate(batches):
            params, state = step(params, state, batch)
            if i % 100 == 0 and optim.report(state).ended:
                break

    def by_fit(batches):
        optim.fit(loss, problem.init(key), problem.optimizer, key, data=batches, **settings)

    def seconds(train):
        """Return the seconds per step, leaving out the first quarter, in which JAX compiles."""
        times = []
        train((times.append(time.perf_counter()) or (x[i], y[i])) for i in rows)
        return np.diff(times[steps // 4 :]).mean()

    return np.median([[seconds(by_fit), seconds(by_hand)] for _ in range(3)], 0)


def _compile_seconds(shapes, optimizer):
    params = [np.ones(shape, np.float32) for shape in shapes]
    state = optimizer.init(params)
    return timed(lambda: jax.jit(optimizer.update).lower(params, state, params).compile())[0]


def compiling():
    """Print the time to compile an update, for arrays that share a shape and arrays that differ."""
    adam, rows = optax.adam(0.01), []
    for name, shapes in {
        "10 of one shape": [(16, 16)] * 10,
        "100 of one shape": [(16, 16)] * 100,
        "100 of 100 shapes": [(16, 16 + i) for i in range(100)],
        "20 large, 30 small": [(256, 256)] * 20 + [(256,)] * 30,
    }.items():
        bare = _compile_seconds(shapes, adam)
        wrapped = _compile_seconds(shapes, optim.stop_when_converged(adam, loss_tol=0.01))
        rows.append([name, f"{bare:.2f}", f"{wrapped:.2f}", f"{wrapped / bare:.1f}"])
    print_table(["arrays", "adam, s", "wrapped, s", "ratio"], rows)


def overhead():
    rows = []
    for problem, steps in ((sgd_problems.large_network(), 150), (sgd_problems.mlp(), 1000)):
        adam = problem.optimizer
        # Tolerances out of reach keep the runs going.
        wrapped = [optim.stop_when_converged(adam, **{name: 1e-7}) for name in ("loss_tol", "eps")]
        for compiled_loop in (True, False):
            bare, *others = _seconds(problem, (adam, *wrapped), steps, compiled_loop)
            loop = "scan" if compiled_loop else "Python"
            rows.append(
                [problem.name, loop, f"{bare * 1e6:.0f}", *(f"{x / bare:.2f}" for x in others)]
            )
        ours, by_hand = _with_data(problem, 6 * steps)
        print(f"{problem.name}: fit with data= takes {ours / by_hand:.2f} times a loop by hand")
    print_table(["network", "loop", "adam, µs", "loss_tol", "eps"], rows)
    params = problem.init(jax.random.key(0))
    copies = [_bytes(optimizer.init(params)) / _bytes(params) for optimizer in (adam, *wrapped)]
    print("copies of the parameters: adam {:.1f}, loss_tol {:.1f}, eps {:.1f}".format(*copies))
