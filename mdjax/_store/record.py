"""Everything known about a run: what was asked, what was found, and how to continue it.

A result shows a `Record`. A file holds a `SavedRun`, which is a record with the states of its
seeds. A *cell* is one pair of a tolerance and a delta, and a *component* is one scalar of a draw or
of a statistic.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree, UInt32
from mdjax._base.axes import Axis, shape_of
from mdjax._base.layout import Layout, titled
from mdjax._base.normal import host_two_sided_z, two_sided_z
from mdjax._base.trees import array_module, float_dtype, is_traced
from mdjax._compiler.numbers import short_digests
from mdjax._compiler.tracing.models import StateLayout, TracedModel
from mdjax._diagnostics.repeats import Repeats
from mdjax._loop.kept import Kept
from mdjax._loop.state import Cells, Intervals
from mdjax.rules._protocol import Rule, Target, UserCode

_LONGEST_HISTORY = 4096  # The most batches that a history records.
_LARGEST_HISTORY = 2**20  # The limit on a history's batches times its components.
SMALLEST_DELTA = 1e-30  # This leaves room in float32 to divide delta among the components.
TOLERANCES = {"eps": np.inf, "rtol": 1, "std_tol": np.inf}  # Each tolerance and its upper limit.
FIRST_DRAWS = 16  # A model is recognised by the batches that cover this many of its first draws.
KNOWN_COMPONENTS = 64  # At most this many components of those batches are compared.
# Digests of models' numbers, cached by fingerprint so that a repeated call need not compute them
# again.
_DIGESTS: dict[str, list[str]] = {}
_MOST_DIGESTS = 4096


def history_length(rule: Rule, max_samples: int, components: int) -> int:
    """Return how many batches the history has room for.

    The count is rounded up to a power of two, so that most changes of budget need no compilation.
    """
    batches = 1 << rule.traits.batches.within(max_samples).bit_length()
    return min(batches, _LONGEST_HISTORY, -(-_LARGEST_HISTORY // components))


def count_first_batches(rule: Rule) -> int:
    """Return how many of a run's first batches are stored to recognise its model."""
    # The components that a rule adds to a draw only show from the second batch on.
    return rule.traits.batches.within(FIRST_DRAWS - 1) + 1 + (rule.traits.extra.size > 0)


class Grid(NamedTuple):
    """The tolerances and deltas that the user gave, in float64 unless they are traced."""

    delta: Float[Array, " deltas"]
    eps: Float[Array, "tolerances judged"] | None = None
    rtol: Float[Array, "tolerances judged"] | None = None
    std_tol: Float[Array, "tolerances judged"] | None = None

    @property
    def tolerances(self) -> dict[str, Array]:
        """The tolerances that were given, by name."""
        return {name: x for name in TOLERANCES if (x := getattr(self, name)) is not None}

    @property
    def shape(self) -> tuple[int, int]:
        tolerance, *_ = self.tolerances.values()
        return tolerance.shape[-2], self.delta.shape[-1]

    def target(
        self, raw: int = 0, chains: int = 1, numbers: PyTree = (), budget: Any = None
    ) -> Target:
        """Return the `Target` that compiled code reads, with one row for each cell.

        `raw` is the number of leading components that have no tolerance.
        """
        (by_cell, delta), dtype = self._by_cell(), float_dtype()
        xp, like = array_module(self), next(iter(by_cell.values()))
        delta = delta / like.shape[-1]  # Bonferroni's correction shares delta among the components.
        quantile: Any = two_sided_z if is_traced(delta) else np.frompyfunc(host_two_sided_z, 1, 1)
        eps, rtol, std_tol = (by_cell.get(name, xp.zeros(like.shape)) for name in TOLERANCES)
        if self.std_tol is not None:  # Constant draws meet any std_tol.
            eps = xp.maximum(eps, np.finfo(dtype).tiny)
        tolerances = [_after(raw, 0, x) for x in (eps, rtol, std_tol)]
        floats = [x.astype(dtype) for x in (*tolerances, delta, quantile(delta))]
        judged = _after(raw, False, np.ones(like.shape, bool))
        unknown = np.zeros(raw + like.shape[-1], bool), np.False_
        return Target._make([judged, *floats, np.int32(chains), numbers, budget, *unknown])

    def valid(self, raw: int) -> Bool[Array, "cells components"]:
        by_cell, delta = self._by_cell()
        valid = (delta >= SMALLEST_DELTA) & (delta < 1)
        for name, given in by_cell.items():
            valid = valid & (given > 0) & (given < TOLERANCES[name])
        return _after(raw, True, valid)

    def _by_cell(self) -> tuple[dict[str, Array], Float[Array, "cells 1"]]:
        """Return the tolerances and the delta of each cell. The tolerance varies slowest."""
        xp, (tolerances, deltas) = array_module(self), self.shape
        given = {name: xp.repeat(x, deltas, axis=0) for name, x in self.tolerances.items()}
        return given, xp.tile(self.delta, tolerances)[:, None]


