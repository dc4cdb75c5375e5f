"""A model's code, ready to draw."""

from __future__ import annotations

import dataclasses
import functools

from mdjax._compiler.stages import Stages, stages_of
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing.models import ModelCode
from mdjax._loop.blocks import block_shape
from mdjax._loop.decide import Pace
from mdjax.rules._protocol import Extra


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Equal samplers share their compiled programs."""

    code: ModelCode
    chains: int
    conditional: bool  # whether to add up the model's conditional variance
    by_chain: bool = False  # whether the rule compares whole chains
    extra: Extra = dataclasses.field(default_factory=Extra)
    restarts: bool = False  # whether a final batch has chains of its own
    may_be_a_chain: bool = False  # a Markov chain, as far as its code can tell
    fixed: frozenset[int] = frozenset()  # leaves of the state that nothing changes
    slots: int = 0  # for each chain's draws, if some are kept

    @functools.cached_property
    def stages(self) -> Stages:
        code = self.code
        return stages_of(
            code.step,
            conditional=self.conditional,
            partitionable=code.partitionable,
            rewrite=code.rewrite,
        )

    @property
    def in_sequence(self) -> bool:
        """Whether it matters which draw of a chain follows which."""
        return self.chains > 1 or not self.stages.independent

    @property
    def watched(self) -> bool:
        """Whether to look for dependence: the draws can have some, and the rule allows none."""
        return self.in_sequence and (not self.by_chain or (self.restarts and self.may_be_a_chain))

    @property
    def components(self) -> int:
        return self.code.draw.size + self.code.hidden + self.extra.size

    @property
    def blocks(self) -> tuple[int, int, int]:
        return block_shape(self.chains, self.code.draw.size)

    def pace(self, tiling: Tiling, workers: int = 1) -> Pace:
        rows = min(tiling.smaller, default=tiling.chunk)
        chunk = rows * (self.chains if self.chains > 1 else workers)
        chunks = tiling.stretch * tiling.chunk // rows
        return Pace.of(chunk, chunks, tiling.cheap if workers > 1 else 0)
