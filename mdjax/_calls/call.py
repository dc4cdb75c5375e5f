"""Check the arguments of `estimate` or `sweep`, and run it: under a trace, or from the host."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.checks import read_key, read_switch
from mdjax._base.settings import own_settings
from mdjax._base.trees import take
from mdjax._calls import arguments, cautions
from mdjax._calls.pairing import check_pairing
from mdjax._calls.points import read_params, trace_points
from mdjax._calls.transients import warn_of_transient
from mdjax._compiler import copies
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.tracing.models import TracedModel, as_written, trace_model
from mdjax._model import Model
from mdjax._results.base import Outcome
from mdjax._run.eager import run_eagerly
from mdjax._run.job import Job
from mdjax._run.traced import is_under_a_trace, run_traced
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier
from mdjax._store.record import Stored
from mdjax.rules._protocol import Rule
from mdjax.statistics._subject import check_statistic, read_subject


def call(
    model: Any,
    rule: Rule,
    key: jax.Array,
    *,
    tolerances: arguments.Tolerances,
    statistic: Any,
    n_seeds: int | None,
    params: Any,
    chains: int | None,
    max_samples: int,
    best_effort: bool,
    progress: bool | None,
    checkpoint: PathLike | None,
    resume: Outcome | None,
    all_hosts: bool,
) -> Stored:
    """Only an eager call can be continued."""

    def trace(model: Model) -> TracedModel:
        traced = trace_model(model)
        arguments.check_rule(rule)
        check_pairing(model, traced, rule, statistic)
        return traced

    check_statistic(statistic, tolerances)
    axes = read_params(params, model)
    pairs = trace_points(model, axes, trace) if axes else [(model, trace(model))]
    models = [traced for _, traced in pairs]
    for traced in models:
        copies.begin(traced.code)
    cautions.warn_of_code(models)
    draw, chains = arguments.read_draw(models), arguments.read_chains(chains, models, rule)
    arguments.check_tolerances(rule, tolerances)
    rule = rule.with_chains(chains).for_draw(draw)
    subject = read_subject(statistic, rule, draw)
    grid = arguments.read_grid(subject.value or draw, tolerances, lists=n_seeds is not None)
    arguments.check_room(
        seeds=len(models) * (n_seeds or 1),
        cells=math.prod(grid.shape),
        components=draw.size + subject.size,
    )
    job_of = functools.partial(
        Job,
        axes=axes,
        subject=subject,
        key=read_key(key),
        grid=grid,
        max_samples=arguments.read_budget(rule, max_samples),
        best_effort=read_switch(best_effort, "best_effort"),
        n_seeds=n_seeds,
        chains=chains,
    )
    options = _Options(progress, checkpoint, resume, all_hosts)
    try:
        return _run(job_of(models), options)
    except CompilerFault as fault:
        if not any(traced.code.rewrite for traced in models):
            raise fault.__cause__ or fault from None
        cautions.warn_of_fault(str(fault))
    try:
        return _run(job_of([as_written(*pair) for pair in pairs]), options)
    except CompilerFault as fault:  # So the fault was the model's, or JAX's.
        raise fault.__cause__ or fault from None


class _Options(NamedTuple):
    """Those that only an eager call can honour."""

    progress: bool | None
    checkpoint: PathLike | None
    resume: Outcome | None
    all_hosts: bool


def _run(job: Job, options: _Options) -> Stored:
    progress, checkpoint, resume, all_hosts = options
    cautions.warn_of_few_chains(job)
    if is_under_a_trace(job):
        if checkpoint is not None or resume is not None:
            raise ValueError("checkpoint and resume need an eager call, outside jit and vmap.")
        if all_hosts and job.is_single:
            raise ValueError(
                "all_hosts needs an eager call: under jit or vmap, one device runs it."
            )
        record = run_traced(job)
        for model, _ in job.points:
            copies.require(model.code)
            cautions.warn_of_coarse_noise(model, None)
        return Stored(record)

    if not isinstance(resume, Outcome | None):
        raise TypeError(f"resume must be a result, such as mdjax.load(path); got {resume!r}.")
    source = "The result passed as resume"
    with own_settings():
        stored = run_eagerly(
            job,
            resume=None if resume is None else Earlier(resume._record, resume._resumables, source),
            checkpoint=None if checkpoint is None else Checkpoint(checkpoint, shared=all_hosts),
            progress=progress,
            all_hosts=all_hosts,
        )
        if job.is_single and job.task.cells.mixing is not None:
            warn_of_transient(job.points[0].model, stored.record)
    for (model, _), index in zip(job.points, np.ndindex(stored.record.shape), strict=True):
        if model.reading.coarse:
            cautions.warn_of_coarse_noise(model, take(stored.record.cells, index))
    return stored
