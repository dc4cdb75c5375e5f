"""Everything known about a run: what was asked, what was found, and what it can go on from.

Results show a `Record`. Files hold a `SavedRun`, which is a record and the states of its seeds.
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

_LONGEST_HISTORY = 4096  # batches
_LARGEST_HISTORY = 2**20  # batches times components
SMALLEST_DELTA = 1e-30  # Leaves room in float32 to divide it among the components.
TOLERANCES = {"eps": np.inf, "rtol": 1, "std_tol": np.inf}  # with their upper limits
FIRST_DRAWS = 16
KNOWN_COMPONENTS = 64
_DIGESTS: dict[str, list[str]] = {}  # by fingerprint, so that a warm call hashes its data only once
_MOST_DIGESTS = 4096


def history_length(rule: Rule, max_samples: int, components: int) -> int:
    """Rounded up to a power of two, so that most changes of budget compile nothing."""
    batches = 1 << rule.traits.batches.within(max_samples).bit_length()
    return min(batches, _LONGEST_HISTORY, -(-_LARGEST_HISTORY // components))


def count_first_batches(rule: Rule) -> int:
    """How many batches a run is known by."""
    # Extra components show only from the batch after the first.
    return rule.traits.batches.within(FIRST_DRAWS - 1) + 1 + (rule.traits.extra.size > 0)


class Grid(NamedTuple):
    """Tolerances and deltas as given, in float64 where they are concrete."""

    delta: Float[Array, " deltas"]
    eps: Float[Array, "tolerances judged"] | None = None
    rtol: Float[Array, "tolerances judged"] | None = None
    std_tol: Float[Array, "tolerances judged"] | None = None

    @property
    def tolerances(self) -> dict[str, Array]:
        """Those that were given."""
        return {name: x for name in TOLERANCES if (x := getattr(self, name)) is not None}

    @property
    def shape(self) -> tuple[int, int]:
        tolerance, *_ = self.tolerances.values()
        return tolerance.shape[-2], self.delta.shape[-1]

    def target(
        self, raw: int = 0, chains: int = 1, numbers: PyTree = (), budget: Any = None
    ) -> Target:
        """`raw` components, which have no tolerance, come first."""
        (by_cell, delta), dtype = self._by_cell(), float_dtype()
        xp, like = array_module(self), next(iter(by_cell.values()))
        delta = delta / like.shape[-1]  # Bonferroni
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
        """Tolerances vary slowest."""
        xp, (tolerances, deltas) = array_module(self), self.shape
        given = {name: xp.repeat(x, deltas, axis=0) for name, x in self.tolerances.items()}
        return given, xp.tile(self.delta, tolerances)[:, None]


def _after(raw: int, fill: float, values: Array) -> Array:
    xp = array_module(values)
    return xp.pad(values, [(0, 0), (raw, 0)], constant_values=fill) if raw else values


@dataclasses.dataclass(frozen=True)
class Settings:
    """The part of a record that is fixed at compile time."""

    n_seeds: int | None  # None for a single estimate
    chains: int
    rule: str
    regenerates: bool
    max_samples: int
    best_effort: bool
    draw: Layout
    statistic: str | None
    value: Layout | None  # The statistic's components follow those of the draw.
    batch_ends: tuple[int, ...]  # m(0), m(1), ..., as far as the history reaches
    versions: tuple[tuple[str, str], ...]
    axes: tuple[Axis, ...] = ()  # the last of a record's leading axes; `vmap` adds others
    hidden: int = 0  # components between the draw's and the statistic's
    keep_draws: int | None = None
    # Told draws have no model, and so none of these.
    key_type: str | None = None
    state: StateLayout | None = None
    variances: tuple[str, ...] = ()  # those that the model offers

    @property
    def title(self) -> str:
        """Of what was estimated, for a reader."""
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
        """What the tolerances refer to. Its components are the last."""
        return self.value or self.draw

    def labels(self) -> list[str]:
        """Of all components."""
        values = self.value.labels() if self.value else []
        hidden = ["payoff", "weight"][: self.hidden]
        return self.draw.labels() + hidden + [titled("value", label) for label in values]


NumbersAsText = list[list[str]]  # JSON has no NaN.


@dataclasses.dataclass(frozen=True)
class Identity:
    """What a run is known by. It is fixed when the run starts, and holds nothing of the caller's.

    `model` covers the code and its numbers. It cannot see into a callback, and another release
    may trace the same model to other code, so a run is also known by its numbers alone, and by
    what it drew first.
    """

    rule: str
    model: str
    first_batches: NumbersAsText | None = None  # the size, the means and the deviations of each
    probe: NumbersAsText | None = None  # in files of version 1, the draws for 16 fixed keys instead
    numbers: list[str] | None = None  # digests of those that the model holds, from version 4
    own_rule: dict[str, Any] | None = None  # of a user's: its code, numbers and some widths

    @staticmethod
    def of(rule: str, code: UserCode, model: TracedModel | None) -> Identity:
        """From the rule's hash. Told draws have no model."""
        own_rule = None
        if code.widths:  # A user's rule is known apart. Their other functions count as the model's.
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
        """From the first seed's history, if that tells more of its first batches than is known."""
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

    draws: Array  # how many
    columns: Array  # the names of tables' columns, as JSON
    batch: Float[Array, "draws components"]  # the latest, if it is small enough to keep
    repeats: Repeats
    unread: Float[Array, "unread components"]  # those that were told after the rule had ended


