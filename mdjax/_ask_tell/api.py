"""`AskTell`: apply a stopping rule to a simulator that is not written in JAX."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from mdjax._ask_tell.columns import RefusedDraws
from mdjax._ask_tell.reader import Form, read_draws
from mdjax._ask_tell.run import ToldRun, stored_form
from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_switch, require_integer
from mdjax._base.settings import own_settings
from mdjax._calls import arguments
from mdjax._calls.api import read_resume
from mdjax._loop.budget import DEFAULT_MAX_SAMPLES
from mdjax._results import Result, messages
from mdjax._status import Status
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import OwnCheckpoint
from mdjax._store.identity import require_told
from mdjax.rules._batches import MAX_SAMPLES
from mdjax.rules._protocol import Final, Problem, Rule


class AskTell:
    """Applies a stopping rule to draws that you make yourself.

    Call `ask` to learn how many draws the rule wants, make them, and pass them to `tell`. Repeat
    until `ask` returns 0, then call `result`. Printing an `AskTell` shows the estimate so far, and
    about how many more draws are needed.

    Tell each draw only once, and in the order in which the draws were made. All statistics are
    computed in float64, whatever JAX's setting. The arguments that are not listed here are those of
    `estimate`.

    Args:
        chains: for `rules.steady_state()`, the number of chains that you run. If it is given, `ask`
            counts the steps of each chain, and `tell` takes arrays of shape (steps, chains, ...).
        checkpoint: a file to which every `tell` saves the run. A new `AskTell` with the same
            arguments continues from that file, and its `n_samples` says how many draws were told.
            Only one `AskTell` at a time may write to the file.
        batch_size: `ask` rounds its answer up to a multiple of this, so that it can keep this many
            workers busy. It asks for fewer only at the end of the budget or of the population.
        population: the size of a finite set that you draw from without replacement, in a random
            order. It needs `rules.sequential()`. The answer is exact once the whole set is told.
        resume: the result of an earlier `AskTell`, whose draws count towards another tolerance or
            a larger budget.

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
        batch_size: int = 1,
        population: int | None = None,
        resume: Result | None = None,
    ) -> None:
        tolerances = {"eps": eps, "rtol": rtol, "std_tol": std_tol, "delta": delta}
        arguments.check_rule(rule, statistic)
        if rule.traits.final in (Final.REWIND, Final.RESTART):
            raise ValueError(
                f"rules.{rule} redraws a batch from an earlier state, and an outside simulator "
                "cannot be rewound. Use rules.sequential(), planned() or steady_state(); or "
                'give a rule of your own final="fresh".'
            )
        self._chains, self._has_chain_axis = arguments.count_chains(chains, 1), chains is not None
        self._rule, self._best_effort = rule, read_switch(best_effort, "best_effort")
        self._batch_size = require_integer(batch_size, "batch_size", at_least=1)
        if population is not None:
            population = require_integer(population, "population", at_least=1, below=MAX_SAMPLES)
            arguments.check_population(rule, statistic)
        self._population = population
        with jax.enable_x64(True):
            rule, _ = rule.bind(Problem(self._chains, draw=None, population=population))
        if rule.traits.needs:
            raise ValueError(
                f"rules.{rule} reads {rule.traits.needs[0]} from a model, but AskTell has none. "
                "Use rules.planned(), or known_variance() with a bound."
            )
        if chains is not None and not rule.traits.compares_chains:
            raise ValueError(
                f"rules.{rule} does not tell chains apart. Omit the chains argument and tell all "
                "draws as one series, or use rules.steady_state()."
            )
        is_plain = self._best_effort and statistic is None and not rule.traits.compares_chains
        self._budget = arguments.read_budget(rule, max_samples, any_will_do=is_plain)
        self._first_batch = rule.traits.batches.ends[1]
        with jax.enable_x64(True):
            arguments.check_tolerances(rule, tolerances)
        arguments.check_meaning(rule, statistic, "law")
        self._tolerances, self._statistic = copy.deepcopy(tolerances), statistic
        self._run: ToldRun | None = None  # This is None until the first draws show their shape.
        self._checkpoint = None if checkpoint is None else OwnCheckpoint(checkpoint)
        resumed = read_resume(resume)
        saved = self._checkpoint and self._checkpoint.earlier
        # The checkpoint wins, because it is newer than the result that its run was resumed from.
        if earlier := saved or resumed:
            require_told(earlier)
            with own_settings(), jax.enable_x64(True):
                run = self._begin(stored_form(earlier))
                self._run = run.continuing(earlier, same_tolerances=earlier is saved)
            if self._checkpoint and not saved:
                self._checkpoint.save(self._run.stored)

    def __repr__(self) -> str:
        rows = repr(Result(self._run.record())).split("\n")[1:] if self._run else []
        told = "1 draw was" if self.n_samples == 1 else f"{self.n_samples:,} draws were"
        return "\n".join([f"mdjax.AskTell: {told} told{self._outlook()}", *rows])

    def _outlook(self) -> str:
        run, wanted = self._run, self.ask() * self._chains
        if run is None or (wanted and not run.more_needed < 2**62):
            return f", and at least {_more_are_needed(wanted)}"
        if wanted:
            return f", and about {_more_are_needed(messages.roughly(run.more_needed))}"
        verdict = "enough" if run.record().cells.has(Status.OK).all() else "not enough"
        unread = f". The last {len(run.unread):,} were not used" * bool(len(run.unread))
        return f", which is {verdict}{unread}"

    @property
    def n_samples(self) -> int:
        """How many draws have been told, over all chains."""
        return self._run.told if self._run else 0

    def ask(self) -> int:
        """Return how many draws the rule wants next from each chain, or 0 once it has stopped."""
        steps = (self._run.left if self._run else self._first_batch) // self._chains
        return min(steps + -steps % self._batch_size, self._room // self._chains)

    @property
    def _room(self) -> int:
        return max(min(self._budget, self._population or self._budget) - self.n_samples, 0)

    def tell(self, draws: Any) -> None:
        """Hand over any number of draws, such as a table of earlier results.

        `draws` is an array with one row for each draw, a dict of such arrays, a data frame or a
        list of dicts. Keys and columns are matched by name. If `draws` is a generator, at most
        `ask()` items are taken from it.

        `rules.sequential()` uses all the draws that it is told. Any other rule stops where it would
        have stopped had you told only what it asked for, and the surplus is kept for `resume`.

        A call that is refused, for instance because a value is missing, changes nothing. If the
        draws came from a generator, the error's `draws` attribute holds those that were taken.
        """
        if not isinstance(draws, Iterator):
            return self._tell(draws)
        draws = list(itertools.islice(draws, self.ask()))
        try:
            return self._tell(draws)
        except Exception as error:
            error.__dict__["draws"] = draws
            error.add_note("This error's draws attribute holds the draws taken from the generator.")
            raise

    def _tell(self, draws: Any) -> None:
        as_dict = getattr(self._rule, "in_dicts", False) or self._statistic is not None
        as_dict |= any(isinstance(x, Mapping) for x in self._tolerances.values())
        run, chains = self._run, self._chains if self._has_chain_axis else None
        values, form = read_draws(draws, run and run.form, as_dict=as_dict, chains=chains)
        self._check_count(len(values))
        with own_settings(), jax.enable_x64(True):
            if run is None:
                run = self._begin(form)
            elif run.form != form:  # Earlier draws had no column names, and these have some.
                run = run.as_asked_in(self._begin(form))
            run = run.after(values)
        if self._checkpoint:
            self._checkpoint.save(run.stored)
        self._run = run

    def _check_count(self, count: int) -> None:
        if not count:
            raise RefusedDraws("tell got no draws. Give at least one.")
        total = f"tell got {count:,} draws, which would make {self.n_samples + count:,} in all"
        if self.n_samples + count > (self._population or np.inf):
            raise RefusedDraws(
                f"{total}, of a population of {self._population:,}. Tell each member only once."
            )
        if count > self._room:
            raise RefusedDraws(
                f"{total}, past max_samples={self._budget:,}. Tell at most {self._room:,}, or "
                "pass the result as resume= to a new AskTell with a larger budget."
            )

    def result(self, *, throw: bool = True) -> Result:
        """Return the result, once `ask()` is 0. This raises and warns as `estimate` does.

        Before then, `throw=False` returns the estimate so far, which has no guarantee and is not
        `ok`.
        """
        if self._run is None or (throw and self.ask()):
            so_far = " For the estimate so far, pass throw=False." * (self._run is not None)
            raise RuntimeError(
                f"The rule still wants {self.ask():,} draws: tell() them first.{so_far}"
            )
        result = Result(self._run.record(), self._run.stored().resumables)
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
            population=self._population,
            is_told=True,
        )
        return ToldRun.start(job, form)


def _more_are_needed(count: int) -> str:
    return "1 more is needed" if count == 1 else f"{count:,} more are needed"
