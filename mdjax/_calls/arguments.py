"""Check the arguments of `estimate`, `sweep` and `AskTell`, each alone and then together.

Each refusal names a remedy, and `tests/calls/test_combinations.py` checks that it works.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_switch, require_integer
from mdjax._base.layout import Layout
from mdjax._base.trees import array_module, byte_size, float_dtype, is_traced
from mdjax._compiler.tracing.models import TracedModel
from mdjax._diagnostics.reweighting import is_seen_to_reweight
from mdjax._loop import kept
from mdjax._loop.state import Cells
from mdjax._model import Meaning, PopulationModel, TailModel
from mdjax._results.messages import by_component, unlike_the_statistic
from mdjax._run.job import Job
from mdjax._run.machine import this_machine
from mdjax._store.record import (
    SMALLEST_DELTA,
    TOLERANCES,
    Grid,
    Settings,
    count_first_batches,
    history_length,
)
from mdjax.rules._batches import MAX_SAMPLES
from mdjax.rules._protocol import Final, Problem, Rule, Traits
from mdjax.statistics._around import bind_around, check_statistic
from mdjax.statistics._tails import Tail

_LARGEST_STATES = 2**30  # Bytes for the states of all chains, of which a run holds several copies.
_LARGEST_RESULT = 2**32  # Bytes for the result of a sweep.
_MOST_KEPT = 2**26  # Numbers in the table of `keep_draws`, which the loop copies on every pass.
_SCALAR = Layout(jax.tree.structure(0), ((),))
_PLAIN = "Use rules.planned() on plain draws of that quantity, from mdjax.iid(sample)."
_IF_LAW = 'If adapt does not change the distribution of the draws, give the model draws="law".'


def read_job(
    rule: Rule,
    statistic: Any,
    draw: Layout,
    tolerances: dict[str, PyTree],
    points: int = 1,
    *,
    chains: int,
    max_samples: int,
    best_effort: bool,
    n_seeds: int | None = None,
    hidden: int = 0,
    keep_draws: int | None = None,
    population: int | None = None,
    is_told: bool = False,
) -> Job:
    """Bind the rule to draws of this shape, check what depends on the shape, and return the job."""
    problem = Problem(
        chains, draw, population=population, has_std_tol=tolerances["std_tol"] is not None
    )
    if statistic is None:
        rule, code = rule.bind(problem)
    else:
        rule, code = bind_around(rule, statistic, draw, problem, hidden)
    traits, components = rule.traits, draw.size + hidden + rule.traits.extra.size
    grid = _read_grid(draw, traits, tolerances, lists=n_seeds is not None)
    _check_room(seeds=points * (n_seeds or 1), cells=math.prod(grid.shape), components=components)
    budget = read_budget(rule, max_samples, any_will_do=is_told)
    rows = count_first_batches(rule) if n_seeds else history_length(rule, budget, components)
    settings = Settings(
        n_seeds=n_seeds,
        chains=chains,
        rule=repr(rule),
        regenerates=traits.final is not Final.NONE,
        max_samples=budget,
        best_effort=read_switch(best_effort, "best_effort"),
        draw=draw,
        statistic=traits.answer_name,
        value=traits.answer,
        batch_ends=traits.batches.ends[: rows + 1],
        versions=this_machine().versions,
        hidden=hidden,
        keep_draws=_read_keep_draws(keep_draws, chains, draw, budget),
    )
    return Job.of(rule, code, settings, grid, history=rows)


def _read_grid(draw: Layout, traits: Traits, tolerances: dict[str, PyTree], *, lists: bool) -> Grid:
    """Return the grid of tolerances and deltas. With `lists`, each may list several values."""

    answer, of_statistic = traits.answer or draw, traits.answer is not None

    def spread(value: Any, name: str) -> Any:
        try:
            return by_component(value, name, answer, of_statistic=of_statistic)
        except ValueError:
            if not (traits.answer_parts and draw.has_the_names_of(value)):
                raise
        # A tolerance for each part of the draw applies to all the statistics of that part.
        try:
            like_a_draw = draw.unflatten(draw.spread(value, name))
            parts = [part.spread(like_a_draw, name) for part in traits.answer_parts]
        except ValueError as error:
            raise unlike_the_statistic(value, name, answer) from error.__cause__
        return array_module(parts).concatenate(parts)

    def read_delta(value: Any, name: str) -> Any:
        try:
            return _SCALAR.spread(value, name)
        except ValueError as error:
            message = f"delta must be a number, which all components share; got {value!r}."
            raise ValueError(message) from error.__cause__

    def rows(value: Any, name: str) -> Any:
        layout, read = (_SCALAR, read_delta) if name == "delta" else (answer, spread)
        listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        listed &= isinstance(value, tuple) or not layout.has_the_names_of(value)
        if listed and not lists and layout == _SCALAR:
            why = ", as the statistic's value is" * (of_statistic and name != "delta")
            raise ValueError(
                f"{name} must be one number{why}; got {value!r}. To try several values, use sweep."
            )
        entries = [read(x, name) for x in (value if listed and lists else [value])]
        if not entries:
            raise ValueError(f"{name} is empty; give at least one value.")
        return array_module(entries).stack(entries)

    given = {n: rows(x, n) for n in TOLERANCES if (x := tolerances[n]) is not None}
    if len({len(x) for x in given.values()} - {1}) > 1:
        lengths = " and ".join(f"{name} lists {len(x)} values" for name, x in given.items())
        raise ValueError(
            f"{lengths}. They share one axis of the grid: give as many of each, or a single value."
        )
    given = dict(zip(given, array_module(given).broadcast_arrays(*given.values()), strict=True))
    return Grid(rows(tolerances["delta"], "delta")[:, 0], **given)


def check_tolerances(rule: Rule, tolerances: dict[str, PyTree]) -> None:
    eps, rtol, std_tol = (tolerances[name] for name in TOLERANCES)
    if eps is None and rtol is None and std_tol is None:
        raise TypeError(
            "Give a tolerance: eps (absolute), rtol (relative to the mean) or std_tol (relative to "
            "the draws' standard deviation)."
        )
    if rtol is not None and "rtol" not in rule.traits.takes:
        raise ValueError(
            f"rules.{rule} takes no rtol, since it works only with absolute errors. "
            "Use eps, or rules.planned()."
        )
    if std_tol is not None and "std_tol" not in rule.traits.takes:
        others = ", or rules.steady_state() or planned()" * (rule.traits.final is not Final.RESTART)
        raise ValueError(f"rules.{rule} takes no std_tol. Use eps{others}.")
    check_tolerance_values(tolerances)


def check_tolerance_values(tolerances: dict[str, PyTree]) -> None:
    """Check the range of every tolerance and delta that is not traced, in any array or pytree."""
    eps, rtol, std_tol, delta = (tolerances[name] for name in (*TOLERANCES, "delta"))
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


def check_rule(rule: Any, statistic: Any) -> None:
    if statistic is not None:
        check_statistic(statistic)
    if not isinstance(rule, Rule):
        raise TypeError(
            f"rule must be a rule such as mdjax.rules.planned(), with the brackets; got {rule!r}."
        )


def count_chains(chains: Any, default: int) -> int:
    return default if chains is None else require_integer(chains, "chains", at_least=1, below=2**24)


def read_draw(models: list[TracedModel]) -> tuple[Layout, int]:
    """Return the layout that all the models' draws share, and their number of hidden components.

    Hidden components follow a draw's own, and the user does not see them. A quantile or a shortfall
    under importance sampling has two: the payoff and its weight.
    """
    first, *_ = layouts = [model.code.draw for model in models]
    if other := next((layout for layout in layouts if layout != first), None):
        raise ValueError(
            f"Every point of params must give draws of one shape; got {first} and {other}. Make "
            "a separate sweep for each shape."
        )
    if len({model.code.hidden for model in models}) > 1:
        raise ValueError(
            "For a quantile or a shortfall, either every point of params or none must use "
            "models.importance_sampling. Make a separate sweep for each kind of model."
        )
    return first, models[0].code.hidden


def read_chains(chains: Any, models: list[TracedModel], rule: Rule) -> int:
    chains = count_chains(chains, rule.traits.default_chains)
    for model in models:
        _check_states(model, chains)
    # Chains of a model with no state would make the same draws as one chain does.
    return chains if any(model.init for model in models) else 1


def _check_states(model: TracedModel, chains: int) -> None:
    init = model.init
    if chains > 1 and chains * byte_size(init) > _LARGEST_STATES:
        raise ValueError(
            f"The states of {chains:,} chains would take {chains * byte_size(init) / 2**30:,.1f} "
            f"GiB, over the limit of {_LARGEST_STATES // 2**30} GiB. Use fewer chains. Or, if "
            "the state holds data that step only reads, let step close over it instead, so that "
            "all chains share one copy."
        )


def _check_room(*, seeds: int, cells: int, components: int) -> None:
    size = seeds * cells * byte_size(Cells.start(1, components))
    if size > _LARGEST_RESULT:
        raise ValueError(
            f"The result of {seeds:,} seeds, each with {cells:,} pairs of tolerance and delta, "
            f"would take {size / 2**30:,.1f} GiB, over the limit of {_LARGEST_RESULT // 2**30} "
            "GiB. Lower n_seeds, or split the grid between several sweeps."
        )


def read_budget(rule: Rule, max_samples: Any, *, any_will_do: bool = False) -> int:
    """Check `max_samples`, and return it as an int.

    With `any_will_do`, it may be less than the rule's first batch, because the caller computes an
    error bar itself in that case.
    """
    budget = require_integer(max_samples, "max_samples", at_least=1, below=2.0 * MAX_SAMPLES)
    least = rule.traits.batches.ends[1] * (1 if rule.traits.final is Final.NONE else 2)
    if budget < 2:
        raise ValueError("max_samples=1 is too small, since an error bar needs two draws.")
    if budget < least and not (any_will_do or rule.traits.looks_anywhere):
        raise ValueError(
            f"max_samples={budget:,} is too small for even one batch of rules.{rule}, which "
            f"takes {least:,} draws. Raise max_samples, or use rules.sequential()."
        )
    return budget


def _read_keep_draws(wanted: Any, chains: int, draw: Layout, max_samples: int) -> int | None:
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
            f"keep_draws={wanted:,} is too small, since up to max_samples={max_samples:,} draws "
            f"cannot be thinned that far. Use {least:,} or more."
        )
    return wanted


def first_tail(statistic: Any) -> Tail | None:
    """Return the first quantile or expected shortfall among the statistics, if there is one."""
    leaves = jax.tree.leaves(statistic, is_leaf=callable)
    return next((x for x in leaves if isinstance(x, Tail)), None)


def check_meaning(
    rule: Rule, statistic: Any, meaning: Meaning, *, draws_tails: bool = False
) -> None:
    tail = first_tail(statistic)
    if tail and meaning == "mean" and not draws_tails:
        raise ValueError(
            f"statistics.{tail} needs draws that follow the distribution of the quantity. This "
            f"adaptive sampler reweights its draws, so only their mean is meaningful. {_PLAIN} For "
            f"a far tail, use models.importance_sampling. {_IF_LAW}"
        )
    if draws_tails and (rule.traits.compares_chains or "statistic" not in rule.traits.takes):
        raise ValueError(
            f"rules.{rule} cannot estimate statistics.{tail} under importance sampling. Use "
            "rules.planned()."
        )
    if meaning == "points" and rule.traits.final is not Final.RESTART:
        raise ValueError(
            f"rules.{rule} would misjudge quasi-random points, which are far from independent. "
            "Use rules.replicated()."
        )
    if statistic is not None and "statistic" not in rule.traits.takes:
        raise ValueError(
            f"rules.{rule} takes no statistic. Use rules.planned(), or steady_state() for a Markov "
            "chain."
        )


def check_pairing(model: TracedModel, rule: Rule, statistic: Any, *, keeps: bool) -> None:
    """Refuse a rule, a statistic or `keep_draws` that does not suit what the model's draws mean."""
    meaning, needs_law = model.reading.meaning, first_tail(statistic) or keeps
    if needs_law and model.may_change_its_law and is_seen_to_reweight(model):
        meaning = "mean"
    if isinstance(model.source, PopulationModel):
        check_population(rule, statistic)
    if isinstance(model.source, TailModel) and rule.traits.looks_anywhere:
        raise ValueError(
            f"rules.{rule} could stop before importance sampling has found its event. Use "
            "rules.planned()."
        )
    if keeps:
        _check_kept(meaning)
    check_meaning(rule, statistic, meaning, draws_tails=model.code.hidden > 0)
    check_needs(model, rule)


