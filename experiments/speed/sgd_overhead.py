"""What the wrapper costs a step and in memory, against bare adam in the same run."""

import dataclasses
import functools
import time

import jax
import numpy as np
import optax

from experiments.accuracy import sgd_problems
from mdjax import optim

STEPS, ROUNDS = 500, 15


def _runner(problem, optimizer, compiled_loop):
    def step(carry, key):
        params, state = carry
        value, grads = jax.value_and_grad(problem.loss)(params, key)
        updates, state = optimizer.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(jax.random.key(0), STEPS)
    if compiled_loop:
        return jax.jit(lambda carry: jax.lax.scan(step, carry, keys)[0])
    jitted, keys = jax.jit(step, donate_argnums=0), list(keys)
    return lambda carry: functools.reduce(lambda c, key: jitted(c, key)[0], keys, carry)


def _bytes(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def _only_sums(optimizer):
    """The least that any such rule must do: keep a sum of gradients and a sum of iterates."""

    def init(params):
        return optimizer.init(params), *(optax.tree.zeros_like(params) for _ in range(2))

    def update(grads, state, params, value):
        updates, inner = optimizer.update(grads, state[0], params)
        return updates, (inner, optax.tree.add(state[1], grads), optax.tree.add(state[2], params))

    return optax.GradientTransformationExtraArgs(init, update)


def _seconds(problem, optimizers, compiled_loop):
    runs = [_runner(problem, optimizer, compiled_loop) for optimizer in optimizers]
    seconds = np.zeros((ROUNDS + 1, len(runs)))
    for row in seconds:  # alternating, so that all meet the same machine noise
        for column, (run, optimizer) in enumerate(zip(runs, optimizers, strict=True)):
            params = problem.init(jax.random.key(0))
            carry = jax.block_until_ready((params, optimizer.init(params)))
            began = time.perf_counter()
            jax.block_until_ready(run(carry))
            row[column] = time.perf_counter() - began
    return seconds[1:]  # the first round compiles


def overhead():
    problem = sgd_problems.mlp()
    adam = problem.optimizer
    # A tolerance out of reach keeps the run going, so that the timed steps include the looks.
    wrapped = optim.stop_when_converged(adam, eps=1e-6)
    for batch, compiled_loop in ((32, True), (32, False), (256, True), (1024, True)):
        sized = dataclasses.replace(problem, batch=batch)
        seconds = _seconds(sized, (adam, wrapped, _only_sums(adam)), compiled_loop)
        low, ratio, high = np.percentile(seconds[:, 1] / seconds[:, 0], [25, 50, 75])
        print(
            f"batch {batch}, {'scan' if compiled_loop else 'Python loop'}: "
            f"adam {np.median(seconds[:, 0]) / STEPS * 1e6:.0f} µs a step, "
            f"wrapped {ratio:.2f}× (quartiles {low:.2f} to {high:.2f}), "
            f"two running sums alone {np.median(seconds[:, 2] / seconds[:, 0]):.2f}×"
        )
    params = problem.init(jax.random.key(0))
    copies = [_bytes(optimizer.init(params)) / _bytes(params) for optimizer in (adam, wrapped)]
    print("state in copies of the parameters: adam {:.2f}, wrapped {:.2f}".format(*copies))