@dataclasses.dataclass(frozen=True, eq=False)
class Resumable:
    """The states of the listed seeds, one row each, by the names of their leaves."""

    identity: Identity
    seeds: Int[Array, " held"]
    states: dict[str, Array]

    @staticmethod
    def untraced() -> Resumable:
        """Of a point of params whose model was never traced, because time ran out."""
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
    """Every array may have the same leading axes: those of `vmap`, then `settings.axes`."""

    settings: Settings = dataclasses.field(metadata={"static": True})
    key: UInt32[Array, " words"] | None
    grid: Grid
    cells: Cells  # with an axis of seeds
    history: Float[Array, "batches 4 components"] | None  # This and the rest are an estimate's.
    intervals: Intervals | None
    state: list[Array]
    kept: Kept | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the leading axes."""
        return self.cells.status.shape[:-2]

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Those that have names, unless `jax.tree.map` has since changed them."""
        axes = self.settings.axes
        return axes if self.shape[len(self.shape) - len(axes) :] == shape_of(axes) else ()

    def batch_ends(self, tau: int) -> np.ndarray:
        """m(0) to m(tau), of one run. A budget may have cut the last batch short."""
        ends, drawn = np.array(self.settings.batch_ends[: tau + 1]), self.cells.n_samples.to_numpy()
        return ends if self.settings.regenerates else np.minimum(ends, drawn.item())

    def with_cells(self, cells: Cells) -> Record:
        return dataclasses.replace(self, cells=cells)

    def with_settings(self, **changes: Any) -> Record:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def over(self, axes: tuple[Axis, ...]) -> Record:
        """From one leading axis, with a row for each point of these."""
        shaped = jax.tree.map(lambda x: x.reshape(shape_of(axes) + x.shape[1:]), self)
        return shaped.with_settings(axes=axes)


class SavedRun(NamedTuple):
    """What a file holds, and what a later call goes on from."""

    record: Record
    resumables: tuple[Resumable, ...] = ()  # one for each point, if the run can be continued
    source: str = "The earlier run"  # what to call it in an error

    @property
    def resumable(self) -> Resumable:
        """Of a run at one point."""
        (only,) = self.resumables
        return only

    def refusal(
        self, reason: str, remedy: str = "Repeat the call that made it, or start afresh"
    ) -> ValueError:
        return ValueError(f"{self.source} {reason}. It was left as it is. {remedy}.")