def check_population(rule: Rule, statistic: Any) -> None:
    if tail := first_tail(statistic):
        raise ValueError(
            f"statistics.{tail} cannot allow for drawing without replacement. Use "
            "rules.sequential() on rows that are drawn with replacement, as from mdjax.iid(sample)."
        )
    if "population" not in rule.traits.takes:
        raise ValueError(
            f"rules.{rule} cannot allow for drawing without replacement. Use rules.sequential()."
        )


def read_population(models: list[TracedModel], chains: int) -> int | None:
    """Return the number of rows that the models draw without replacement, if they do so."""
    sizes = {x.source.size if isinstance(x.source, PopulationModel) else None for x in models}
    if len(sizes) > 1:
        raise ValueError(
            "Either every point of params must draw from a population of one size, or none may "
            "use models.population. Make a separate sweep for each size."
        )
    if (size := sizes.pop()) and chains > 1:
        raise ValueError(
            "models.population takes no chains: each would draw the same rows again. Leave chains "
            "out."
        )
    return size


def check_needs(model: TracedModel, rule: Rule) -> None:
    """Refuse a model that lacks a function which the rule needs, such as `start`."""
    meaning = model.reading.meaning
    missing = next((x for x in rule.traits.needs if getattr(model.source, x) is None), None)
    if missing is None:
        return
    if rule.traits.final is not Final.RESTART:
        raise ValueError(
            f"rules.{rule} needs a model with {missing}. Pass {missing}= to mdjax.Model, "
            "or use a rule that needs none, such as planned() or known_variance(bound)."
        )
    remedy = "Use rules.planned(), or steady_state() for a Markov chain."
    raise ValueError(
        f"rules.{rule} is for quasi-random points, as from models.sobol, and needs a model with "
        f"start=, which randomises them. {'Give it one.' if meaning == 'points' else remedy}"
    )


def _check_kept(meaning: Meaning) -> None:
    if meaning == "mean":
        raise ValueError(
            "keep_draws needs draws that follow the distribution of the quantity. "
            f"These are weighted, so their histogram would mislead. {_PLAIN} {_IF_LAW}"
        )
    if meaning == "points":
        raise ValueError(
            "keep_draws cannot thin quasi-random points, since points that are 2**k apart in the "
            f"sequence all lie in one narrow strip. {_PLAIN}"
        )
