"""The rules, for simulators that are not written in JAX."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_switch
from mdjax._base.count import Count
from mdjax._base.diagnostics import Flag
from mdjax._base.layout import Layout
from mdjax._base.moments import Averages, Moments
from mdjax._base.trees import lenient_promotion, repeat, take
from mdjax._calls import arguments, told
from mdjax._calls.pairing import check_meaning
from mdjax._calls.repeats import Repeats
from mdjax._calls.settings import own_settings
from mdjax._calls.statistic import check_statistic, read_subject
from mdjax._engine.blocks import Blocks, Passes, Place, block_shape, span_length, weigh
from mdjax._engine.budget import DEFAULT_MAX_SAMPLES
from mdjax._engine.cells import Cells
from mdjax._engine.grid import Criteria
from mdjax._engine.ledger import Details, Ledger, Stretch, plan, record
from mdjax._results import Result
from mdjax._store.record import Record, Settings, history_length
from mdjax.rules._protocol import Final, Rule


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
        self._run: _Run | None = None

    def ask(self) -> int:
        """How many draws the rule wants next, of each chain; 0 once it has ended."""
        return self._wanted

    def tell(self, draws: Any) -> None:
        """Hand over up to `ask()` draws.

        They are an array with one row a draw, a dict of such arrays, a data frame or a list of
        dicts. A call that is refused changes nothing.
        """
        layout = self._run and self._run.record.settings.draw
        by_name = self._rule.by_name or any(isinstance(x, Mapping) for x in self._tolerances)
        by_name |= self._statistic is not None
        values, given = told.flatten(
            draws, by_name=by_name, columns=layout.names if layout else None
        )
        steps = len(values)
        if self._has_chain_axis:
            values, given = told.interleave(values, given, self._chains)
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
            self._run = self._run or self._begin(given)
            self._wanted = self._run.absorb(values) // self._chains

    def result(self, *, throw: bool = True) -> Result:
        """The result, once `ask()` is 0. It raises and warns as an eager `estimate` does."""
        if self._wanted or self._run is None:
            raise RuntimeError(f"The rule still wants {self._wanted:,} draws: tell() them first.")
        result = Result(self._run.record)
        result._report(throw=throw)
        return result

    def _begin(self, layout: Layout) -> _Run:
        rule = self._rule.for_draw(layout, relative=self._tolerances.rtol is not None)
        subject = read_subject(self._statistic, rule, layout)
        rule, components = subject.rule, layout.size + subject.size
        history = history_length(rule, self._budget, components)
        grid = arguments.read_grid(subject.value or layout, self._tolerances, lists=False)
        settings = Settings.of(
            rule,
            history,
            n_seeds=None,
            chains=self._chains,
            max_samples=self._budget,
            best_effort=self._best_effort,
            key_type=None,
            draw=layout,
            statistic=subject.name,
            value=subject.value,
            state=None,
            variances=(),
        )
        ledger = Ledger.start(rule, 1, components, history=history, chains=self._chains, trail=True)
        cells = repeat(Cells.start(1, components, mixing=rule.reports_mixing), 1)
        criteria = grid.criteria(
            self._budget,
            chains=self._chains,
            best_effort=self._best_effort,
            raw=layout.size if subject.value else 0,
            numbers=subject.numbers,
        )
        blank = Record(
            settings, key=None, grid=grid, cells=cells, history=ledger.history, trail=None, state=[]
        )
        return _Run(rule, criteria, ledger, blank)


class _Run:
    """What `AskTell` keeps once it knows the shape of a draw."""

    def __init__(self, rule: Rule, criteria: Criteria, ledger: Ledger, record: Record) -> None:
        self._rule, self._criteria, self._ledger, self.record = rule, criteria, ledger, record
        components = record.settings.draw.size
        self._passes = repeat(Passes.empty(block_shape(1, components)), 1)
        self._repeats, self._last_draw = Repeats(components), None
        self._lens = jax.device_get(_lens_of(rule, ledger.memory)) if rule.view else None

    def absorb(self, values: np.ndarray) -> int:
        """Returns how many more are wanted."""
        ledger = self._ledger
        drawn = self._rule.batches.ends[ledger.batch.t] + int(ledger.position.to_numpy())
        if ledger.finishing and drawn < len(values):  # At most double the draws, to leave a trail.
            return self._absorb(values[:drawn]) and self.absorb(values[drawn:])
        return self._absorb(values)

    def _absorb(self, values: np.ndarray) -> int:
        old, (seen, counts) = self.record, self._viewed(values)
        drawn = self._stretch(seen, counts), repeat(self._blocks(values), 1)
        ledger, self._passes, cells, left = jax.device_get(
            _absorb(
                self._rule, self._criteria, self._ledger, self._passes, take(old.cells, 0), *drawn
            )
        )
        self._ledger, self._last_draw = ledger, seen[-1].copy()
        if self._rule.view:
            self._lens = jax.device_get(_lens_of(self._rule, ledger.memory))
        self._repeats.add(
            told.moves(values, old.settings.chains) if self._rule.by_chain else values
        )
        if cells.answered.all():
            repeated = self._repeats.found() * (1 << Flag.REPEATED | 1 << Flag.AUTOCORRELATED)
            repeated = np.pad(repeated, (0, seen.shape[1] - len(repeated)))
            cells = cells._replace(flags=cells.flags | repeated.astype(np.int32))
        self.record = dataclasses.replace(
            old, cells=repeat(cells, 1), history=ledger.history, trail=ledger.trail
        )
        return int(left.to_numpy())

    @np.errstate(all="ignore")  # A non-finite draw becomes a status.
    def _viewed(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """With a statistic's components, and the counts in its bins."""
        if (view := self._rule.view) is None:
            return values, None
        lens, counts = jax.tree.map(lambda x: x[..., None], self._lens), None
        if view.bins:
            bins = view.locate(lens, values.T)
            counts = np.array([np.bincount(row, minlength=view.bins) for row in bins], float)
        return np.column_stack([values, view.derive(lens, values.T).T]), counts

    @np.errstate(all="ignore")
    def _stretch(self, values: np.ndarray, counts: Any) -> Stretch:
        ledger, finite = self._ledger, np.isfinite(values)
        size = len(values) if finite.all() else int(np.argmin(finite.all(1))) + 1
        failure = ~finite[size - 1] * np.int32(1 << Flag.AT_FAULT | 1 << Flag.LOCATED)
        position = int(ledger.position.to_numpy())
        centre = ledger.batch.moments.mean if self._rule.needs_absolute_moment else None
        moments = _moments_of(values, self._last_draw if position else None, centre)
        chain_sums = None
        if ledger.details.chain_sums is not None:
            chain_sums = (
                (values - moments.mean).reshape(-1, *ledger.details.chain_sums.shape).sum(0)
            )
        theory = ledger.batch.theoretical_variance
        return Stretch(Count.of(size), moments, theory, failure, Details(chain_sums, counts))

    @np.errstate(all="ignore")
    def _blocks(self, values: np.ndarray) -> tuple[Blocks, Place]:
        ledger, table = self._ledger, np.zeros_like(self._passes.main.table[0])
        before = ledger.position.to_numpy() + 0.0
        before += 0 if ledger.finishing else self._rule.batches.ends[ledger.batch.t]
        spans = (before + np.arange(len(values))) // span_length(
            before + len(values), table.shape[-1]
        )
        numbers, starts = np.unique(spans.astype(int), return_index=True)
        shift, unit = values.mean(0), np.ptp(values, axis=0)
        unit = np.where(unit > 0, unit, 1)
        y = (values - shift) / unit
        table[:, 0, numbers] = np.add.reduceat(np.column_stack([np.ones(len(y)), y]), starts).T
        blocks = Blocks(table, np.stack([shift, unit, (y**2).sum(0)]))
        return blocks, Place(np.asarray(ledger.finishing), np.asarray(before))


