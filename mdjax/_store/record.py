"""Everything known about a run: what results show, files hold and later calls continue from."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from mdjax._base.arrays import Array, Float, Int, UInt32
from mdjax._base.axes import Axis, shape_of
from mdjax._base.layout import Layout, titled
from mdjax._compiler.tracing.models import StateLayout
from mdjax._diagnostics.repeats import Repeats
from mdjax._loop.cells import Cells
from mdjax._loop.grid import Grid
from mdjax._loop.kept import Kept
from mdjax._loop.trail import Trail
from mdjax._version import __version__
from mdjax.rules._protocol import Rule

_LONGEST_HISTORY = 4096  # batches
_LARGEST_HISTORY = 2**20  # batches times components
VERSIONS = (
    ("mdjax", __version__),
    *((library.__name__, library.__version__) for library in (jax, jaxlib, np)),
)


def history_length(rule: Rule, max_samples: int, components: int) -> int:
    """Rounded up to a power of two, so that most changes of budget compile nothing."""
    batches = 1 << rule.traits.batches.within(max_samples).bit_length()
    return min(batches, _LONGEST_HISTORY, -(-_LARGEST_HISTORY // components))


@dataclasses.dataclass(frozen=True)
class Settings:
    """The part of a record that is fixed at compile time."""

    n_seeds: int | None  # None for a single estimate
    chains: int
    rule: str
    regenerates: bool
    max_samples: int
    best_effort: bool
    key_type: str | None
    draw: Layout
    statistic: str | None
    value: Layout | None  # The statistic's components follow those of the draw.
    state: StateLayout | None
    variances: tuple[str, ...]  # those that the model offers
    batch_ends: tuple[int, ...]  # m(0), m(1), ..., as far as the history reaches
    versions: tuple[tuple[str, str], ...]
    axes: tuple[Axis, ...] = ()  # the last of a record's leading axes; `vmap` adds others
    hidden: int = 0  # components between the draw's and the statistic's
    keep_draws: int | None = None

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
    opening: NumbersAsText | None = (
        None  # each early batch's size, then its means, then its deviations
    )
    probe: NumbersAsText | None = None  # in files of version 1, the draws for 16 fixed keys instead
    numbers: list[str] | None = None  # digests of those that the model holds, from version 4
    own_rule: dict[str, Any] | None = None  # of a user's: its code, numbers and some widths


class Told(NamedTuple):
    """What `AskTell` saves beside its seed's state."""

    draws: Array  # how many
    columns: Array  # the names of tables' columns, as JSON
    batch: Float[Array, "draws components"]  # the latest, if it is small enough to keep
    repeats: Repeats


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
    trail: Trail | None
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