def _after(raw: int, fill: float, values: Array) -> Array:
    """Put `raw` columns of `fill` before the values."""
    xp = array_module(values)
    return xp.pad(values, [(0, 0), (raw, 0)], constant_values=fill) if raw else values


@dataclasses.dataclass(frozen=True)
class Settings:
    """The part of a record that is fixed at compile time."""

    n_seeds: int | None  # This is None for a single estimate.
    chains: int
    rule: str
    regenerates: bool
    max_samples: int
    best_effort: bool
    draw: Layout
    statistic: str | None
    value: Layout | None  # The statistic's layout. Its components follow those of the draw.
    # The total draws after 0, 1, 2, ... batches, as far as the history reaches.
    batch_ends: tuple[int, ...]
    versions: tuple[tuple[str, str], ...]
    # The axes of `params`. They are the last of a record's leading axes, after any from `vmap`.
    axes: tuple[Axis, ...] = ()
    hidden: int = 0  # The number of internal components between the draw's and the statistic's.
    keep_draws: int | None = None
    # The remaining fields describe a model and its key, so an `AskTell` run leaves them empty.
    key_type: str | None = None
    state: StateLayout | None = None
    variances: tuple[str, ...] = ()  # The names of the known variances that the model provides.

    @property
    def title(self) -> str:
        """A name for what was estimated, to show to the user."""
        return (self.statistic or "mean").replace("<lambda>", "a function of the means")

    @property
    def components(self) -> int:
        return self.unjudged + self.subject.size

    @property
    def unjudged(self) -> int:
        """How many components come before those that have a tolerance."""
        return self.draw.size + self.hidden if self.value else 0

    @property
    def subject(self) -> Layout:
        """The layout that the tolerances refer to: the statistic's if any, or else the draw's."""
        return self.value or self.draw

    def labels(self) -> list[str]:
        """Return a label for every component."""
        values = self.value.labels() if self.value else []
        hidden = ["payoff", "weight"][: self.hidden]
        return self.draw.labels() + hidden + [titled("value", label) for label in values]


NumbersAsText = list[list[str]]  # Numbers are stored as strings, because JSON has no NaN.


@dataclasses.dataclass(frozen=True)
class Identity:
    """The fingerprints by which a later call recognises a run.

    They describe the run as it started, and hold no reference to the caller's arrays. `model`
    covers the traced code and the numbers in it. That fingerprint cannot see into a callback, and
    another release may trace the same model to different code. So the identity also records the
    model's numbers separately, and a summary of its first draws.
    """

    rule: str
    model: str
    # The size, the means and the standard deviations of each of the first batches.
    first_batches: NumbersAsText | None = None
    # Version 1 files have this instead of `first_batches`: the draws for 16 fixed keys.
    probe: NumbersAsText | None = None
    numbers: list[str] | None = None  # Digests of the model's numbers, since format version 4.
    # For a rule that the user wrote: its code, its numbers, and its half-widths on fixed batches.
    own_rule: dict[str, Any] | None = None

    @staticmethod
    def of(rule: str, code: UserCode, model: TracedModel | None) -> Identity:
        """Make the identity of a new run. `rule` is the rule's hash. `AskTell` has no `model`."""
        own_rule = None
        # A rule that the user wrote is identified separately. Under a built-in rule, the user's
        # functions, such as a statistic, count as part of the model.
        if code.widths:
            digests = short_digests(code.own_numbers)
            own_rule = {"code": code.fingerprint, "numbers": digests, "widths": code.widths}
            code = UserCode()
        fingerprint = (model.fingerprint if model else "") + code.fingerprint
        if fingerprint not in _DIGESTS:
            if len(_DIGESTS) >= _MOST_DIGESTS:
                _DIGESTS.clear()
            of_model = [*model.numbers.own, *model.init] if model else []
            _DIGESTS[fingerprint] = short_digests([*of_model, *code.own_numbers])
        return Identity(rule, fingerprint, numbers=_DIGESTS[fingerprint], own_rule=own_rule)

    def with_first_batches(self, rule: Rule, history: np.ndarray) -> Identity:
        """Return the identity with any further first batches that the first seed's history has."""
        ends, known = rule.traits.batches.ends[: count_first_batches(rule) + 1], self.first_batches
        if len(known or []) == len(ends) - 1:
            return self
        rows = zip(np.diff(ends).tolist(), history[:, :2, :KNOWN_COMPONENTS], strict=False)
        reached = itertools.takewhile(lambda pair: np.isfinite(pair[1]).all(), rows)
        batches = [[str(x) for x in (size, *row.ravel())] for size, row in reached]
        if len(batches) <= len(known or []):
            return self
        return dataclasses.replace(self, first_batches=batches, probe=None)


