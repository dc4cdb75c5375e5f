"""One turn of the loop. A traced call, an eager one and `AskTell` all repeat `turn`.

A turn makes one stretch of each seed's current batch. Each seed keeps its own place, so one may be
in its final batch while the next is still on its main path, and the loop can pause between any two
turns. The records at the top are what the steps of a turn hand to one another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.power_sums import PowerSums
from mdjax._base.trees import float_dtype, repeat
from mdjax._loop.kept import Kept, Thinning
from mdjax._loop.state import (
    Blocks,
    Cells,
    Chains,
    ChainState,
    Details,
    RuleState,
    SeedBlocks,
    SeedState,
)
from mdjax.rules._protocol import Rule


class Request(NamedTuple):
    """The stretch to draw next."""

    first_key: Count  # All keys of a stretch share its high word.
    size: Int[Array, ""]
    first_chain: Int[Array, ""]  # the one that makes the first draw
    idle_chains: Int[Array, ""]  # those, counted from it, that have yet to draw in this batch
    final: Bool[Array, ""]  # whether it is part of a final batch, or else of the main path
    before: Float[Array, ""]  # draws of that
    batch: Float[Array, "2"]  # m(t) and |M(t + 1)|, for the theoretical variance
    shift: Float[Array, " components"]  # The powers to sum are of (draw - shift) / unit,
    unit: Float[Array, " components"]
    centre: Float[Array, " components"] | None  # and the absolute third one is about this.
    coefficients: PyTree  # of the rule's extra components
    thinning: Thinning | None  # if some draws are to be kept

    @staticmethod
    def empty(rule: Rule, seeds: int, components: int, *, keeps: bool) -> Request:
        nothing, ones = np.zeros(seeds, np.int32), np.ones((seeds, components), float_dtype())
        return Request(
            first_key=Count.of_word(nothing),
            size=nothing,
            first_chain=nothing,
            idle_chains=nothing,
            final=nothing > 0,
            before=ones[:, 0],  # Not 0, which would clear the blocks.
            batch=np.ones((seeds, 2), ones.dtype),
            shift=ones,
            unit=ones,
            centre=ones if rule.traits.needs_absolute_moment else None,
            coefficients=repeat(rule.traits.extra.any_coefficients(), seeds),
            thinning=Thinning(Count.of_word(nothing), nothing + 1) if keeps else None,
        )

    def waits(self, chain: Int[Array, " chains"], chains: int) -> Int[Array, "seeds chains"]:
        """How many draws of the stretch come before each of these chains' first."""
        return (chain - self.first_chain[:, None]) % chains


class Facts(NamedTuple):
    """What a model says of its draws. They are numbers, so that all models share a rule's code."""

    theoretical_variance: Float[Array, " components"]  # of this batch
    constant: Bool[Array, " components"]  # as its code shows
    integers: Bool[Array, " components"]  # rounded on their way to a float, if they are large
    rounding: Float[Array, " components"]  # the share that a `MappedModel` may lose
    watched: Bool[Array, ""]  # whether successive draws are compared
    repeatable: Bool[Array, ""]  # whether a stretch that is drawn again is sure to be the same

    @staticmethod
    def unknown(components: int) -> Facts:
        zeros = np.zeros(components, float_dtype())
        return Facts(zeros + np.nan, zeros > 0, zeros > 0, zeros, np.False_, np.True_)


class Stretch(NamedTuple):
    """The draws that a request asked for, added up."""

    sums: PowerSums
    outer: Float[Array, "2 components"]  # the range of all points that they measure distances from
    details: Details
    facts: Facts
    kept: Float[Array, "chains slots shown"] | None = None  # as in `Kept`

    @staticmethod
    def empty(details: Details, components: int, kept: Kept | None = None) -> Stretch:
        zeros = np.zeros((len(PowerSums._fields), components), float_dtype())
        facts = Facts.unknown(components)
        return Stretch(PowerSums(*zeros), zeros[:2], details, facts, kept.table if kept else None)

    def ways_to_join(self) -> Stretch:
        """For each number, -1, 0 or 1: shares of it join by their least, sum or greatest."""
        sums, details = jax.tree.map(np.zeros_like, (self.sums, self.details))
        outer = np.ones_like(self.outer) * np.array([[-1], [1]], self.outer.dtype)
        sums = sums._replace(low=sums.low - 1, high=sums.high + 1)
        return Stretch(sums, outer, details, *jax.tree.map(np.ones_like, (self.facts, self.kept)))