@functools.partial(jax.jit, static_argnums=0)
@lenient_promotion()
def _absorb(
    rule: Rule,
    criteria: Criteria,
    ledger: Ledger,
    passes: Passes,
    cells: Cells,
    stretch: Stretch,
    blocks: tuple[Blocks, Place],
) -> tuple[Ledger, Passes, Cells, Count]:
    ledger, after, left = plan(rule, criteria, *record(rule, criteria, ledger, cells, stretch))
    if rule.by_chain:
        return ledger, passes, after, left
    passes, flags = weigh(passes, *blocks, True, cells.status[None], repeat(after, 1))
    return ledger, passes, after._replace(flags=flags[0]), left


@functools.partial(jax.jit, static_argnums=0)
@lenient_promotion()
def _lens_of(rule: Rule, memory: PyTree) -> Any:
    return rule.lens(memory)


def _moments_of(values: np.ndarray, previous: Any, centre: Any) -> Moments:
    chain = values if previous is None else np.concatenate([previous[None], values])
    spanned = chain if centre is None else np.concatenate([centre[None], chain])
    low, high = spanned.min(0), spanned.max(0)
    unit = np.where(high > low, high - low, np.inf)
    mean = values[0] + (values - values[0]).mean(0)
    y = (values - mean) / unit
    averages = Averages(
        n=len(values),
        mean=mean,
        second=(y**2).mean(0),
        third=(y**3).mean(0),
        fourth=(y**4).mean(0),
        jump=((np.diff(chain, axis=0) / unit) ** 2).sum(0) / len(values),
        absolute=0.0 if centre is None else (np.abs((values - centre) / unit) ** 3).mean(0),
        conditional=0.0,
    )
    return Moments.of(averages, Averages(*[0.0] * len(averages)), low, high)
