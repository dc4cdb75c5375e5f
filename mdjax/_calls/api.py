"""The two verbs: `estimate` and `sweep`."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import numpy as np

from mdjax._base.checks import read_key, require_integer
from mdjax._base.diagnostics import DiagnosticWarning
from mdjax._calls import arguments
from mdjax._calls.run import Run
from mdjax._calls.settings import own_settings
from mdjax._calls.statistic import check_statistic, read_subject
from mdjax._compiler.resolution import coarseness
from mdjax._compiler.tracing import TracedModel, trace_model
from mdjax._engine.budget import DEFAULT_MAX_SAMPLES
from mdjax._model import Model
from mdjax._results import Result, SweepResult
from mdjax._results.base import Outcome
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier
from mdjax._store.record import Record, Resumable
from mdjax.rules._protocol import Rule


def estimate(
    model: Model,
    rule: Rule,
    key: jax.Array,
    *,
    eps: Any = None,
    delta: Any = 0.05,
    rtol: Any = None,
    std_tol: Any = None,
    statistic: Any = None,
    chains: int | None = None,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    best_effort: bool = False,
    throw: bool = True,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    resume: Result | None = None,
    all_hosts: bool = False,
) -> Result:
    """Sample until the mean is within `eps` with probability 1 - `delta`, as `rule` judges it.

    Works under `jit` and `vmap`, where a failure shows in `result.status` and doubts in
    `result.diagnostics`. An eager call raises and warns about them too.

    Args:
        model: the sampler.
        rule: the stopping rule, such as `mdjax.rules.planned()`.
        key: one JAX random key. The draws depend on it and on `chains` alone.
        eps: the absolute tolerance: a number, or an array or tree like a draw.
        delta: the allowed probability that any component misses its tolerance.
        rtol: a tolerance relative to |mean|. Of several tolerances, the loosest applies.
        std_tol: a tolerance in standard deviations of the draws.
        statistic: a differentiable JAX function of the means, or one of `mdjax.statistics`. The
            tolerances and `delta` then refer to it, and `result.value` is its estimate, which is
            not unbiased.
        chains: copies of the state that advance side by side and take turns to draw; by default
            1, or the rule's own number. With a few hundred, a recurrence is vectorised and shared
            among the cores and devices. `result.state` then has one row a chain.
        max_samples: the cap on all draws of all chains, the final batch included.
        best_effort: whether to spend a budget that is too small all the same. The result then
            has a mean and the half-width that it reached, `ok` is false, and nothing is raised.
        throw: whether an eager call that fails raises `EstimationError`.
        progress: whether to show a bar. By default, long runs on a terminal or in a notebook do.
        checkpoint: a file to save progress in. The same call continues from it.
        resume: an earlier result to continue, to a tighter tolerance or a larger budget.
        all_hosts: whether to use the devices of every process of `jax.distributed`, each of
            which must then make the same call. By default, only this process's.
    """
    record, resumable = _run(
        model,
        rule,
        key,
        tolerances=arguments.Tolerances(eps=eps, rtol=rtol, std_tol=std_tol, delta=delta),
        statistic=statistic,
        n_seeds=None,
        chains=chains,
        max_samples=max_samples,
        best_effort=best_effort,
        progress=progress,
        checkpoint=checkpoint,
        resume=resume,
        all_hosts=all_hosts,
    )
    result = Result(record, resumable)
    if resumable is not None:
        result._report(throw=throw)
    return result


def sweep(
    model: Model,
    rule: Rule,
    key: jax.Array,
    *,
    eps: Any = None,
    delta: Any = 0.05,
    n_seeds: int,
    rtol: Any = None,
    std_tol: Any = None,
    statistic: Any = None,
    chains: int | None = None,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    best_effort: bool = False,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    resume: SweepResult | None = None,
) -> SweepResult:
    """Estimate for every seed, tolerance and delta, from one main path for each seed.

    Cell (i, j, k) equals `estimate(model, rule, jax.random.fold_in(key, i), eps=eps[j],
    delta=delta[k])` up to rounding. A cell that fails says so in `status`; nothing is raised.
    An eager sweep spreads its seeds over all devices.

    Args:
        eps, rtol, std_tol: lists of tolerances, which share one axis; each may be a single value.
        delta: a list of failure probabilities, or one.
        n_seeds: the number of independent repetitions.
        max_samples: the cap on the draws of each cell.
        resume: an earlier sweep to extend with more seeds, more cells or a larger budget.

    The other arguments are those of `estimate`.
    """
    record, resumable = _run(
        model,
        rule,
        key,
        tolerances=arguments.Tolerances(eps=eps, rtol=rtol, std_tol=std_tol, delta=delta),
        statistic=statistic,
        n_seeds=require_integer(n_seeds, "n_seeds", at_least=1),
        chains=chains,
        max_samples=max_samples,
        best_effort=best_effort,
        progress=progress,
        checkpoint=checkpoint,
        resume=resume,
        all_hosts=True,
    )
    result = SweepResult(record, resumable)
    if resumable is not None:
        result._report()
    return result


def load(path: PathLike) -> Result | SweepResult:
    """Open a saved result or a checkpoint."""
    record, resumable = storage.read(path)
    return (Result if record.settings.n_seeds is None else SweepResult)(record, resumable)


def _run(
    model: Model,
    rule: Rule,
    key: jax.Array,
    *,
    tolerances: arguments.Tolerances,
    statistic: Any,
    n_seeds: int | None,
    chains: int | None,
    max_samples: int,
    best_effort: bool,
    progress: bool | None,
    checkpoint: PathLike | None,
    resume: Outcome | None,
    all_hosts: bool,
) -> tuple[Record, Resumable | None]:
    """The record of a run, and how to continue it if the run was eager."""
    traced = trace_model(model)
    arguments.check_rule(rule)
    arguments.check_pairing(model, rule)
    arguments.check_tolerances(rule, tolerances)
    chains = arguments.read_chains(chains, traced, rule)
    rule = rule.with_chains(chains)
    check_statistic(statistic, tolerances)
    subject = read_subject(statistic, rule, traced.code.draw)
    grid = arguments.read_grid(
        subject.value or traced.code.draw, tolerances, lists=n_seeds is not None
    )
    rule.check(components=traced.code.draw.size, relative=grid.rtol is not None)
    budget = arguments.read_budget(rule, max_samples)
    run = Run(
        traced,
        subject,
        read_key(key),
        grid=grid,
        max_samples=budget,
        best_effort=arguments.read_switch(best_effort, "best_effort"),
        n_seeds=n_seeds,
        chains=chains,
    )

    if run.is_traced:
        if checkpoint is not None or resume is not None:
            raise ValueError("checkpoint and resume need an eager call, outside jit and vmap.")
        if all_hosts and n_seeds is None:
            raise ValueError(
                "all_hosts needs an eager call: under jit or vmap, one device runs it."
            )
        _warn_of_coarse_noise(traced, None)
        return run.traced(), None
    if not isinstance(resume, Outcome | None):
        raise TypeError(f"resume must be a result, such as mdjax.load(path); got {resume!r}.")
    earlier = None
    if resume is not None:
        earlier = Earlier(resume._record, resume._resumable, "The result passed as resume")
    file = None if checkpoint is None else Checkpoint(checkpoint, shared=all_hosts)
    with own_settings():
        outcome = run.eager(resume=earlier, checkpoint=file, progress=progress, all_hosts=all_hosts)
    _warn_of_coarse_noise(traced, outcome[0])
    return outcome


def _warn_of_coarse_noise(model: TracedModel, record: Record | None) -> None:
    """Unless the result shows that the bias is small beside its half-width."""
    for message, bias in coarseness(model.code.step, model.parameters.step):
        cells = None if record is None else record.cells
        if cells is None or bias == np.inf or (bias * cells.std > cells.half_width / 4).any():
            warnings.warn(message, DiagnosticWarning, stacklevel=4)
