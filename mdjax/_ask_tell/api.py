"""The rules, for simulators that are not written in JAX."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from mdjax._ask_tell.columns import RefusedDraws
from mdjax._ask_tell.reader import Form, read_draws
from mdjax._ask_tell.run import ToldRun, stored_form
from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_switch
from mdjax._base.settings import own_settings
from mdjax._calls import arguments
from mdjax._loop.budget import DEFAULT_MAX_SAMPLES
from mdjax._results import Result
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import OwnCheckpoint
from mdjax._store.identity import require_told
from mdjax.rules._protocol import Final, Problem, Rule


class AskTell:
    """Drives a rule with draws that you make yourself.

    Every draw must be new, and told in the order it was made. The statistics are float64,
    whatever JAX's setting. The arguments are those of `estimate`, but for two. Printing it shows
    the estimate so far.

    Args:
        chains: for `rules.steady_state()`, the number of outside chains. If it is given, `ask`
            counts the steps of each, and `tell` takes arrays of shape (steps, chains, ...).
        checkpoint: a file that each `tell` is saved in. With the same arguments, a new `AskTell`
            continues from it, and `n_samples` says how far the simulator had got. Only one
            `AskTell` at a time may write to it.

    Examples:
        >>> rng, run = np.random.default_rng(0), mdjax.AskTell(mdjax.rules.planned(), eps=0.01)
        >>> while n := run.ask():
        ...     run.tell(rng.exponential(size=n))
        >>> print(f"{run.result().mean:.1f}")
        1.0
    """

    def __init__(
        self,
        rule: Rule,
        *,
        eps: PyTree = None,
        delta: Any = 0.05,
        rtol: PyTree = None,
        std_tol: PyTree = None,
        statistic: Any = None,
        chains: int | None = None,
        max_samples: int = DEFAULT_MAX_SAMPLES,
        best_effort: bool = False,
        checkpoint: PathLike | None = None,
    ) -> None:
        tolerances = {"eps": eps, "rtol": rtol, "std_tol": std_tol, "delta": delta}
        arguments.check_rule(rule, statistic, tolerances)
        if rule.traits.final in (Final.REWIND, Final.RESTART):
            raise ValueError(
                f"rules.{rule} redraws a batch from an earlier state, and an outside simulator "
                "cannot be rewound. Use rules.planned(), steady_state() or bounded(); or "
                'give a rule of your own final="fresh".'
            )
        self._chains, self._has_chain_axis = arguments.count_chains(chains, 1), chains is not None
        self._rule, self._best_effort = rule, read_switch(best_effort, "best_effort")
        with jax.enable_x64(True):
            rule, _ = rule.bind(Problem(self._chains, draw=None))
        if rule.traits.needs:
            raise ValueError(
                f"rules.{rule} reads {rule.traits.needs[0]} from a model, and here there is none. "
                "Use rules.planned(), or known_variance() with a bound."
            )
        if chains is not None and not rule.traits.compares_chains:
            raise ValueError(
                f"rules.{rule} does not tell chains apart. Leave chains out and tell all draws as "
                "one series, or use rules.steady_state()."
            )
        self._first_batch = rule.traits.batches.ends[1]
        self._budget = arguments.read_budget(rule, max_samples)
        with jax.enable_x64(True):
            arguments.check_tolerances(rule, tolerances)
        arguments.check_meaning(rule, statistic, "law")
        self._tolerances, self._statistic = copy.deepcopy(tolerances), statistic
        self._run: ToldRun | None = None  # once a draw has shown its shape
        self._checkpoint = None if checkpoint is None else OwnCheckpoint(checkpoint)
        if earlier := self._checkpoint and self._checkpoint.earlier:
            require_told(earlier)
            with own_settings(), jax.enable_x64(True):
                self._run = self._begin(stored_form(earlier)).continuing(earlier)

    def __repr__(self) -> str:
        wanted = f"and {self.ask():,} more are wanted next" if self.ask() else "which was all"
        told = f"mdjax.AskTell: {self.n_samples:,} draws were told, {wanted}"
        rows = repr(Result(self._run.record())).split("\n")[1:] if self._run else []
        return "\n".join([told, *rows])

    @property
    def n_samples(self) -> int:
        """How many draws it has been told, over all chains."""
        return self._run.told if self._run else 0

    def ask(self) -> int:
        """How many draws the rule wants next, of each chain; 0 once it has ended."""
        return (self._run.left if self._run else self._first_batch) // self._chains

    def tell(self, draws: Any) -> None:
        """Hand over up to `ask()` draws.

        They are an array with one row a draw, a dict of such arrays, a data frame or a list of
        dicts. Keys and columns are matched by name. From a generator it takes `ask()` at most.

        A call that is refused, as for a missing value, changes nothing. If the draws came from a
        generator, the error holds them as `draws`.
        """
        if not isinstance(draws, Iterator):
            return self._tell(draws)
        draws = list(itertools.islice(draws, self.ask()))
        try:
            return self._tell(draws)
        except Exception as error:
            error.__dict__["draws"] = draws
            error.add_note("The draws that were taken from the generator are this error's draws.")
            raise

    def _tell(self, draws: Any) -> None:
        as_dict = getattr(self._rule, "in_dicts", False) or self._statistic is not None
        as_dict |= any(isinstance(x, Mapping) for x in self._tolerances.values())
        run, chains = self._run, self._chains if self._has_chain_axis else None
        values, form = read_draws(draws, run and run.form, as_dict=as_dict, chains=chains)
        if not 0 < (steps := len(values) // self._chains) <= self.ask():
            raise RefusedDraws(
                f"tell got {steps:,} draws, but ask() wants {self.ask():,}. Give at least one and "
                "no more than that."
            )
        with own_settings(), jax.enable_x64(True):
            if run is None:
                run = self._begin(form)
            elif run.form != form:  # Draws that had no names have been given some.
                run = run.as_asked_in(self._begin(form))
            run = run.after(values)
        if self._checkpoint:
            self._checkpoint.save(run.stored)
        self._run = run

    def result(self, *, throw: bool = True) -> Result:
        """The result, once `ask()` is 0. It raises and warns as an eager `estimate` does.

        Before then, `throw=False` gives the estimate so far, with no guarantee. It is not `ok`.
        """
        if self._run is None or (throw and self.ask()):
            so_far = " For the estimate so far, pass throw=False." * (self._run is not None)
            raise RuntimeError(
                f"The rule still wants {self.ask():,} draws: tell() them first.{so_far}"
            )
        result = Result(self._run.record())
        if not self.ask():
            result._report(throw=throw)
        return result

    def _begin(self, form: Form) -> ToldRun:
        job = arguments.read_job(
            self._rule,
            self._statistic,
            form.layout,
            self._tolerances,
            chains=self._chains,
            max_samples=self._budget,
            best_effort=self._best_effort,
        )
        return ToldRun.start(job, form)
