"""Check and normalise the arguments of `estimate`, `sweep` and `AskTell`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import require_integer
from mdjax._base.layout import Layout
from mdjax._base.trees import array_module, byte_size, float_dtype, is_traced
from mdjax._compiler.tracing.models import TracedModel
from mdjax._loop import kept
from mdjax._loop.cells import Cells
from mdjax._loop.grid import SMALLEST_DELTA, TOLERANCES, Grid
from mdjax.rules._batches import MAX_SAMPLES
from mdjax.rules._protocol import Final, Rule

_LARGEST_STATES = 2**30  # bytes; a run holds several copies
_LARGEST_RESULT = 2**32
_MOST_KEPT = 2**26  # numbers in the table of `keep_draws`, which each turn copies
_SCALAR = Layout(jax.tree.structure(0), ((),))


class Tolerances(NamedTuple):
    """As the caller gave them."""

    eps: PyTree
    rtol: PyTree
    std_tol: PyTree
    delta: PyTree


def read_grid(layout: Layout, tolerances: Tolerances, *, lists: bool) -> Grid:
    """With `lists`, each argument may list several values."""

    def rows(value: Any, name: str, layout: Layout) -> Any:
        listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        listed &= isinstance(value, tuple) or not layout.has_the_names_of(value)
        if listed and not lists and layout == _SCALAR:
            raise ValueError(f"{name} must be one number; got {value!r}. For a grid, use sweep.")
        entries = [layout.spread(x, name) for x in (value if listed and lists else [value])]
        if not entries:
            raise ValueError(f"{name} is empty; give at least one value.")
        return array_module(entries).stack(entries)

    given = {n: rows(x, n, layout) for n in TOLERANCES if (x := getattr(tolerances, n)) is not None}
    if len({len(x) for x in given.values()} - {1}) > 1:
        lengths = " and ".join(f"{name} lists {len(x)} values" for name, x in given.items())
        raise ValueError(
            f"{lengths}. They share one axis of the grid: give as many of each, or a single value."
        )
    given = dict(zip(given, array_module(given).broadcast_arrays(*given.values()), strict=True))
    return Grid(
        **dict.fromkeys(TOLERANCES) | given, delta=rows(tolerances.delta, "delta", _SCALAR)[:, 0]
    )


def check_tolerances(rule: Rule, tolerances: Tolerances) -> None:
    """Check every number that is not traced, whatever holds it."""
    eps, rtol, std_tol, delta = tolerances
    if eps is None and rtol is None and std_tol is None:
        raise TypeError(
            "Give a tolerance: eps (absolute), rtol (relative to the mean) or std_tol (relative to "
            "the draws' standard deviation)."
        )
    if rtol is not None and "rtol" not in rule.traits.takes:
        raise ValueError(
            f"rules.{rule} takes no rtol: it keeps no bound on the mean to scale a tolerance by, "
            "and its inflation is in absolute units. Use eps, or rules.planned()."
        )
    if std_tol is not None and "std_tol" not in rule.traits.takes:
        others = ", or rules.steady_state() or planned()" * (rule.traits.final is not Final.RESTART)
        raise ValueError(f"rules.{rule} takes no std_tol. Use eps{others}.")
    limits = np.finfo(float_dtype())
    ranges = {
        "eps": (eps, limits.tiny, limits.max, "a positive, finite absolute tolerance"),
        "rtol": (rtol, limits.eps, 1, "a fraction between 0 and 1 (0.01 for 1%)"),
        "std_tol": (std_tol, limits.eps, limits.max, "a positive number of standard deviations"),
        "delta": (delta, SMALLEST_DELTA, 1, "between 0 and 1 (0.05 for 95% confidence)"),
    }
    for name, (given, low, high, meaning) in ranges.items():
        for leaf in jax.tree.leaves(given):
            if is_traced(leaf):
                continue
            if np.asarray(leaf).dtype.kind in "bcOSU":
                raise TypeError(f"{name} must be {meaning}; got {leaf!r}.")
            values = np.ravel(np.asarray(leaf, float))
            for value in values[~((values >= low) & (values < high))]:
                if not 0 < value < low:
                    raise ValueError(f"{name} must be {meaning}; got {value:g}.")
                remedy = "" if name == "delta" else ", or enable jax_enable_x64"
                raise ValueError(f"{name}={value:g} is too small. Use {low:.2g} or more{remedy}.")


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        raise TypeError(
            f"rule must be a rule such as mdjax.rules.planned(), with the brackets; got {rule!r}."
        )


def count_chains(chains: Any, default: int) -> int:
    return default if chains is None else require_integer(chains, "chains", at_least=1, below=2**24)


def read_draw(models: list[TracedModel]) -> Layout:
    first, *_ = layouts = [model.code.draw for model in models]
    if other := next((layout for layout in layouts if layout != first), None):
        raise ValueError(
            f"Every point of params must give draws of one shape; got {first} and {other}. Make "
            "a sweep for each."
        )
    if len({model.code.hidden for model in models}) > 1:
        raise ValueError(
            "For a quantile or a shortfall, either every point of params or none must use "
            "models.importance_sampling. Make a sweep for each."
        )
    return first


def read_chains(chains: Any, models: list[TracedModel], rule: Rule) -> int:
    chains = count_chains(chains, rule.traits.default_chains)
    for model in models:
        _check_states(model, chains)
    # Without a state, they would make the same draws.
    return chains if any(model.init for model in models) else 1


def _check_states(model: TracedModel, chains: int) -> None:
    init = model.init
    if chains > 1 and chains * byte_size(init) > _LARGEST_STATES:
        raise ValueError(
            f"The states of {chains:,} chains would take {chains * byte_size(init) / 2**30:,.1f} "
            f"GiB, over the limit of {_LARGEST_STATES // 2**30} GiB. Use fewer chains, or close "
            "over the data that the step only reads, which all chains then share."
        )


def check_room(*, seeds: int, cells: int, components: int) -> None:
    size = seeds * cells * byte_size(Cells.start(1, components))
    if size > _LARGEST_RESULT:
        raise ValueError(
            f"The result of {seeds:,} seeds by {cells:,} cells would take {size / 2**30:,.1f} GiB, "
            f"over the limit of {_LARGEST_RESULT // 2**30} GiB. Lower n_seeds, or split the grid "
            "between several sweeps."
        )


def read_budget(rule: Rule, max_samples: Any) -> int:
    budget = require_integer(max_samples, "max_samples", at_least=1, below=2.0 * MAX_SAMPLES)
    least = rule.traits.batches.ends[1] * (1 if rule.traits.final is Final.NONE else 2)
    if budget < least:
        raise ValueError(
            f"max_samples={budget:,} is too small for even one batch of rules.{rule}, which "
            f"takes {least:,} draws. Raise max_samples."
        )
    return budget


def read_keep_draws(wanted: Any, chains: int, draw: Layout, max_samples: int) -> int | None:
    if wanted is None:
        return None
    wanted = min(require_integer(wanted, "keep_draws", at_least=1), max(max_samples, chains))
    if wanted < chains:
        raise ValueError(
            f"keep_draws={wanted:,} counts the draws of all {chains:,} chains. Raise it to at "
            "least one for each, or use fewer chains."
        )
    slots = kept.slots_for(wanted, chains)
    if slots > kept.MOST_SLOTS or slots * chains * draw.size > _MOST_KEPT:
        most = min(kept.MOST_SLOTS * chains, _MOST_KEPT // draw.size) // 3 - 2 * chains
        raise ValueError(
            f"keep_draws={wanted:,} would take too much memory, for draws of {draw.size:,} "
            f"components. Use {max(most, chains):,} or fewer, or draw fewer components."
        )
    if max_samples // chains > slots * kept.LONGEST_STRIDE // 2:
        least = max_samples // kept.LONGEST_STRIDE + chains
        raise ValueError(
            f"keep_draws={wanted:,} is too few to thin max_samples={max_samples:,} to. Use "
            f"{least:,} or more."
        )
    return wanted
