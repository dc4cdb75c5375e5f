"""Check the arguments of `estimate` or `sweep`, and run it: under a trace, or from the host."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from mdjax._base.checks import read_key
from mdjax._base.diagnostics import warn
from mdjax._base.trees import take
from mdjax._calls import arguments
from mdjax._calls.eager import run_eagerly
from mdjax._calls.points import read_params, trace_points
from mdjax._calls.run import Run
from mdjax._calls.settings import own_settings
from mdjax._calls.statistic import check_statistic, read_subject
from mdjax._calls.traced import is_under_a_trace, run_traced
from mdjax._compiler.resolution import coarseness
from mdjax._compiler.tracing import TracedModel, trace_model
from mdjax._engine.cells import Cells
from mdjax._model import Model
from mdjax._results.base import Outcome
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import Earlier
from mdjax._store.record import Stored
from mdjax.rules._protocol import Rule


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
        arguments.check_pairing(model, rule)
        return traced

    axes = read_params(params, model)
    models = trace_points(model, axes, trace) if axes else [trace(model)]
    draw, chains = arguments.read_draw(models), arguments.read_chains(chains, models, rule)
    arguments.check_tolerances(rule, tolerances)
    check_statistic(statistic, tolerances)
    rule = rule.with_chains(chains)
    subject = read_subject(statistic, rule, draw)
    grid = arguments.read_grid(subject.value or draw, tolerances, lists=n_seeds is not None)
    rule.check(components=draw.size, relative=grid.rtol is not None)
    arguments.check_room(
        seeds=len(models) * (n_seeds or 1),
        cells=math.prod(grid.shape),
        components=draw.size + subject.size,
    )
    runs = [
        Run(
            traced,
            subject,
            read_key(key),
            grid=grid,
            max_samples=arguments.read_budget(rule, max_samples),
            best_effort=arguments.read_switch(best_effort, "best_effort"),
            n_seeds=n_seeds,
            chains=chains,
        )
        for traced in models
    ]

    if is_under_a_trace(runs):
        if checkpoint is not None or resume is not None:
            raise ValueError("checkpoint and resume need an eager call, outside jit and vmap.")
        if all_hosts and n_seeds is None:
            raise ValueError(
                "all_hosts needs an eager call: under jit or vmap, one device runs it."
            )
        for traced in models:
            _warn_of_coarse_noise(traced, None)
        return Stored(run_traced(runs, axes))

    if not isinstance(resume, Outcome | None):
        raise TypeError(f"resume must be a result, such as mdjax.load(path); got {resume!r}.")
    source = "The result passed as resume"
    with own_settings():
        stored = run_eagerly(
            runs,
            axes,
            resume=None if resume is None else Earlier(resume._record, resume._resumables, source),
            checkpoint=None if checkpoint is None else Checkpoint(checkpoint, shared=all_hosts),
            progress=progress,
            all_hosts=all_hosts,
        )
    for traced, point in zip(models, np.ndindex(stored.record.shape), strict=True):
        _warn_of_coarse_noise(traced, take(stored.record.cells, point))
    return stored


def _warn_of_coarse_noise(model: TracedModel, cells: Cells | None) -> None:
    """Unless the cells show that the bias is small beside their half-widths."""
    for message, bias in coarseness(model.code.step, model.parameters.step):
        if cells is None or bias == np.inf or (bias * cells.std > cells.half_width / 4).any():
            warn(message)
