"""Stopping SGD on real data.

python -m experiments.accuracy.sgd {coverage,compare,overhead,worst-case}
"""

import argparse
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from experiments.accuracy import sgd_problems
from experiments.accuracy.sgd_worst_case import worst_case
from experiments.speed.sgd_overhead import overhead
from mdjax import optim

DELTA = 0.05
BUDGET = 10_000
CHECK_EVERY, PATIENCE, VALIDATION_SHARE = 50, 10, 0.2
PROBLEMS = {"ridge": sgd_problems.ridge, "logistic": sgd_problems.logistic, "mlp": sgd_problems.mlp}


def _keys(seeds):
    return jax.random.split(jax.random.key(0), seeds)


def _train_step(problem, key, i, params, state):
    grads = jax.grad(problem.loss)(params, jax.random.fold_in(key, i))
    updates, state = problem.optimizer.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def certified(problem, key, eps):
    params = problem.init(key)
    return optim.fit(problem.loss, params, problem.optimizer, key, eps=eps, delta=DELTA)


def first_hit(problem, key, eps):
    """The first step at which the running average of a batch of iterates truly meets eps.

    The oracle sees the full gradient at every step. Its batches grow by half, as the rule's do.
    """

    def step(carry):
        i, begin, end, params, state, average = carry
        fresh = i == end
        begin, end = jnp.where(fresh, i, begin), jnp.where(fresh, i + jnp.maximum(64, i // 2), end)
        params, state = _train_step(problem, key, i, params, state)
        return i + 1, begin, end, params, state, average + (params - average) / (i + 1 - begin)

    params = problem.init(key)
    carry = 0, 0, 64, params, problem.optimizer.init(params), params
    return jax.lax.while_loop(lambda c: problem.gradient_norm(c[-1]) > eps, step, carry)[0]


def _each(function, keys):
    # One seed at a time: under vmap all would wait for the slowest.
    return jax.jit(lambda keys: jax.lax.map(function, keys))(keys)


def coverage(name, seeds):
    """How often the certificate is true, and its cost against the ideal step count."""
    problem, keys, z = PROBLEMS[name](), _keys(seeds), stats.norm.isf(DELTA / 2)
    for eps in problem.tolerances:
        result = _each(functools.partial(certified, problem, eps=eps), keys)
        norms = jax.vmap(problem.gradient_norm)(result.params)
        variance = jax.vmap(problem.total_variance)(result.params)
        hit = _each(functools.partial(first_hit, problem, eps=eps), keys)
        ideal = hit + z**2 * variance / eps**2
        steps = result.report.steps
        print(
            f"{problem.name}, eps {eps}: certified {result.ok.sum()}/{seeds}, "
            f"met {(result.ok & (norms <= eps)).sum()}, worst norm/eps {norms.max() / eps:.2f}, "
            f"mean steps {steps.mean():.0f} ({result.report.held_steps.mean():.0f} held), "
            f"ideal {ideal.mean():.0f}, ratio {steps.mean() / ideal.mean():.2f} "
            f"(90th percentile {np.percentile(steps / ideal, 90):.1f}), "
            f"attempts {result.report.attempts.mean():.2f}"
        )
        if name == "ridge":
            errors = np.linalg.norm(result.params - sgd_problems.ridge_solution(problem), axis=1)
            print(f"  distance to the closed form: mean {errors.mean():.3f}")


def fixed_budget(problem, key):
    params = problem.init(key)
    carry = params, problem.optimizer.init(params)
    params, _ = jax.lax.fori_loop(0, BUDGET, lambda i, c: _train_step(problem, key, i, *c), carry)
    return params, BUDGET


def patience(problem, key):
    """Early stopping on a random validation split of the training data, keeping the best."""
    x, y = problem.train
    order = jax.random.permutation(jax.random.fold_in(key, 2**31), len(y))
    held_out, kept = jnp.split(order, [int(VALIDATION_SHARE * len(y))])
    smaller = dataclasses.replace(problem, train=(x[kept], y[kept]))

    def period(carry):
        i, waited, best_loss, best, run = carry
        run = jax.lax.fori_loop(
            i, i + CHECK_EVERY, lambda j, c: _train_step(smaller, key, j, *c), run
        )
        loss = problem.data_loss(run[0], x[held_out], y[held_out])
        better = loss < best_loss
        best_loss, best = optax.tree.where(better, (loss, run[0]), (best_loss, best))
        return i + CHECK_EVERY, jnp.where(better, 0, waited + 1), best_loss, best, run

    params = problem.init(key)
    carry = 0, 0, jnp.inf, params, (params, problem.optimizer.init(params))
    steps, _, _, best, _ = jax.lax.while_loop(lambda c: c[1] < PATIENCE, period, carry)
    return best, steps


def compare(name, seeds):
    """Steps and test loss against patience-based early stopping and a fixed budget."""
    problem = PROBLEMS[name]()

    def ours(eps, problem, key):
        result = certified(problem, key, eps)
        return result.params, jnp.where(result.ok, result.report.steps, jnp.nan)

    methods = {f"eps {eps}": functools.partial(ours, eps) for eps in problem.tolerances}
    for method, train in (methods | {"patience": patience, "fixed budget": fixed_budget}).items():
        params, steps = _each(functools.partial(train, problem), _keys(seeds))
        losses = jax.vmap(problem.test_loss)(params)
        print(
            f"{problem.name}, {method}: mean steps {np.nanmean(steps):.0f} "
            f"({np.isnan(steps).sum()} out of steps), "
            f"test loss {losses.mean():.4f} ± {stats.sem(losses):.4f}, "
            f"gradient norm {jax.vmap(problem.gradient_norm)(params).mean():.4f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "compare", "overhead", "worst-case"])
    parser.add_argument("--problem", choices=PROBLEMS, help="default: all that the study covers")
    parser.add_argument("--seeds", type=int, help="default: 200 for coverage, 20 for compare")
    args = parser.parse_args()
    if args.study == "overhead":
        overhead()
    elif args.study == "worst-case":
        worst_case()
    elif args.study == "coverage":
        if args.problem == "mlp":
            parser.error("coverage is for the convex problems; use compare for the MLP")
        for name in [args.problem] if args.problem else ["ridge", "logistic"]:
            coverage(name, args.seeds or 200)
    else:
        for name in [args.problem] if args.problem else PROBLEMS:
            compare(name, args.seeds or 20)


if __name__ == "__main__":
    main()
