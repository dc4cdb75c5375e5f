"""A model made ready to draw, and what passes to and from the drawing of a stretch."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax

from mdjax._base.arrays import Array, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._compiler.hoisting import Stages, stages_of
from mdjax._compiler.tracing import ModelCode
from mdjax._engine.blocks import Place, block_shape
from mdjax._engine.power_sums import Scaling
from mdjax.rules._protocol import View


class Request(NamedTuple):
    """The next stretch of each seed."""

    first_key: Count  # All keys of a stretch share its high word.
    size: Int[Array, " seeds"]
    first_chain: Int[Array, " seeds"]  # the one that makes the first draw
    idle_chains: Int[Array, " seeds"]  # those, counted from it, that have yet to draw in this batch
    scaling: Scaling
    centre: Float[Array, "seeds components"] | None  # for the absolute third moment
    batch: Float[Array, "seeds 2"]  # m(t) and |M(t + 1)|, for the theoretical variance
    place: Place
    lens: PyTree  # for the sampler's view

    def turns(self, chain: Array, chains: int) -> jax.Array:
        """How many draws of the stretch come before each chain's first: (seeds, chains)."""
        return (chain - self.first_chain[:, None]) % chains


class ChainState(NamedTuple):
    """Where each chain stands inside a batch. Arrays lead with (seeds, chains)."""

    state: list[Array]
    rounding: list[Array]  # what each summed leaf of the state has lost so far
    last_draw: Float[Array, "seeds chains components"]


class Moved(NamedTuple):
    """What a stretch did to each chain."""

    carried: list[Array]  # the new values of these leaves
    terms: list[Array]  # what is to be added to the summed ones
    last_draw: Float[Array, "seeds chains components"]


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A model's code, ready to draw. Equal samplers share their compiled programs."""

    code: ModelCode
    chains: int
    conditional: bool  # whether to add up the model's conditional variance
    by_chain: bool = False  # whether the rule compares whole chains
    view: View | None = None
    restarts: bool = False  # whether a final batch has chains of its own
    may_be_a_chain: bool = False  # a Markov chain, as far as its code can tell
    fixed: frozenset[int] = frozenset()  # leaves of the state that nothing changes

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
    def sums_chains(self) -> bool:
        return self.by_chain and self.chains > 1

    @property
    def components(self) -> int:
        return self.code.draw.size + (self.view.size if self.view else 0)

    @property
    def blocks(self) -> tuple[int, int, int]:
        return block_shape(self.chains, self.code.draw.size)
