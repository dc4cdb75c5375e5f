"""The stored format: the name under which each field is saved, and what identifies a rule.

Stored names never change, and are independent of the names of fields in the code. For example, the
entry `trail=intervals` in `_FIELDS` stores the field `intervals` under the name "trail". An entry
without `=` uses the same name for both. To rename a field, change only the right side of its entry.

To store anything new, raise `FORMAT_VERSION`, add a step to `migrations`, and add a sample file to
`tests/data`. The numbers of `Status`, `Flag` and `Phase` and the rows of `Moments` are stored as
they are, and `tests/store/test_schema.py` checks that they do not change.
"""

from __future__ import annotations

import functools
import hashlib
import operator
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import jax

from mdjax._base.arrays import Array, PyTree
from mdjax._base.axes import Axis
from mdjax._base.count import Count
from mdjax._base.moments import Moments
from mdjax._base.power_sums import Scaling
from mdjax._diagnostics.repeats import Repeats
from mdjax._loop.kept import Kept
from mdjax._loop.state import Blocks, Cells, Details, Intervals, SeedBlocks, SeedState
from mdjax._store.record import Grid, Identity, Record, Settings, Told
from mdjax.rules._bounded import Bounded, BoundedMemory
from mdjax.rules._custom import Custom, CustomMemory
from mdjax.rules._higher_moments import HigherMoments
from mdjax.rules._known_variance import KnownVariance, KnownVarianceMemory, Round
from mdjax.rules._paper import PaperRule
from mdjax.rules._planned import Planned, WindowMemory
from mdjax.rules._pooled import Pooled
from mdjax.rules._protocol import Batch, Final, Rule
from mdjax.rules._replicated import Replicated, ReplicatedMemory
from mdjax.rules._sequential import PooledMemory, Sequential
from mdjax.rules._steady_state import SteadyState
from mdjax.statistics._around import Around, AroundMemory
from mdjax.statistics._quantile import Exceeds, InTheTail, OrderStatisticsMemory, Tally
from mdjax.statistics._shortfall import Excess
from mdjax.statistics._sketch import Sketch, Zoom
from mdjax.statistics._smooth import Linearised, SmoothMemory, Tangent
from mdjax.statistics._tracker import Generations, Tracker

FORMAT_VERSION = 7

Value = TypeVar("Value")

_FIELDS: dict[type, str] = {
    # The header.
    Settings: """
        n_seeds chains rule regenerates max_samples best_effort key_type draw statistic value state
        variances batch_ends versions axes hidden keep_draws
    """,
    Axis: "name labels is_param",  # An axis is stored as a list, in this order.
    Identity: "rule model opening=first_batches probe numbers own_rule",
    # A result, whose parts are arrays, folders of arrays, and the header.
    Record: "header=settings key history grid cells trail=intervals kept state",
    Grid: "eps rtol delta std_tol",
    Cells: "status tau n_final n_samples n_needed mean half_width std batch_mean flags mixing",
    Intervals: "main final",
    Kept: "table stride seen",
    # The folder "paths" holds the states from which seeds continue. Nested names are joined by
    # dots.
    SeedState: """
        ledger.phase=rule_state.phase ledger.position=rule_state.position
        ledger.moments=rule_state.moments ledger.details=rule_state.details frame=rule_state.scaling
        ledger.batch=rule_state.batch ledger.memory=rule_state.memory
        ledger.history=rule_state.history ledger.trail=rule_state.intervals
        ledger.kept=rule_state.kept cursor.state=chains.current.state
        cursor.rounding=chains.current.rounding cursor.last_draw=chains.current.last_draw
        after=chains.after before=chains.before blocks
    """,
    Count: "high low",
    Moments: "table",
    Details: "chain_sums counts",
    Scaling: "shift unit retries suspects",
    Batch: "t moments theoretical_variance chain_sums counts",
    SeedBlocks: "main final",
    Blocks: "table scale",
    Told: "count=draws columns batch repeats unread",
    Repeats: "last lasted moves hashes",
    # What rules remember.
    BoundedMemory: "past bets offset penalty",
    CustomMemory: "own pooled",
    KnownVarianceMemory: "past round",
    Round: "number bets squared_bets offset second_offset scatter variance",
    PooledMemory: "pooled latest squared_jumps",
    ReplicatedMemory: "pooled chain_sums",
    WindowMemory: "window lag_one",
    # What statistics remember.
    AroundMemory: "inner parts",
    SmoothMemory: "tangent blind=unready bent recent",
    Tangent: "centre value gradient",
    OrderStatisticsMemory: "sketches clustering",
    Sketch: "first width counts low high drawn",
    Tracker: "generations sketch worth counted zoom guess offset",
    Generations: "counts counted before",
    Zoom: "first width start splits restarts",
}
FIELDS = {
    kind: {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in text.split()}
    for kind, text in _FIELDS.items()
}

