"""`sample_model` and `sample_density`: check the arguments, run the chains, and report."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_key, read_switch, require_integer, require_number
from mdjax._base.layout import Layout
from mdjax._base.settings import own_settings
from mdjax._base.trees import is_traced
from mdjax._calls.arguments import check_tolerance_values
from mdjax._compiler.program import fingerprint
from mdjax._diagnostics.flags import warn
from mdjax._model import require_function
from mdjax._progress import progress_bar
from mdjax._results import EstimationError
from mdjax._run.machine import Machine, this_machine
from mdjax._status import Status
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.identity import require_same
from mdjax.mcmc import _density, _files, _warm_up
from mdjax.mcmc._nuts import Sampler
from mdjax.mcmc._posterior import Posterior
from mdjax.mcmc._run import Budget, Driver, Run
from mdjax.mcmc._summary import FEWEST_STEPS, Goal

POSTERIORS: storage.Formats = {
    _files.FORMAT: (
        _files.FORMAT_VERSION,
        lambda *entries: Posterior(*_files.fields_from(*entries)),
    )
}

_STD_TOL = 0.1
_CHAINS_ON_A_CPU, _CHAINS_ON_AN_ACCELERATOR = 4, 64
# The default budget ends at whichever is reached first: this many draws, or this many bytes of
# them.
_DEFAULT_DRAWS, _DEFAULT_BYTES = 2**23, 2**31


def sample_model(
    model: Callable[..., Any],
    key: jax.Array,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Posterior:
    """Run NUTS on a NumPyro model, until its means and credible intervals are precise enough.

    By default, each mean is estimated to within 0.1 posterior standard deviations, and each end of
    a 90% interval to within 0.2. These bounds all hold together with probability 0.95. The result
    has the latent sites, in their constrained form, and the deterministic sites, each under its
    name. See `sample_density` for the options, and for what the guarantee assumes.

    Args:
        model: a function that calls `numpyro.sample`. Its latent sites must be continuous.
        key: one JAX random key.
        args: the model's positional arguments.
        kwargs: the model's keyword arguments.
        **options: any keyword argument of `sample_density`, such as `std_tol` or `interval`.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", dist.Gamma(2, 1))
        ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        >>> result = mdjax.mcmc.sample_model(model, jax.random.key(0), args=(np.array([9, 10]),))
        >>> print(result.mean["rate"].round(), result.ok)
        7.0 True
    """
    require_function(model, "model")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple of the model's arguments, such as args=(data,).")
    defaults = sample_density.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(
            f"sample_model takes no {unknown[0]} argument. Its options are {', '.join(defaults)}. "
            "Pass the model's data in args or kwargs, and add other quantities with "
            "numpyro.deterministic."
        )
    trace = functools.partial(_density.from_model, model, tuple(args), dict(kwargs or {}))
    return _sample(trace, key, _Options(**defaults | options))


def sample_density(
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    key: jax.Array,
    *,
    std_tol: PyTree = None,
    interval: float | None = 0.9,
    eps: PyTree = None,
    rtol: PyTree = None,
    delta: float = 0.05,
    chains: int | None = None,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    max_samples: int | None = None,
    max_time: float | None = None,
    best_effort: bool = False,
    throw: bool = True,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    resume: Posterior | None = None,
    keep_draws: int | None = None,
) -> Posterior:
    """Run NUTS on a log density, until its means and credible intervals are precise enough.

    With probability 1 - `delta`, every mean is within its tolerance, and every end of an interval
    is within twice that tolerance. The guarantee is asymptotic as the tolerance goes to 0. It
    assumes geometrically ergodic chains and a posterior with finite fourth moments. Divergences are
    a sign that these assumptions fail, so the call warns of them. It cannot detect a mode that no
    chain visits.

    The function needs NumPyro, and must be called outside `jit` and `vmap`. After Ctrl-C, the
    `result` attribute of the `KeyboardInterrupt` holds the run so far.

    Args:
        log_density: a differentiable JAX function of a tree of unconstrained real numbers. It need
            not be normalised.
        init: an argument for `log_density`. Each chain starts at its own random point, which
            differs from `init` by at most 2 in each coordinate.
        key: one JAX random key. The draws do not depend on the tolerances or the budgets.
        std_tol: the tolerance in posterior standard deviations. It is 0.1 unless `eps` or `rtol` is
            given. Each tolerance is a number, or a tree with one for each site.
        interval: the probability in each central credible interval, or None for means alone.
        eps: an absolute tolerance.
        rtol: a tolerance relative to the estimate's size. If several tolerances are given, the
            loosest applies.
        delta: the allowed probability that any estimate misses its tolerance.
        chains: the number of chains. The default is 4 on a CPU, and 64 on an accelerator.
        target_accept: the acceptance rate that the warm-up aims for. Raise it if trajectories
            diverge.
        max_tree_depth: limits a trajectory to `2**max_tree_depth` evaluations of the gradient.
        max_samples: the cap on the steps of all chains, the warm-up included. The default is 2²³
            steps, or fewer if the draws would take over 2 GiB. Under the default, a run whose
            chains plainly disagree fails much sooner.
        max_time: a budget in seconds, counted from the call.
        best_effort: whether a run that spends its budget returns the error bars that it reached,
            instead of failing.
        throw: whether a run that fails raises `EstimationError`.
        progress: whether to show a progress bar. By default, long runs show one on a terminal or
            in a notebook.
        checkpoint: a file to save progress in. Repeat the call to continue from that file.
        resume: an earlier result to continue, to a tighter tolerance or a larger budget.
        keep_draws: the most draws that `result.draws` and `to_arviz()` return, thinned evenly. By
            default they return all. The estimates always use all draws.

    Examples:
        >>> def log_density(p):
        ...     return -(((p["mass"] - 5000) / 100) ** 2 + (p["drift"] / 0.001) ** 2) / 2
        >>> init = {"mass": 0.0, "drift": 0.0}
        >>> result = mdjax.mcmc.sample_density(log_density, init, jax.random.key(0))
        >>> print(result.mean["mass"].round(-2), result.ok)
        5000.0 True
    """
    given = locals()
    require_function(log_density, "log_density")
    options = _Options(**{field.name: given[field.name] for field in dataclasses.fields(_Options)})
    return _sample(functools.partial(_density.from_log_density, log_density, init), key, options)


@dataclasses.dataclass(frozen=True)
class _Options:
    """The keyword arguments of `sample_density`, as the user gave them."""

    std_tol: PyTree
    interval: float | None
    eps: PyTree
    rtol: PyTree
    delta: float
    chains: int | None
    target_accept: float
    max_tree_depth: int
    max_samples: int | None
    max_time: float | None
    best_effort: bool
    throw: bool
    progress: bool | None
    checkpoint: PathLike | None
    resume: Posterior | None
    keep_draws: int | None

    def goal(self, layout: Layout) -> Goal:
        given = {"eps": self.eps, "rtol": self.rtol, "std_tol": self.std_tol}
        if all(value is None for value in given.values()):
            given["std_tol"] = _STD_TOL
        delta = require_number(self.delta, "delta")
        check_tolerance_values(given | {"delta": delta})
        eps, rtol, std_tol = (
            layout.spread(0 if x is None else x, n, "the posterior") for n, x in given.items()
        )
        if self.interval is None:
            return Goal(eps, rtol, std_tol, delta, None)
        interval = require_number(self.interval, "interval", above=0, below=1)
        return Goal(eps, rtol, std_tol, delta, interval)

    def count_chains(self, earlier: Posterior | None, machine: Machine) -> int:
        if self.chains is not None:
            return require_integer(self.chains, "chains", at_least=1, below=2**16)
        if earlier is not None:
            return earlier._run.n_chains
        is_cpu = machine.chosen_devices(all_hosts=False)[0].platform == "cpu"
        return _CHAINS_ON_A_CPU if is_cpu else _CHAINS_ON_AN_ACCELERATOR

    def budget(self, chains: int, bytes_a_draw: int, is_late: Callable[[], bool]) -> Budget:
        best_effort = read_switch(self.best_effort, "best_effort")
        if self.max_samples is None:
            draws = min(_DEFAULT_DRAWS, _DEFAULT_BYTES // bytes_a_draw)
            return Budget(draws // chains, False, best_effort, is_late)
        draws = require_integer(self.max_samples, "max_samples", at_least=1)
        if draws < (least := chains * (_warm_up.SHORTEST + FEWEST_STEPS)):
            raise ValueError(
                f"max_samples={draws:,} counts the steps of all {chains} chains, which need "
                f"{least:,} or more to warm up. Raise it, or use fewer chains."
            )
        return Budget(draws // chains, True, best_effort, is_late)

    def earlier(self) -> tuple[Posterior | None, str]:
        """Return the run to continue, if any, and a phrase that names its source in an error."""
        if not isinstance(self.resume, Posterior | None):
            raise TypeError(
                f"resume must be an mdjax.mcmc.Posterior; got {type(self.resume).__name__}."
            )
        if self.checkpoint is not None and Path(self.checkpoint).exists():
            return storage.read_entries(
                self.checkpoint, POSTERIORS
            ), f"The checkpoint {self.checkpoint}"
        return self.resume, "The result passed as resume"


def _sample(trace: Callable[[], _density.Density], key: jax.Array, options: _Options) -> Posterior:
    machine, key, seconds = this_machine(), read_key(key), math.inf
    if options.max_time is not None:
        seconds = require_number(options.max_time, "max_time", at_least=0)
    deadline = machine.now() + seconds
    if is_traced((jax.lax.stop_gradient(np.float32(0)), key)):
        raise ValueError("mdjax.mcmc needs an eager call, outside jit and vmap.")
    _density.require_numpyro()
    target_accept = require_number(options.target_accept, "target_accept", above=0, below=1)
    deepest = require_integer(options.max_tree_depth, "max_tree_depth", at_least=1, below=21)
    file = None
    if options.checkpoint is not None:
        file = Checkpoint(options.checkpoint, machine.now, write=lambda path, x: x.save(path))
    earlier, source = options.earlier()
    chains, keep_draws = options.count_chains(earlier, machine), options.keep_draws
    if keep_draws is not None:
        keep_draws = require_integer(keep_draws, "keep_draws", at_least=chains)

    density = trace()
    goal, bytes_a_draw = options.goal(density.layout), density.layout.size * density.origin.itemsize
    budget = options.budget(chains, bytes_a_draw, lambda: machine.now() >= deadline)
    identity = {
        "key": str(np.asarray(jax.random.key_data(key))),
        "number of chains": str(chains),
        "target_accept": repr(target_accept),
        "max_tree_depth": str(deepest),
        "init": fingerprint([(None, [density.origin])]),
        "model": f"{density.layout.labels()[:: max(density.layout.size // 16, 1)]}",
        "model or data": fingerprint([*zip(density.code, density.data, strict=True)]),
        "versions": repr((*machine.versions[:2], _density.require_numpyro().__version__)),
    }
    if earlier is not None:
        require_same(earlier._identity, identity, source, traced="model or data")
    if file:
        file.prepare()

    def posterior(status: Status, driver: Driver) -> Posterior:
        fields = driver.run.joined(), goal, density.layout, identity, keep_draws, driver.summary
        return Posterior(status, *fields)

    def on_slice(run: Run, forecast: float | None) -> None:
        bar.total = round(forecast * chains) if forecast and math.isfinite(forecast) else None
        bar.set_postfix_str("" if run.window.is_over else "warming up", refresh=False)
        bar.update(run.done * chains - bar.n)
        if file:
            file.update(run.done, lambda: posterior(Status.RUNNING, driver))

    with own_settings():
        blank = _warm_up.blank_chains(chains, density.origin)
        sampler = Sampler(density, key, blank, deepest, machine)
    with (
        own_settings(),
        contextlib.closing(sampler.threads),
        progress_bar(options.progress, unit=" draws") as bar,
    ):
        run = earlier._run if earlier else _started(sampler, density.origin, chains)
        driver = Driver(sampler, run, goal, budget, (target_accept, deepest), on_slice)
        try:
            result = posterior(driver.finish(), driver)
            if file:
                file.finish(lambda: result)
        except (KeyboardInterrupt, OSError) as error:
            error.__dict__["result"] = result = posterior(Status.RUNNING, driver)
            error.add_note("To continue the run, pass this exception's result as resume=.")
            if file and isinstance(error, KeyboardInterrupt):
                file.finish(lambda: result)
            raise
    return _reported(result, options)


def _started(sampler: Sampler, origin: np.ndarray, count: int) -> Run:
    chains, n_gradients = _warm_up.start(sampler, origin, count)
    return Run(chains, _warm_up.FIRST_WINDOW, 0, n_gradients, ())


def _reported(result: Posterior, options: _Options) -> Posterior:
    """Warn of each diagnostic, and raise if the run failed and `throw` is set."""
    for message in result._doubts().values():
        warn(message)
    is_spent = result.status in (Status.MAX_SAMPLES, Status.MAX_TIME)
    has_answer = result.ok or (options.best_effort and is_spent and result._summary is not None)
    if options.throw and not has_answer:
        raise EstimationError(result)
    return result