class Moved(NamedTuple):
    """What a stretch did to each chain."""

    carried: list[Array]  # the new values of these leaves
    terms: list[Array]  # what is to be added to the summed ones
    last_draw: Float[Array, "chains components"]


class Verdict(NamedTuple):
    """What became of a stretch, and what follows it."""

    accepted: Bool[Array, ""]  # If not, it is to be drawn again.
    completed: Bool[Array, ""]  # It ended a batch of the main path.
    concluded: Bool[Array, " cells"]  # It ended the main path, or the final batch, of these.
    opens: Bool[Array, ""]  # The next one begins a batch,
    final: Bool[Array, ""]  # which is a final batch.
    thresholds: Float[Array, "2"] | None  # as `Extra.thresholds` gives them

    @staticmethod
    def empty(rule: Rule, cells: int) -> Verdict:
        thresholds = np.zeros(2, float_dtype()) if rule.traits.extra.is_weighted else None
        no = np.False_
        return Verdict(no, no, np.zeros(cells, bool), no, no, thresholds)


class Pace(NamedTuple):
    """Lengths of a seed's stretch, in draws."""

    chunk: Int[Array, ""]
    shortest: Int[Array, ""]  # worth cutting short for another seed: about the cost of a turn
    longest: Int[Array, ""]
    cheap: Int[Array, ""]  # After one so short, the next is drawn before anyone has seen its size.
    # A stretch that is longer than one of these is a multiple of it.
    whole: Int[Array, "2"] = np.ones(2, np.int32)
    is_costly: Bool[Array, ""] = np.False_

    @staticmethod
    def of(chunk: int, chunks: int, cheap: int = 0) -> Pace:
        lengths = [chunk, chunk * -(-chunks // 8), chunk * chunks, min(cheap, chunk * chunks // 4)]
        return Pace(*np.array(lengths, np.int32))


class Tile(NamedTuple):
    """Seeds that advance together, one row each."""

    origin: Count  # of the seed's keys
    cells: Cells
    state: SeedState
    request: Request

    @staticmethod
    def of(rule: Rule, origin: Count, cells: Cells, state: SeedState) -> Tile:
        """Its first turn draws nothing, and finds out what is wanted."""
        shape, keeps = state.rule_state.scaling.shift.shape, state.rule_state.kept is not None
        return Tile(origin, cells, state, Request.empty(rule, *shape, keeps=keeps))


class Steps(NamedTuple):
    """Each is given all that stays the same from one turn to the next."""

    draw: Callable[[Request, ChainState], tuple[Stretch, Blocks | None, Moved]]
    decide: Callable[
        [Count, RuleState, Cells, Request, Stretch], tuple[RuleState, Cells, Request, Verdict]
    ]
    carry: Callable[[Chains, Request, Moved, Verdict], Chains]
    check: Callable[[SeedBlocks, Cells, Request, Blocks, Verdict], tuple[SeedBlocks, Cells]]


def turn(steps: Steps, tile: Tile) -> Tile:
    """Serve the tile's request and make the next, whose sizes are 0 once every cell has ended."""
    origin, cells, (rule_state, chains, blocks), request = tile
    stretch, new_blocks, moved = steps.draw(request, chains.current)
    rule_state, cells, after, verdict = steps.decide(origin, rule_state, cells, request, stretch)
    chains = steps.carry(chains, request, moved, verdict)
    if blocks is not None and new_blocks is not None:
        blocks, cells = steps.check(blocks, cells, request, new_blocks, verdict)
    return Tile(origin, cells, SeedState(rule_state, chains, blocks), after)
