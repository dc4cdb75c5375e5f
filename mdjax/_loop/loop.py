"""One turn of the sampling loop. Traced calls, eager calls and `AskTell` all repeat `turn`.

A run with `rules.planned()`, for example, draws batch after batch until the rule says to stop. It
then draws one more batch, whose mean is the estimate. The modules of the loop use these terms:

- The *main path* is the sequence of batches from which the rule decides when to stop.
- The *final batch* follows the main path and gives the estimate. Some rules have none.
- A *pass* is either of the two: the whole main path, or the final batch.
- A *stretch* is the part of a batch that is drawn in one *turn* of the loop.
- A *chunk* is the part of a stretch that is computed at once, as one vector operation.
- A *seed* is one independent run, and a *tile* is a group of seeds that advance together.
- A *cell* is one (eps, delta) pair of a seed. A sweep has several, and an estimate has one.
- A *component* is one number of a draw.

Each seed keeps its own position, so one may be in its final batch while another is still on its
main path. The loop can pause between any two turns. The records in this module are what the steps
of a turn pass to one another.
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
    """A description of the stretch to draw next."""

    first_key: Count  # All keys of a stretch have the same high word.
    size: Int[Array, ""]
    first_chain: Int[Array, ""]  # the chain that makes the first draw
    # The number of chains, counted from `first_chain`, that have not yet drawn in this batch.
    idle_chains: Int[Array, ""]
    final: Bool[Array, ""]  # whether the stretch is in a final batch, and not the main path
    before: Float[Array, ""]  # draws already made in this pass
    # The start and the size of the main path's next batch, for the model's theoretical variance.
    batch: Float[Array, "2"]
    shift: Float[Array, " components"]  # The power sums are taken of (draw - shift) / unit.
    unit: Float[Array, " components"]
    centre: Float[Array, " components"] | None  # the centre of the absolute third moment
    coefficients: PyTree  # These define the extra components that the rule appends to each draw.
    thinning: Thinning | None  # which draws to store, if the call has `keep_draws`

    @staticmethod
    def empty(rule: Rule, seeds: int, components: int, *, keeps: bool) -> Request:
        """Return a request for no draws."""
        nothing, ones = np.zeros(seeds, np.int32), np.ones((seeds, components), float_dtype())
        return Request(
            first_key=Count.of_word(nothing),
            size=nothing,
            first_chain=nothing,
            idle_chains=nothing,
            final=nothing > 0,
            before=ones[:, 0],  # A 0 here would clear the sums in `blocks`.
            batch=np.ones((seeds, 2), ones.dtype),
            shift=ones,
            unit=ones,
            centre=ones if rule.traits.needs_absolute_moment else None,
            coefficients=repeat(rule.traits.extra.any_coefficients(), seeds),
            thinning=Thinning(Count.of_word(nothing), nothing + 1) if keeps else None,
        )

    def waits(self, chain: Int[Array, " chains"], chains: int) -> Int[Array, "seeds chains"]:
        """Return how many draws of the stretch come before the first draw of each given chain."""
        return (chain - self.first_chain[:, None]) % chains


class Facts(NamedTuple):
    """What is known about a model's draws.

    These are arrays, and not static settings, so that all models can share a rule's compiled code.
    """

    theoretical_variance: Float[Array, " components"]  # the model's, for the current batch
    constant: Bool[Array, " components"]  # whether the model's code shows that it never varies
    # Whether the model draws integers. Large ones are rounded when they are converted to floats.
    integers: Bool[Array, " components"]
    rounding: Float[Array, " components"]  # the share of the mean that a `MappedModel` may lose
    watched: Bool[Array, ""]  # whether the loop tests the draws for dependence
    repeatable: Bool[Array, ""]  # whether drawing a stretch again is sure to give the same draws

    @staticmethod
    def unknown(components: int) -> Facts:
        zeros = np.zeros(components, float_dtype())
        return Facts(zeros + np.nan, zeros > 0, zeros > 0, zeros, np.False_, np.True_)


class Stretch(NamedTuple):
    """The sums of the draws that a request asked for."""

    sums: PowerSums
    # The lowest and the highest of the draws and of the points that `sums` measures distances from.
    outer: Float[Array, "2 components"]
    details: Details
    facts: Facts
    kept: Float[Array, "chains slots shown"] | None = None  # laid out like `Kept.table`

    @staticmethod
    def empty(details: Details, components: int, kept: Kept | None = None) -> Stretch:
        zeros = np.zeros((len(PowerSums._fields), components), float_dtype())
        facts = Facts.unknown(components)
        return Stretch(PowerSums(*zeros), zeros[:2], details, facts, kept.table if kept else None)

    def ways_to_join(self) -> Stretch:
        """Return how to combine the parts of a stretch that several workers drew.

        The result has the shape of a stretch. Each entry is -1 to take the minimum of the parts, 0
        to take their sum, or 1 to take their maximum.
        """
        sums, details = jax.tree.map(np.zeros_like, (self.sums, self.details))
        outer = np.ones_like(self.outer) * np.array([[-1], [1]], self.outer.dtype)
        sums = sums._replace(low=sums.low - 1, high=sums.high + 1)
        return Stretch(sums, outer, details, *jax.tree.map(np.ones_like, (self.facts, self.kept)))


class Moved(NamedTuple):
    """How a stretch changed the state of each chain."""

    carried: list[Array]  # the new values of the leaves that the step carries from draw to draw
    terms: list[Array]  # the increments of the leaves that the step only adds to
    last_draw: Float[Array, "chains components"]


class Verdict(NamedTuple):
    """What `decide` concluded about a stretch, for the `carry` and `check` steps."""

    accepted: Bool[Array, ""]  # If False, the stretch is discarded.
    completed: Bool[Array, ""]  # whether the stretch ended a batch of the main path
    concluded: Bool[Array, " cells"]  # whether it ended each cell's main path or final batch
    opens: Bool[Array, ""]  # whether the next stretch begins a batch
    final: Bool[Array, ""]  # whether the next stretch is in a final batch
    thresholds: Float[Array, "2"] | None  # where the tails begin, from `Extra.thresholds`

    @staticmethod
    def empty(rule: Rule, cells: int) -> Verdict:
        thresholds = np.zeros(2, float_dtype()) if rule.traits.extra.is_weighted else None
        no = np.False_
        return Verdict(no, no, np.zeros(cells, bool), no, no, thresholds)


class Pace(NamedTuple):
    """Limits on the length of a seed's stretch, in draws."""

    chunk: Int[Array, ""]
    # A stretch is cut to suit another seed only down to about this length, which costs about as
    # much as the overhead of a turn.
    shortest: Int[Array, ""]
    longest: Int[Array, ""]
    # After a stretch this short, the host starts the next turn without reading its size.
    cheap: Int[Array, ""]
    # A stretch that is longer than one of these two lengths is rounded down to a multiple of it.
    whole: Int[Array, "2"] = np.ones(2, np.int32)
    is_costly: Bool[Array, ""] = np.False_  # whether draws cost so much that none may be wasted

    @staticmethod
    def of(chunk: int, chunks: int, cheap: int = 0) -> Pace:
        lengths = [chunk, chunk * -(-chunks // 8), chunk * chunks, min(cheap, chunk * chunks // 4)]
        return Pace(*np.array(lengths, np.int32))


class Tile(NamedTuple):
    """A group of seeds that advance together. Each array has one row per seed."""

    origin: Count  # the counter at which the seed's keys begin
    cells: Cells
    state: SeedState
    request: Request

    @staticmethod
    def of(rule: Rule, origin: Count, cells: Cells, state: SeedState) -> Tile:
        """Return a tile with an empty request, so that its first turn only decides what to draw."""
        shape, keeps = state.rule_state.scaling.shift.shape, state.rule_state.kept is not None
        return Tile(origin, cells, state, Request.empty(rule, *shape, keeps=keeps))


class Steps(NamedTuple):
    """The four steps of a turn, each already bound to the arguments that never change."""

    draw: Callable[[Request, ChainState], tuple[Stretch, Blocks | None, Moved]]
    decide: Callable[
        [Count, RuleState, Cells, Request, Stretch], tuple[RuleState, Cells, Request, Verdict]
    ]
    carry: Callable[[Chains, Request, Moved, Verdict], Chains]
    check: Callable[[SeedBlocks, Cells, Request, Blocks, Verdict], tuple[SeedBlocks, Cells]]


def turn(steps: Steps, tile: Tile) -> Tile:
    """Draw what the tile requests, and return the tile with its next request.

    That request has size 0 for each seed whose cells have all ended.
    """
    origin, cells, (rule_state, chains, blocks), request = tile
    stretch, new_blocks, moved = steps.draw(request, chains.current)
    rule_state, cells, after, verdict = steps.decide(origin, rule_state, cells, request, stretch)
    chains = steps.carry(chains, request, moved, verdict)
    if blocks is not None and new_blocks is not None:
        blocks, cells = steps.check(blocks, cells, request, new_blocks, verdict)
    return Tile(origin, cells, SeedState(rule_state, chains, blocks), after)