class Told(NamedTuple):
    """What `AskTell` saves beside its seed's state."""

    draws: Array  # The number of draws told.
    columns: Array  # The column names of the told tables, as JSON.
    batch: Float[Array, "draws components"]  # The latest batch, if it is small enough to keep.
    repeats: Repeats
    unread: Float[Array, "unread components"]  # Draws told after the rule had stopped.


@dataclasses.dataclass(frozen=True, eq=False)
class Resumable:
    """The states from which the listed seeds can continue.

    `states` maps the stored name of each leaf to an array with one row for each seed.
    """

    identity: Identity
    seeds: Int[Array, " held"]
    states: dict[str, Array]

    @staticmethod
    def untraced() -> Resumable:
        """Return a placeholder for a point of `params` that time ran out before tracing."""
        return Resumable(Identity(rule="", model=""), np.zeros(0, np.int64), {})

    @property
    def was_traced(self) -> bool:
        return bool(self.identity.rule)

    @property
    def is_whole(self) -> bool:
        lengths = {len(leaf) for leaf in self.states.values()}
        return lengths == {len(self.seeds)} or not (self.was_traced or lengths)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """The settings and the findings of a run.

    All its arrays may have the same leading axes: first those of `vmap`, then `settings.axes`.
    """

    settings: Settings = dataclasses.field(metadata={"static": True})
    key: UInt32[Array, " words"] | None
    grid: Grid
    cells: Cells  # After any leading axes, these arrays have the axes (seeds, cells).
    # Only a single estimate fills in this field and those below. A sweep leaves them empty.
    history: Float[Array, "batches 4 components"] | None
    intervals: Intervals | None
    state: list[Array]
    kept: Kept | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the leading axes."""
        return self.cells.status.shape[:-2]

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The named leading axes, or () if `jax.tree.map` has since changed their shape."""
        axes = self.settings.axes
        return axes if self.shape[len(self.shape) - len(axes) :] == shape_of(axes) else ()

    def batch_ends(self, tau: int) -> np.ndarray:
        """Return the total draws after 0, 1, ..., `tau` batches, for a record of one run.

        A budget may have cut the last batch short.
        """
        ends, drawn = np.array(self.settings.batch_ends[: tau + 1]), self.cells.n_samples.to_numpy()
        return ends if self.settings.regenerates else np.minimum(ends, drawn.item())

    def with_cells(self, cells: Cells) -> Record:
        return dataclasses.replace(self, cells=cells)

    def with_settings(self, **changes: Any) -> Record:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def over(self, axes: tuple[Axis, ...]) -> Record:
        """Reshape one leading axis, which has a row for each point, into these named axes."""
        shaped = jax.tree.map(lambda x: x.reshape(shape_of(axes) + x.shape[1:]), self)
        return shaped.with_settings(axes=axes)


class SavedRun(NamedTuple):
    """The contents of a file: a record, and the states from which a later call can continue."""

    record: Record
    # One for each point of `params`, or none if the run cannot be continued.
    resumables: tuple[Resumable, ...] = ()
    source: str = "The earlier run"  # The phrase that names this run in an error.

    @property
    def resumable(self) -> Resumable:
        """The only `Resumable` of a run that has a single point."""
        (only,) = self.resumables
        return only

    def refusal(
        self, reason: str, remedy: str = "Repeat the call that made it, or start afresh"
    ) -> ValueError:
        return ValueError(f"{self.source} {reason}. It was left as it is. {remedy}.")
