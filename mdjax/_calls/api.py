"""`estimate` and `sweep`, which check their arguments and choose the driver that runs the loop."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_key, require_integer, require_number
from mdjax._base.settings import own_settings
from mdjax._calls import arguments, doubts
from mdjax._calls.params import read_params, trace_points
from mdjax._compiler import copies
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.tracing.models import TracedModel, as_written, trace_model
from mdjax._diagnostics.flags import Flag, warn
from mdjax._loop.budget import DEFAULT_MAX_SAMPLES
from mdjax._model import Model, TailModel
from mdjax._results import Result, SweepResult
from mdjax._results.result import Outcome
from mdjax._run.clock import Clock
from mdjax._run.eager import Driver, Options
from mdjax._run.job import Job
from mdjax._run.machine import Placement, this_machine
from mdjax._run.traced import run_traced
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.record import SavedRun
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
    """Sample until the estimate is within `eps` of the mean, with probability 1 - `delta`.

    The `rule` decides when to stop, and its documentation says what that guarantee assumes. Under
    most rules it is asymptotic, as the tolerance goes to 0.

    An eager call, which is one outside `jit` and `vmap`, raises an error if the run fails and warns
    if the result is in doubt. Under `jit` or `vmap`, check `result.status` and `result.diagnostics`
    instead. Ctrl-C shows the estimate so far, and the `KeyboardInterrupt` has a `result` that you
    can pass as `resume`.

    Args:
        model: the sampler, such as `mdjax.iid(sample)`.
        rule: the stopping rule, such as `mdjax.rules.planned()`.
        key: one JAX random key. A model's draws depend only on this key and on `chains`.
        eps: the absolute tolerance: a number, or an array or pytree shaped like a draw.
        delta: the allowed probability that any component misses its tolerance.
        rtol: a tolerance relative to |mean|. If you give several tolerances, the loosest applies.
        std_tol: a tolerance in standard deviations of the draws.
        statistic: what to estimate instead of the mean: a differentiable JAX function of the
            means, one of `mdjax.statistics`, or any pytree of these, which then share `delta`. The
            tolerances refer to the statistic, and `result.value` is its estimate, which is not
            unbiased.
        chains: the number of copies of the model's state that advance side by side. The default is
            1, unless the rule compares chains. With a few hundred, a model whose draws depend on
            the past is vectorised and shared among the cores and devices. With more than one,
            `result.state` has a row for each chain.
        max_samples: the most draws that the run may take in all, over all chains.
        best_effort: whether to give an estimate even if `max_samples` or `max_time` is too small
            for the tolerance. The result then has a mean and the half-width that it reached, `ok`
            is false, and nothing is raised.
        throw: whether an eager call that fails raises `EstimationError`.
        progress: whether to show a progress bar. By default, a long run shows one on a terminal or
            in a notebook.
        checkpoint: a file to save progress in. Repeating the same call continues from it.
        resume: an earlier result to continue, to a tighter tolerance or with a larger budget. To
            get an estimate from an unfinished result without drawing more, also pass
            `best_effort=True` and either `max_time=0` or its `n_samples` as `max_samples`.
        all_hosts: whether to use the devices of every process of `jax.distributed`, each of
            which must then make the same call. By default, only this process's devices are used.
        max_time: a budget in seconds for an eager call, counted from its start. Once the code is
            compiled, the limit is kept to within about 0.2 s. With `best_effort`, the mean is
            unbiased only if it came from a final batch of fresh draws, and the time that a draw
            takes is independent of its value.
        keep_draws: the most draws to keep in `result.draws`, out of those behind the estimate.

    Examples:
        >>> model = mdjax.iid(lambda key: 4 * (jnp.sum(jax.random.uniform(key, (2,)) ** 2) < 1))
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=0.01)
        >>> print(f"{result.mean:.1f}", result.ok)
        3.1 True
    """
    options = _read_options(progress, checkpoint, resume, max_time, all_hosts)
    tolerances = {"eps": eps, "rtol": rtol, "std_tol": std_tol, "delta": delta}
    given: Any = {"chains": chains, "max_samples": max_samples, "best_effort": best_effort}
    run = _call(model, rule, key, tolerances, statistic, options, keep_draws=keep_draws, **given)
    result = Result(run.record, run.resumables)
    if run.resumables:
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
    """Estimate for every combination of seed, tolerance and delta, and of any model parameters.

    Each combination is called a cell. Cell (i, j, k) equals `estimate(model, rule,
    jax.random.fold_in(key, i), eps=eps[j], delta=delta[k])` up to rounding, but the cells of one
    seed share their draws, which costs less. A cell that fails says so in `status`, and nothing is
    raised. Outside `jit` and `vmap`, a sweep spreads its seeds over all devices. Arguments that are
    not listed here are those of `estimate`.

    Args:
        model: the sampler or, with `params`, a function that makes one from their values.
        eps: one absolute tolerance, or a list of them. `rtol` and `std_tol` share its axis.
        delta: one failure probability, or a list of them.
        n_seeds: the number of independent repetitions.
        params: a list of numbers or strings for each keyword argument of `model`. Each list gives
            the result a leading axis, and every combination of their values gets the same keys.
        max_samples: the most draws that each cell may take.
        max_time: a budget in seconds for the whole sweep. With `best_effort`, the seeds share it
            evenly.
        resume: an earlier sweep to extend with more parameter values, seeds, tolerances or deltas,
            or with a larger budget.

    Examples:
        >>> def make_model(rate):
        ...     return mdjax.iid(lambda key: jax.random.exponential(key) / rate)
        >>> rule, key = mdjax.rules.planned(), jax.random.key(0)
        >>> s = mdjax.sweep(make_model, rule, key, eps=0.01, params={"rate": [1.0, 2.0, 5.0]})
        >>> print(s.mean.shape, s.mean.ravel().round(1))
        (3, 1, 1, 1) [1.  0.5 0.2]
    """
    n_seeds = require_integer(n_seeds, "n_seeds", at_least=1)
    options = _read_options(progress, checkpoint, resume, max_time, all_hosts=True)
    tolerances = {"eps": eps, "rtol": rtol, "std_tol": std_tol, "delta": delta}
    given: Any = {"chains": chains, "max_samples": max_samples, "best_effort": best_effort}
    run = _call(model, rule, key, tolerances, statistic, options, params, n_seeds, **given)
    result = SweepResult(run.record, run.resumables)
    if run.resumables:
        result._report()
    return result


def _call(
    model: Any,
    rule: Rule,
    key: jax.Array,
    tolerances: dict[str, PyTree],
    statistic: Any,
    options: Options,
    params: Any = None,
    n_seeds: int | None = None,
    *,
    chains: int | None,
    keep_draws: int | None = None,
    **budget: Any,
) -> SavedRun:
    """Check a call's arguments, trace its models and run them.

    Only a run outside `jit` and `vmap` returns `resumables`, the states from which it can continue.
    """
    keeps = keep_draws is not None

    def trace(model: Model) -> TracedModel:
        if isinstance(model, TailModel) and arguments.first_tail(statistic):
            model = model.for_tails()
        traced = trace_model(model)
        arguments.check_pairing(traced, rule, statistic, keeps=keeps)
        return traced

    arguments.check_rule(rule, statistic)
    axes = () if params is None else read_params(params, model)
    models = trace_points(model, axes, trace, options) if axes else {0: trace(model)}
    for traced in models.values():
        copies.begin(traced.code)
    if fault := next((traced.fault for traced in models.values() if traced.fault), None):
        doubts.warn_of_fault(fault)

    draw, hidden = arguments.read_draw([*models.values()])
    chains = arguments.read_chains(chains, [*models.values()], rule)
    arguments.check_tolerances(rule, tolerances)
    sizes: Any = {"n_seeds": n_seeds, "chains": chains, "hidden": hidden, "keep_draws": keep_draws}
    sizes["population"] = arguments.read_population([*models.values()], chains)
    job = arguments.read_job(rule, statistic, draw, tolerances, len(models), **sizes, **budget)
    for traced in models.values():  # A custom rule's needs are known only once it is bound.
        arguments.check_needs(traced, job.rule)
    key = read_key(key)
    needs_law = bool(arguments.first_tail(statistic)) or keeps
    warnings = [doubts.warnings_of(x, chains=chains, needs_law=needs_law) for x in models.values()]
    for message in dict.fromkeys(message for own in warnings for message in own.values()):
        warn(message)

    try:
        return _run(job.with_models(models, axes, key), options, warnings)
    except CompilerFault as fault:
        if not any(traced.code.rewrite for traced in models.values()):
            raise fault.__cause__ or fault from None
        doubts.warn_of_fault(str(fault))
    try:
        job = job.with_models({i: as_written(x) for i, x in models.items()}, axes, key)
        clock = options.clock and options.clock.restarted()
        return _run(job, options._replace(clock=clock), warnings)
    except CompilerFault as fault:  # Nothing was rewritten, so the model or JAX is at fault.
        raise fault.__cause__ or fault from None


def _run(job: Job, options: Options, warnings: list[dict[Flag, str]]) -> SavedRun:
    doubts.warn_of_few_chains(job, options.machine)
    if not job.is_under_a_trace():
        with own_settings():
            return Driver(job, options, doubts.Doubts.of(job, warnings).marked).run()

    if options.checkpoint is not None or options.resume is not None:
        raise ValueError("checkpoint and resume need an eager call, outside jit and vmap.")
    if options.clock is not None:
        raise ValueError(
            "max_time needs an eager call, since compiled code cannot read a clock. Under jit or "
            "vmap, use max_samples."
        )
    if options.all_hosts and job.is_single:
        raise ValueError(
            "all_hosts needs an eager call, since under jit or vmap an estimate runs on only one "
            "device. Call it outside them, or leave all_hosts out."
        )
    record = run_traced(job)
    for model, _ in job.points:
        copies.require(model.code)
        doubts.warn_of_narrow_floats(model)
    return SavedRun(doubts.Doubts.of(job, warnings).marked(record))


def _read_options(
    progress: bool | None, path: PathLike | None, resume: Any, max_time: Any, all_hosts: bool
) -> Options:
    """Check the options that need an eager call, and start the clock of `max_time`."""
    machine, clock, checkpoint = this_machine(), None, None
    if max_time is not None:
        clock = Clock(machine, require_number(max_time, "max_time, in seconds,", at_least=0))
    resume = read_resume(resume)
    if path is not None:
        everywhere = Placement(machine.chosen_devices(all_hosts=all_hosts))
        checkpoint = Checkpoint(path, machine.now, shared=everywhere.spans_hosts)
    on_interrupt = functools.partial(_leave_result, path)
    return Options(machine, resume, checkpoint, progress, all_hosts, clock, on_interrupt)


def read_resume(resume: Any) -> SavedRun | None:
    if not isinstance(resume, Outcome | None):
        raise TypeError(f"resume must be a result, such as mdjax.load(path); got {resume!r}.")
    if resume is None:
        return None
    return SavedRun(resume._record, resume._resumables, "The result passed as resume")


def result_of(run: SavedRun) -> Result | SweepResult:
    kind = Result if run.record.settings.n_seeds is None else SweepResult
    return kind(run.record, run.resumables)


def _leave_result(checkpoint: PathLike | None, error: Any, stored: SavedRun) -> None:
    """Attach the result so far, and advice on continuing, to the exception that ended a run.

    The exception is changed in place, because Python and notebooks would treat a subclass of
    `KeyboardInterrupt` as an ordinary error.
    """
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
