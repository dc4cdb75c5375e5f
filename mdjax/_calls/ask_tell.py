"""The rules, for simulators that are not written in JAX."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_switch
from mdjax._base.diagnostics import Flag
from mdjax._base.layout import Layout
from mdjax._base.settings import own_settings
from mdjax._base.trees import take
from mdjax._calls import arguments, tables, told
from mdjax._calls.pairing import check_meaning
from mdjax._calls.repeats import Repeats
from mdjax._loop.budget import DEFAULT_MAX_SAMPLES
from mdjax._loop.loop import Tile
from mdjax._results import Result
from mdjax._run.job import Task
from mdjax._store.record import Record
from mdjax.rules._protocol import Final, Rule
from mdjax.statistics._subject import check_statistic, read_subject


class AskTell:
    """Drives a rule with draws that you make yourself.

    Every draw must be new, and told in the order it was made. The statistics are float64,
    whatever JAX's setting. The arguments are those of `estimate`, but for one.

    Args:
        chains: for `rules.steady_state()`, the number of outside chains. If it is given, `ask`
            counts the steps of each, and `tell` takes arrays of shape (steps, chains, ...).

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
    ) -> None:
        arguments.check_rule(rule)
        if rule.final in (Final.REWIND, Final.RESTART):
            raise ValueError(
                f"rules.{rule} redraws a batch from an earlier state, and an outside simulator "
                "cannot be rewound. Use rules.planned(), steady_state() or bounded()."
            )
        if rule.needs:
            raise ValueError(
                f"rules.{rule} reads {rule.needs} from a model, and here there is none. Give it a "
                "bound."
            )
        if chains is not None and not rule.by_chain:
            raise ValueError(
                f"rules.{rule} does not tell chains apart. Leave chains out and tell all draws as "
                "one series, or use rules.steady_state()."
            )
        self._chains, self._has_chain_axis = arguments.count_chains(chains, 1), chains is not None
        rule = rule.with_chains(self._chains)
        self._rule, self._best_effort = rule, read_switch(best_effort, "best_effort")
        self._budget = arguments.read_budget(rule, max_samples)
        tolerances = arguments.Tolerances(eps=eps, rtol=rtol, std_tol=std_tol, delta=delta)
        with jax.enable_x64(True):
            arguments.check_tolerances(rule, tolerances)
        check_statistic(statistic, tolerances)
        check_meaning(rule, statistic, "law")
        self._tolerances, self._statistic = copy.deepcopy(tolerances), statistic
        self._wanted = rule.batches.ends[1] // self._chains
        self._run: tuple[Task, Tile, Repeats] | None = None  # once a draw has shown its shape

    def ask(self) -> int:
        """How many draws the rule wants next, of each chain; 0 once it has ended."""
        return self._wanted

    def tell(self, draws: Any) -> None:
        """Hand over up to `ask()` draws.

        They are an array with one row a draw, a dict of such arrays, a data frame or a list of
        dicts. A call that is refused changes nothing.
        """
        layout = self._run and self._run[0].settings.draw
        by_name = getattr(self._rule, "in_dicts", False) or self._statistic is not None
        by_name |= any(isinstance(x, Mapping) for x in self._tolerances)
        values, given = tables.flatten(
            draws, by_name=by_name, columns=layout.names if layout else None
        )
        steps = len(values)
        if self._has_chain_axis:
            values, given = tables.interleave(values, given, self._chains)
        if not 0 < steps <= self._wanted:
            raise ValueError(
                f"tell got {steps:,} draws, but ask() wants {self._wanted:,}. Give at "
                "least one and no more than that; none of these was used."
            )
        if layout and not layout.accepts(given):
            raise ValueError(
                f"Each draw must keep the shape {layout}; got {given}. None of these was used."
            )
        with own_settings(), jax.enable_x64(True):
            task, tile, repeats = self._run or self._begin(given)
            tile = told.read(task, tile, values)
        repeats.add(tables.moves(values, self._chains) if self._rule.by_chain else values)
        self._run, self._wanted = (task, tile, repeats), _left(task.rule, tile) // self._chains

    def result(self, *, throw: bool = True) -> Result:
        """The result, once `ask()` is 0. It raises and warns as an eager `estimate` does."""
        if self._wanted or self._run is None:
            raise RuntimeError(f"The rule still wants {self._wanted:,} draws: tell() them first.")
        result = Result(_record(*self._run))
        result._report(throw=throw)
        return result

    def _begin(self, draw: Layout) -> tuple[Task, Tile, Repeats]:
        subject = read_subject(self._statistic, self._rule.for_draw(draw), draw)
        task = Task.of(
            subject,
            draw,
            arguments.read_grid(subject.value or draw, self._tolerances, lists=False),
            n_seeds=None,
            chains=self._chains,
            max_samples=self._budget,
            best_effort=self._best_effort,
            key_type=None,
            state=None,
            variances=(),
        )
        return task, told.first_tile(task), Repeats(draw.size)


def _left(rule: Rule, tile: Tile) -> int:
    """Draws to the end of the batch that is under way."""
    ledger, cells = take(tile.path.ledger, 0), tile.cells
    if not cells.open.any():
        return 0
    length = cells.n_final if ledger.finishing else rule.batches.size(int(ledger.batch.t) + 1)
    return (length.to_numpy() - ledger.position.to_numpy()).item()


def _record(task: Task, tile: Tile, repeats: Repeats) -> Record:
    cells, ledger = tile.cells, take(tile.path.ledger, 0)
    if cells.answered.all():
        flags = repeats.found() * np.int32(1 << Flag.REPEATED | 1 << Flag.AUTOCORRELATED)
        flags = np.pad(flags, (0, task.settings.components - len(flags)))
        cells = cells._replace(flags=cells.flags | flags.astype(np.int32))
    return Record(task.settings, None, task.grid, cells, ledger.history, ledger.trail, state=[])
