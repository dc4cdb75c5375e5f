"""What the wrapper costs a step and in memory, against bare adam in the same run."""

import functools
import time

import jax
import numpy as np
import optax

from experiments.accuracy import sgd_problems
from experiments.reporting import print_table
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
    """Each run goes on from round to round, so the timed steps include its looks and holds."""
    runs = [_runner(problem, optimizer, steps, compiled_loop) for optimizer in optimizers]
    starts = [problem.init(jax.random.key(0)) for _ in optimizers]
    carries = [(p, optimizer.init(p)) for p, optimizer in zip(starts, optimizers, strict=True)]
    seconds = np.zeros((ROUNDS + 1, len(runs)))
    for row in seconds:  # alternating, so that all meet the same machine noise
        for column, run in enumerate(runs):
            began = time.perf_counter()
            carries[column] = jax.block_until_ready(run(carries[column]))
            row[column] = time.perf_counter() - began
    return seconds[1:].sum(0) / (ROUNDS * steps)  # the first round compiles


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
    print_table(["network", "loop", "adam, µs", "loss_tol", "eps"], rows)
    params = problem.init(jax.random.key(0))
    copies = [_bytes(optimizer.init(params)) / _bytes(params) for optimizer in (adam, *wrapped)]
    print("copies of the parameters: adam {:.1f}, loss_tol {:.1f}, eps {:.1f}".format(*copies))
