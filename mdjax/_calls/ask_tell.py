"""The rules, for simulators that are not written in JAX."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.layout import Layout
from mdjax._base.moments import Averages, Moments
from mdjax._base.trees import float_dtype, lenient_promotion, repeat, take
from mdjax._calls import arguments
from mdjax._engine.ledger import Cells, Goal, Ledger, plan, record
from mdjax._results import Result
from mdjax._store.record import Record, Settings, history_length
from mdjax.rules._protocol import Final, Rule


class AskTell:
    """Drives a rule with draws that you make yourself.

        run = mdjax.AskTell(mdjax.rules.planned(), eps=0.01)
        while n := run.ask():
            run.tell(simulate(n))
        result = run.result()

    Every draw must be new, and told in the order it was made. The arguments are those of
    `estimate`.
    """

    def __init__(
        self,
        rule: Rule,
        *,
        eps: Any = None,
        delta: Any = 0.05,
        rtol: Any = None,
        max_samples: int = arguments.DEFAULT_MAX_SAMPLES,
    ) -> None:
        arguments.check_rule(rule)
        if rule.final is Final.REWIND:
            raise ValueError(
                f"rules.{rule} redraws a batch from an earlier state, and an outside simulator "
                "cannot be rewound. Use rules.planned(), pooled(), higher_moments() or bounded()."
            )
        self._rule, self._tolerances = rule, (eps, rtol, delta)
        self._budget = arguments.read_budget(rule, max_samples)
        arguments.check_values(eps, rtol, delta)
        self._wanted = rule.batches.ends[1]
        self._record: Record | None = None
        self._ledger: Ledger | None = None
        self._last_draw: np.ndarray | None = None

    def ask(self) -> int:
        """How many draws the rule wants next; 0 once it has ended."""
        return self._wanted

    def tell(self, draws: Any) -> None:
        """Hand over up to `ask()` draws: an array with one row a draw, or a dict of such arrays."""
        values, layout = _flatten(draws)
        if not 0 < len(values) <= self._wanted:
            raise ValueError(
                f"tell got {len(values):,} draws, but ask() wants {self._wanted:,}. Give at "
                "least one and no more than that; none of these was used."
            )
        if self._record is None or self._ledger is None:
            self._record, self._ledger = self._begin(layout)
        old, ledger = self._record, self._ledger
        if layout != old.settings.draw:
            raise ValueError(
                f"Each draw must keep the shape {old.settings.draw.shapes}; got {layout.shapes}. "
                "None of these was used."
            )

        previous = self._last_draw if ledger.position.to_numpy() > 0 else None
        centre = ledger.batch.moments.mean if self._rule.needs_absolute_moment else None
        moments = _moments_of(values, previous, centre)
        cells = take(old.cells, 0)
        goal, size = old.grid.goal(self._budget), Count.of(len(values))
        ledger, cells, left = jax.device_get(
            _absorb(self._rule, goal, ledger, cells, moments, size)
        )
        self._ledger, self._last_draw, self._wanted = ledger, values[-1], int(left.to_numpy())
        self._record = Record(old.settings, None, old.grid, repeat(cells, 1), ledger.history, [])

    def result(self, *, throw: bool = True) -> Result:
        """The result, once `ask()` is 0. It raises and warns as an eager `estimate` does."""
        if self._wanted or self._record is None:
            raise RuntimeError(f"The rule still wants {self._wanted:,} draws: tell() them first.")
        result = Result(self._record)
        result._report(throw=throw)
        return result

    def _begin(self, layout: Layout) -> tuple[Record, Ledger]:
        rule, history = self._rule, history_length(self._rule, self._budget, layout.size)
        grid = arguments.read_grid(layout, *self._tolerances, lists=False)
        rule.check(components=layout.size, relative=grid.rtol is not None)
        settings = Settings.of(
            rule,
            history,
            n_seeds=None,
            chains=1,
            max_samples=self._budget,
            key_type=None,
            draw=layout,
            state=None,
            variances=(),
        )
        ledger, cells = Ledger.start(rule, 1, layout.size, history), Cells.start(1, layout.size)
        return Record(settings, None, grid, repeat(cells, 1), ledger.history, []), ledger


@functools.partial(jax.jit, static_argnums=0)
@lenient_promotion()
def _absorb(
    rule: Rule, goal: Goal, ledger: Ledger, cells: Cells, moments: Moments, size: Count
) -> tuple[Ledger, Cells, Count]:
    target, no_theory = goal.target, ledger.batch.theoretical_variance
    return plan(rule, goal, *record(rule, target, ledger, cells, moments, size, no_theory))


def _flatten(draws: Any) -> tuple[np.ndarray, Layout]:
    """Draws as (n, components) in float64. Lists and tuples are read as arrays."""
    leaves, structure = jax.tree.flatten(draws, is_leaf=lambda x: type(x) in (list, tuple))
    try:
        arrays = [np.asarray(leaf) for leaf in leaves]
        if any(array.dtype.kind in "cOSU" for array in arrays):
            raise TypeError("not real numbers")
        columns = [a.reshape(len(a), np.prod(a.shape[1:], dtype=int)) for a in arrays]
        values = np.concatenate(columns, axis=1, dtype=np.float64, casting="unsafe")
    except (TypeError, ValueError) as error:
        raise ValueError(
            "draws must be an array of real numbers with one row a draw, or a dict of such "
            "arrays of one length. For a single draw, pass [draw]."
        ) from error
    return values, Layout(structure, tuple(array.shape[1:] for array in arrays))


@np.errstate(all="ignore")  # A non-finite draw becomes a status.
def _moments_of(values: np.ndarray, previous: Any, centre: Any) -> Moments:
    chain = values if previous is None else np.concatenate([previous[None], values])
    spanned = chain if centre is None else np.concatenate([centre[None], chain])
    low, high = (x.astype(float_dtype()) for x in (spanned.min(0), spanned.max(0)))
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
    rounding = Averages(*[0.0] * len(averages))._replace(mean=mean - mean.astype(float_dtype()))
    return Moments.of(averages, rounding, low, high)
