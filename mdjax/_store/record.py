"""Everything known about a run: what results show, files hold and later calls continue from."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jaxlib
import numpy as np

from mdjax._base.layout import Layout
from mdjax._compiler.tracing import StateLayout
from mdjax._engine.cells import Cells
from mdjax._engine.grid import Grid
from mdjax._store.identity import Identity
from mdjax._version import __version__
from mdjax.rules._protocol import Final, Rule

_LONGEST_HISTORY = 4096  # batches
_LARGEST_HISTORY = 2**20  # batches times components
_VERSIONS = (
    ("mdjax", __version__),
    *((library.__name__, library.__version__) for library in (jax, jaxlib, np)),
)


def history_length(rule: Rule, max_samples: int, components: int) -> int:
    """Rounded up to a power of two, so that most changes of budget compile nothing."""
    batches = 1 << rule.batches.within(max_samples).bit_length()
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

    @property
    def components(self) -> int:
        return self.draw.size + (self.value.size if self.value else 0)

    @property
    def subject(self) -> Layout:
        """What the tolerances refer to. Its components are the last."""
        return self.value or self.draw

    def labels(self) -> list[str]:
        """Of all components."""
        return self.draw.labels() + [
            f"value{x}" for x in (self.value.labels() if self.value else [])
        ]

    @staticmethod
    def of(rule: Rule, history: int, **fields: Any) -> Settings:
        return Settings(
            rule=repr(rule),
            regenerates=rule.final is not Final.NONE,
            batch_ends=rule.batches.ends[: history + 1],
            versions=_VERSIONS,
            **fields,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Resumable:
    """The paths of the listed seeds, one row each, by the names of their leaves."""

    identity: Identity
    seeds: Any
    paths: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    settings: Settings = dataclasses.field(metadata={"static": True})
    key: Any  # its data
    grid: Grid
    cells: Cells  # (seeds, cells, ...)
    history: Any  # of a single estimate, as are the leaves of the final state
    state: list[Any]
