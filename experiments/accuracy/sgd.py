"""Measure how accurately and how soon `mdjax.optim` stops SGD on real data.

python -m experiments.accuracy.sgd STUDY, as listed by --help
"""

import argparse
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from experiments.accuracy import sgd_annealing, sgd_problems
from experiments.accuracy.sgd_flax import flax_job
from experiments.accuracy.sgd_worst_case import stalls, worst_case
from experiments.speed.sgd_overhead import compiling, overhead
from mdjax import optim

DELTA = 0.05
BUDGET = 10_000
CHECK_EVERY, PATIENCE, VALIDATION_SHARE = 50, 10, 0.2
PROBLEMS = {
    "ridge": sgd_problems.ridge,
    "logistic": sgd_problems.logistic,
    "variational": sgd_problems.Variational,
    "mlp": sgd_problems.mlp,
    "large": sgd_problems.large_network,
}


def _keys(seeds):
    return jax.random.split(jax.random.key(0), seeds)


def _train_step(problem, key, i, params, state):
    grads = jax.grad(problem.loss)(params, jax.random.fold_in(key, i))
    updates, state = problem.optimizer.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def certified(problem, key, **tolerance):
    params = problem.init(key)
    return optim.fit(problem.loss, params, problem.optimizer, key, delta=DELTA, **tolerance)


def first_hit(problem, key, falls_short):
    """The first step at which the running average of a batch of iterates is truly good enough.

    The oracle sees the exact loss or gradient at every step. Its batches grow by half.
    """

    def step(carry):
        i, begin, end, params, state, average = carry
        fresh = i == end
        begin, end = jnp.where(fresh, i, begin), jnp.where(fresh, i + jnp.maximum(64, i // 2), end)
        params, state = _train_step(problem, key, i, params, state)
        return i + 1, begin, end, params, state, average + (params - average) / (i + 1 - begin)

    params = problem.init(key)
    carry = 0, 0, 64, params, problem.optimizer.init(params), params
    return jax.lax.while_loop(lambda c: falls_short(c[-1]), step, carry)[0]


def _each(function, keys):
    # One seed at a time: under vmap all would wait for the slowest.
    return jax.jit(lambda keys: jax.lax.map(function, keys))(keys)


def loss_coverage(name, seeds):
    """How near to the optimum `loss_tol` stops, and how soon after the average got there."""
    problem, keys = PROBLEMS[name](), _keys(seeds)
    least = problem.least_loss()
    for tol in problem.loss_tols:
        result = _each(functools.partial(certified, problem, loss_tol=tol), keys)
        excess = (jax.vmap(problem.expected_loss)(result.params) - least) / tol
        short = functools.partial(lambda p, tol: problem.expected_loss(p) - least > tol, tol=tol)
        hit = _each(functools.partial(first_hit, problem, falls_short=short), keys)
        steps, held = result.report.steps, result.report.held_steps
        print(
            f"{problem.name}, loss_tol {tol}: "
            f"within it {(result.ok & (excess <= 1)).sum()}/{seeds}, "
            f"worst excess/loss_tol {excess.max():.2f}, mean steps {steps.mean():.0f}, "
            f"first within {hit.mean():.0f}, ratio {steps.mean() / hit.mean():.2f}, "
            f"held {(held / steps).mean():.3f} (at most {(held / steps).max():.3f}), "
            f"attempts {result.report.attempts.mean():.2f}",
            flush=True,
        )


def gradient_coverage(name, seeds):
    """How often the certificate is true, and its cost against the ideal step count."""
    problem, keys, z = PROBLEMS[name](), _keys(seeds), stats.norm.isf(DELTA / 2)
    for eps in problem.tolerances:
        result = _each(functools.partial(certified, problem, eps=eps), keys)
        norms = jax.vmap(problem.gradient_norm)(result.params)
        variance = jax.vmap(problem.total_variance)(result.params)
        short = functools.partial(lambda p, eps: problem.gradient_norm(p) > eps, eps=eps)
        hit = _each(functools.partial(first_hit, problem, falls_short=short), keys)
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

    def ours(tolerance, problem, key):
        result = certified(problem, key, **tolerance)
        return result.params, jnp.where(result.ok, result.report.steps, jnp.nan)

    tolerances = [{"loss_tol": tol} for tol in problem.loss_tols[:2]]
    tolerances += [{"eps": eps} for eps in problem.tolerances[:1]]
    methods = {str(tolerance): functools.partial(ours, tolerance) for tolerance in tolerances}
    for method, train in (methods | {"patience": patience, "fixed budget": fixed_budget}).items():
        params, steps = _each(functools.partial(train, problem), _keys(seeds))
        losses = jax.vmap(problem.test_loss)(params)
        print(
            f"{problem.name}, {method}: mean steps {np.nanmean(steps):.0f} "
            f"({np.isnan(steps).sum()} out of steps), "
            f"test loss {losses.mean():.4f} ± {stats.sem(losses):.4f}",
            flush=True,
        )


STUDIES = {  # Each study's function, and the number of seeds for each of its problems.
    "loss": (loss_coverage, {"ridge": 100, "logistic": 100, "variational": 100}),
    "gradient": (gradient_coverage, {"ridge": 200, "logistic": 200}),
    "compare": (compare, {"ridge": 20, "logistic": 20, "mlp": 20, "large": 3}),
}
OTHERS = {
    "flax": flax_job,
    "overhead": overhead,
    "compiling": compiling,
    "stalls": stalls,
    "worst-case": worst_case,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*STUDIES, "anneal", *OTHERS])
    parser.add_argument("--problem", help="default: all that the study covers")
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    if args.study == "anneal":
        names = [args.problem] if args.problem else sgd_annealing.SETTINGS
        return sgd_annealing.annealing(names, args.seeds or 5)
    if args.study not in STUDIES:
        return OTHERS[args.study]()
    study, problems = STUDIES[args.study]
    if args.problem not in (None, *problems):
        parser.error(f"{args.study} covers {', '.join(problems)}")
    for name in [args.problem] if args.problem else problems:
        study(name, args.seeds or problems[name])


if __name__ == "__main__":
    main()
