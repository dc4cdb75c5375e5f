"""The two verbs: `estimate` and `sweep`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax

from mdjax._base.arrays import PyTree
from mdjax._base.checks import require_integer
from mdjax._calls.arguments import Tolerances
from mdjax._calls.call import call, read_options, result_of
from mdjax._loop.budget import DEFAULT_MAX_SAMPLES
from mdjax._model import Model
from mdjax._results import Result, SweepResult
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax.rules._protocol import Rule


def estimate(
    model: Model,
    rule: Rule,
    key: jax.Array,
    *,
    eps: PyTree = None,
    delta: float | jax.Array = 0.05,
    rtol: PyTree = None,
    std_tol: PyTree = None,
    statistic: Any = None,
    chains: int | None = None,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    best_effort: bool = False,
    throw: bool = True,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    resume: Result | None = None,
    all_hosts: bool = False,
    max_time: float | None = None,
    keep_draws: int | None = None,
) -> Result:
    """Sample until the mean is within `eps` with probability 1 - `delta`, as `rule` judges it.

    Works under `jit` and `vmap`, where a failure shows in `result.status` and doubts in
    `result.diagnostics`. An eager call raises and warns about them too. Ctrl-C shows the estimate
    so far, and the `KeyboardInterrupt` has a `result` that `resume` takes.

    Args:
        model: the sampler.
        rule: the stopping rule, such as `mdjax.rules.planned()`.
        key: one JAX random key. The draws depend on it and on `chains` alone.
        eps: the absolute tolerance: a number, or an array or tree like a draw.
        delta: the allowed probability that any component misses its tolerance.
        rtol: a tolerance relative to |mean|. Of several tolerances, the loosest applies.
        std_tol: a tolerance in standard deviations of the draws.
        statistic: a differentiable JAX function of the means, one of `mdjax.statistics`, or any
            pytree of these, which share `delta`. The tolerances then refer to it, and
            `result.value` is its estimate, which is not unbiased.
        chains: copies of the state that advance side by side and take turns to draw; by default
            1, or the rule's own number. With a few hundred, a recurrence is vectorised and shared
            among the cores and devices. `result.state` then has one row a chain.
        max_samples: the cap on all draws of all chains, the final batch included.
        best_effort: whether to spend a budget that is too small all the same. The result then
            has a mean and the half-width that it reached, `ok` is false, and nothing is raised.
        throw: whether an eager call that fails raises `EstimationError`.
        progress: whether to show a bar. By default, long runs on a terminal or in a notebook do.
        checkpoint: a file to save progress in. The same call continues from it.
        resume: an earlier result to continue, to a tighter tolerance or a larger budget. With
            `best_effort` and `max_time=0`, or its `n_samples` as `max_samples`, an unfinished one
            closes on what it has drawn.
        all_hosts: whether to use the devices of every process of `jax.distributed`, each of
            which must then make the same call. By default, only this process's.
        max_time: a budget in seconds, counted from the call, and kept to within about 0.2 s once
            the code is compiled. Eager calls only. With `best_effort`, the mean is unbiased only
            if a final batch gave it and a draw's time says nothing of its value.
        keep_draws: how many of the draws behind the estimate to keep, at most, in `result.draws`.

    Examples:
        >>> model = mdjax.iid(lambda key: 4 * (jnp.sum(jax.random.uniform(key, (2,)) ** 2) < 1))
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=0.01)
        >>> print(f"{result.mean:.1f}", result.ok)
        3.1 True
    """
    stored = call(
        model,
        rule,
        key,
        tolerances=Tolerances(eps=eps, rtol=rtol, std_tol=std_tol, delta=delta),
        statistic=statistic,
        n_seeds=None,
        params=None,
        chains=chains,
        max_samples=max_samples,
        best_effort=best_effort,
        keep_draws=keep_draws,
        options=read_options(progress, checkpoint, resume, max_time, all_hosts),
    )
    result = Result(stored.record, stored.resumables)
    if stored.resumables:
        result._report(throw=throw)
    return result


def sweep(
    model: Model | Callable[..., Model],
    rule: Rule,
    key: jax.Array,
    *,
    eps: PyTree = None,
    delta: PyTree = 0.05,
    n_seeds: int = 1,
    params: Mapping[str, Any] | None = None,
    rtol: PyTree = None,
    std_tol: PyTree = None,
    statistic: Any = None,
    chains: int | None = None,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    best_effort: bool = False,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    resume: SweepResult | None = None,
    max_time: float | None = None,
) -> SweepResult:
    """Estimate for every seed, tolerance and delta, from one main path for each seed.

    Cell (i, j, k) equals `estimate(model, rule, jax.random.fold_in(key, i), eps=eps[j],
    delta=delta[k])` up to rounding. A cell that fails says so in `status`; nothing is raised.
    An eager sweep spreads its seeds over all devices. Arguments that are not listed here are
    those of `estimate`.

    Args:
        model: the sampler; or, with `params`, a function that makes one from their values.
        eps: a list of absolute tolerances, or one. `rtol` and `std_tol` share its axis.
        delta: a list of failure probabilities, or one.
        n_seeds: the number of independent repetitions.
        params: a list of numbers or strings for each keyword of `model`. Each gives the result a
            leading axis, and every point of their grid gets the same keys.
        max_samples: the cap on the draws of each cell.
        max_time: for the whole sweep. With `best_effort`, its seeds share the time evenly.
        resume: an earlier sweep to extend with more points, seeds, cells or a larger budget.

    Examples:
        >>> def make_model(rate):
        ...     return mdjax.iid(lambda key: jax.random.exponential(key) / rate)
        >>> rule, key = mdjax.rules.planned(), jax.random.key(0)
        >>> s = mdjax.sweep(make_model, rule, key, eps=0.01, params={"rate": [1.0, 2.0, 5.0]})
        >>> print(s.mean.shape, s.mean.ravel().round(1))
        (3, 1, 1, 1) [1.  0.5 0.2]
    """
    stored = call(
        model,
        rule,
        key,
        tolerances=Tolerances(eps=eps, rtol=rtol, std_tol=std_tol, delta=delta),
        statistic=statistic,
        n_seeds=require_integer(n_seeds, "n_seeds", at_least=1),
        params=params,
        chains=chains,
        max_samples=max_samples,
        best_effort=best_effort,
        keep_draws=None,
        options=read_options(progress, checkpoint, resume, max_time, all_hosts=True),
    )
    result = SweepResult(stored.record, stored.resumables)
    if stored.resumables:
        result._report()
    return result


def load(path: PathLike) -> Result | SweepResult:
    """Open a saved result or a checkpoint.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1)
        >>> result.save("result.npz")
        >>> print(mdjax.load("result.npz").mean == result.mean)
        True
    """
    return result_of(storage.read(path))
