"""One turn of the loop. A traced call, an eager one and `AskTell` all repeat `turn`.

Each seed keeps its own place, so one may be in its final batch while the next is still on its main
path, and the loop can pause between any two turns. An eager call compiles the steps apart, so a
new model reuses `decide`, which does not know the model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from mdjax._base.count import Count
from mdjax._loop.blocks import Blocks, Passes
from mdjax._loop.cells import Cells
from mdjax._loop.draws.chains import Chains, ChainState, Moved
from mdjax._loop.ledger import Ledger
from mdjax._loop.stretch import Request, Stretch, Verdict
from mdjax.rules._protocol import Rule


class SeedState(NamedTuple):
    """All that a seed needs to go on, apart from its cells. Files store it."""

    ledger: Ledger
    chains: Chains
    blocks: Passes | None  # Draws that cannot depend on one another have none.


class Tile(NamedTuple):
    """Seeds that advance together, one row each."""

    origin: Count  # of the seed's keys
    cells: Cells
    state: SeedState
    request: Request

    @staticmethod
    def of(rule: Rule, origin: Count, cells: Cells, state: SeedState) -> Tile:
        """Its first turn draws nothing, and finds out what is wanted."""
        shape, keeps = state.ledger.scaling.shift.shape, state.ledger.kept is not None
        return Tile(origin, cells, state, Request.empty(rule, *shape, keeps=keeps))


class Steps(NamedTuple):
    """Each is given all that stays the same from one turn to the next."""

    draw: Callable[[Request, ChainState], tuple[Stretch, Blocks | None, Moved]]
    decide: Callable[
        [Count, Ledger, Cells, Request, Stretch], tuple[Ledger, Cells, Request, Verdict]
    ]
    carry: Callable[[Chains, Request, Moved, Verdict], Chains]
    weigh: Callable[[Passes, Cells, Request, Blocks, Verdict], tuple[Passes, Cells]]


def turn(steps: Steps, tile: Tile) -> Tile:
    """Serve the tile's request and make the next, whose sizes are 0 once every cell has ended."""
    origin, cells, (ledger, chains, passes), request = tile
    stretch, blocks, moved = steps.draw(request, chains.current)
    ledger, cells, following, verdict = steps.decide(origin, ledger, cells, request, stretch)
    chains = steps.carry(chains, request, moved, verdict)
    if passes is not None and blocks is not None:
        passes, cells = steps.weigh(passes, cells, request, blocks, verdict)
    return Tile(origin, cells, SeedState(ledger, chains, passes), following)
