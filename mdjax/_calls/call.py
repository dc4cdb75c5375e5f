"""Check the arguments of `estimate` or `sweep`, and run it: under a trace, or from the host."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax

from mdjax._base.axes import Axis
from mdjax._base.checks import read_key, read_switch, require_number
from mdjax._base.settings import own_settings
from mdjax._calls import arguments, doubts
from mdjax._calls.pairing import check_needs, check_pairing, is_law_in_doubt
from mdjax._calls.params import read_params, trace_points
from mdjax._compiler import copies
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.tracing.models import TracedModel, as_written, trace_model
from mdjax._flags import Flag, warn
from mdjax._model import AimableModel, Model
from mdjax._results import Result, SweepResult
from mdjax._results.base import Outcome
from mdjax._run.clock import Clock
from mdjax._run.eager import Options, run_eagerly
from mdjax._run.job import Job
from mdjax._run.machine import Placement, this_machine
from mdjax._run.traced import is_under_a_trace, run_traced
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.continuation import at_points
from mdjax._store.record import SavedRun
from mdjax.rules._protocol import Rule
from mdjax.statistics._subject import check_statistic, first_tail, read_subject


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
    keep_draws: int | None,
    options: Options,
) -> SavedRun:
    """Only an eager call can be continued."""

    def trace(model: Model) -> TracedModel:
        traced = trace_model(model)
        check_pairing(model, traced, rule, statistic, keeps=keeps)
        return traced

    def aimed(model: Any) -> Any:
        return model.aimed() if isinstance(model, AimableModel) and first_tail(statistic) else model

    clock, keeps = options.clock, keep_draws is not None
    check_statistic(statistic, tolerances)
    axes = read_params(params, model)
    arguments.check_rule(rule)
    pairs = trace_points(
        lambda **point: aimed(model(**point) if axes else model),
        axes,
        trace,
        clock,
        begun=_points_begun(options.earlier, axes) if clock and axes else (),
    )
    models = [traced for _, traced in pairs.values()]
    for traced in models:
        copies.begin(traced.code)
    if fault := next((traced.fault for traced in models if traced.fault), None):
        doubts.warn_of_fault(fault)
    draw, chains = arguments.read_draw(models), arguments.read_chains(chains, models, rule)
    arguments.check_tolerances(rule, tolerances)
    subject = read_subject(statistic, rule, draw, chains, models[0].code.hidden)
    for own, traced in pairs.values():  # A user's rule shows its needs only once it is traced.
        check_needs(own, traced, subject.rule)
    grid = arguments.read_grid(subject.value or draw, tolerances, lists=n_seeds is not None)
    arguments.check_room(
        seeds=len(models) * (n_seeds or 1),
        cells=math.prod(grid.shape),
        components=draw.size + subject.size,
    )
    budget = arguments.read_budget(subject.rule, max_samples)
    key = read_key(key)
    job = Job.of(
        subject,
        draw,
        grid,
        max_samples=budget,
        best_effort=read_switch(best_effort, "best_effort"),
        keep_draws=arguments.read_keep_draws(keep_draws, chains, draw, budget),
        n_seeds=n_seeds,
        chains=chains,
    )
    warnings = [
        doubts.warnings_of(
            traced, chains=chains, law_in_doubt=is_law_in_doubt(own, traced, statistic, keeps=keeps)
        )
        for own, traced in pairs.values()
    ]
    for message in dict.fromkeys(message for own in warnings for message in own.values()):
        warn(message)

    try:
        return _run(
            job.with_models(dict(zip(pairs, models, strict=True)), axes, key), options, warnings
        )
    except CompilerFault as fault:
        if not any(traced.code.rewrite for traced in models):
            raise fault.__cause__ or fault from None
        doubts.warn_of_fault(str(fault))
    try:
        job = job.with_models({i: as_written(*pair) for i, pair in pairs.items()}, axes, key)
        return _run(job, options._replace(clock=clock and clock.restarted()), warnings)
    except CompilerFault as fault:  # So the fault was the model's, or JAX's.
        raise fault.__cause__ or fault from None


def read_options(
    progress: bool | None, path: PathLike | None, resume: Any, max_time: Any, all_hosts: bool
) -> Options:
    """The clock starts here."""
    machine, clock, checkpoint = this_machine(), None, None
    if max_time is not None:
        clock = Clock(machine, require_number(max_time, "max_time, in seconds,", at_least=0))
    if not isinstance(resume, Outcome | None):
        raise TypeError(f"resume must be a result, such as mdjax.load(path); got {resume!r}.")
    if resume is not None:
        resume = SavedRun(resume._record, resume._resumables, "The result passed as resume")
    if path is not None:
        everywhere = Placement(machine.chosen_devices(all_hosts=all_hosts))
        checkpoint = Checkpoint(path, shared=everywhere.spans_hosts)
    on_interrupt = functools.partial(_leave_result, path)
    return Options(machine, resume, checkpoint, progress, all_hosts, clock, on_interrupt)


def _points_begun(earlier: SavedRun | None, axes: tuple[Axis, ...]) -> list[int]:
    """The positions of those that an earlier run has worked on."""
    parts = at_points(earlier, axes, keep_all=False) if earlier else []
    return [position for position, part in enumerate(parts) if part is not None]


def _run(job: Job, options: Options, warnings: list[dict[Flag, str]]) -> SavedRun:
    doubts.warn_of_few_chains(job, options.machine)
    if not is_under_a_trace(job):
        with own_settings():
            return run_eagerly(job, options, doubts.Doubts.of(job, warnings).marked)

    if options.checkpoint is not None or options.resume is not None:
        raise ValueError("checkpoint and resume need an eager call, outside jit and vmap.")
    if options.clock is not None:
        raise ValueError(
            "max_time needs an eager call, since compiled code cannot read a clock. Under jit or "
            "vmap, use max_samples."
        )
    if options.all_hosts and job.is_single:
        raise ValueError("all_hosts needs an eager call: under jit or vmap, one device runs it.")
    record = run_traced(job)
    for model, _ in job.points:
        copies.require(model.code)
        doubts.warn_of_narrow_floats(model)
    return SavedRun(doubts.Doubts.of(job, warnings).marked(record))


def result_of(stored: SavedRun) -> Result | SweepResult:
    kind = Result if stored.record.settings.n_seeds is None else SweepResult
    return kind(stored.record, stored.resumables)


def _leave_result(checkpoint: PathLike | None, error: Any, stored: SavedRun) -> None:
    """On the exception itself, since Python and notebooks treat a subclass as any other error."""
    error.result = result_of(stored)
    advice = (
        f"{error.result!r}\nTo go on, pass this exception's result as resume=. At a prompt or in a "
        "notebook, it is sys.last_value.result."
    )
    if isinstance(error, OSError):
        error.add_note(advice)
    elif checkpoint is None:
        error.args = (advice,)
    else:
        error.args = (f"{advice} Or repeat the call, which continues from {checkpoint}.",)