FOLDERS = {"grid": Grid, "cells": Cells, "trail": Intervals, "kept": Kept}
COUNTS = ("cells/n_final", "cells/n_samples", "kept/seen")  # Each is stored as one int64 array.
TOLD = "told."  # The prefix of a `Told`'s names, which are stored among its seed's state.

# These parts of a seed's state are optional, and start blank if the file lacks them.
OPTIONAL = ("cursor.rounding", "blocks", "ledger.trail")
# These parts hold the model's state. A later release may append leaves to a built-in model's state,
# so after an upgrade the missing leaves start blank too.
OF_THE_MODEL = ("cursor.state", "after", "before")

_FINALS = {Final.REWIND: "REWIND", Final.FRESH: "FRESH", Final.NONE: "NONE"}
_ADDED_COMPONENTS = {Exceeds: "_Exceeds", InTheTail: "InTheTail", Excess: "_Excess"}


@functools.lru_cache(maxsize=32)
def hash_of(rule: Rule) -> str:
    return hashlib.sha256(repr(describe_rule(rule)).encode()).hexdigest()


def describe_rule(rule: Rule) -> list[Any]:
    """Return the values that identify a rule. A file stores a hash of their `repr`."""
    ends = rule.traits.batches.ends
    match rule:
        case Planned():
            return ["planned", rule.min_samples, ends]
        case Pooled():
            return ["pooled", rule.min_samples, ends]
        case Sequential():
            return ["sequential", rule.min_samples, rule.population, ends]
        case HigherMoments():
            return ["higher_moments", rule.min_samples, ends]
        case Replicated():
            return ["replicated", rule.min_samples, ends]
        case SteadyState():
            return ["steady_state", rule.min_samples, rule.chains, ends]
        case PaperRule():
            return [rule.variance, rule.variance, ends, rule.inflation]
        case Bounded():
            return ["bounded", rule.low, rule.high, ends]
        case KnownVariance():
            return ["known_variance", rule.bound, ends]
        case Custom():
            return ["custom", ends, _FINALS[rule.final]]
        case Tally():
            return describe_rule(rule.asked)
        case Around():
            return [*describe_rule(rule.inner), *(_describe_part(x.extra) for x in rule.parts)]
    raise TypeError(f"{type(rule).__name__} is missing from the schema of stored files.")


def _describe_part(added: Any) -> str:
    if isinstance(added, Linearised):
        return f"Linearised(size={added.size})"
    name = _ADDED_COMPONENTS[type(added)]
    return f"{name}(size={added.size}, sources={added.sources}, levels={added.levels})"


def entries(value: Any) -> dict[str, Any]:
    """Return the value's fields, keyed by their stored names."""
    return {name: operator.attrgetter(field)(value) for name, field in FIELDS[type(value)].items()}


def build(kind: type[Value], stored: Mapping[str, Any]) -> Value:
    """Make a `kind` from its fields, which are keyed by their stored names."""
    return kind(**{FIELDS[kind][name]: value for name, value in stored.items()})


def named_arrays(tree: PyTree, prefix: str = "") -> dict[str, Array]:
    """Return each leaf under its dotted stored name, in the order in which JAX flattens them."""
    leaves, structure = jax.tree.flatten(tree)
    return {prefix + name: x for name, x in zip(_names(structure), leaves, strict=True)}


@functools.lru_cache(maxsize=64)
def _names(structure: Any) -> list[str]:
    names = dict(_walk(structure.unflatten(range(structure.num_leaves)), ()))
    if len(names) < structure.num_leaves:
        raise TypeError(f"A field of {structure} is missing from the schema of stored files.")
    return [names[number] for number in range(structure.num_leaves)]


def _walk(node: Any, path: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """Yield each leaf's number and stored name. Items of a list or tuple are named by position."""
    if isinstance(node, int):
        yield node, ".".join(path)
    elif type(node) in (list, tuple) or type(node) in FIELDS:
        for name, child in entries(node).items() if type(node) in FIELDS else enumerate(node):
            yield from _walk(child, (*path, str(name)))
