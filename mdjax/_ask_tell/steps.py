"""The loop's `draw` and `carry` steps, for draws that were told to `AskTell`.

Each turn of the loop takes a *stretch* of consecutive draws and adds them up in NumPy. Where the
loop would keep a model's state, it keeps the told draws that it has not yet read.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.count import Count
from mdjax._base.packing import Packed, unpack
from mdjax._base.power_sums import PowerSums
from mdjax._base.trees import repeat, take
from mdjax._loop.blocks import block_shape, span_length
from mdjax._loop.budget import Time
from mdjax._loop.loop import Facts, Moved, Pace, Request, Stretch, Tile, turn
from mdjax._loop.so_far import draws_made
from mdjax._loop.state import Blocks, Chains, ChainState, Details, SeedBlocks, SeedState
from mdjax._run.job import Job
from mdjax._run.machine import Placement, pack, this_machine
from mdjax._run.runner import compile_steps_of_rule, constants_of_rule, steps_of

_LONGEST = 2**20  # The most numbers in one stretch. All their powers are in memory at once.

Draws = Float[Array, "draws components"]


def first_tile(job: Job) -> Tile:
    settings = job.settings
    is_watched = not job.rule.traits.compares_chains
    blocks = SeedBlocks.empty(block_shape(1, settings.draw.size)) if is_watched else None
    origin, cells, rule_state, blocks = repeat((Count.of(0), job.cells, job.rule_state, blocks), 1)
    chains = Chains(ChainState([], [], np.zeros((1, settings.components))), [], [])
    return Tile.of(job.rule, origin, cells, SeedState(rule_state, chains, blocks))


def counted(job: Job, tile: Tile) -> int:
    """Return how many told draws the loop has counted in its batches."""
    state = tile.state.rule_state
    return np.add(*draws_made(job.rule, state.batch.t, state.phase, state.position)).item()


def read(job: Job, tile: Tile, draws: Draws, time: Time = Time.UNLIMITED) -> tuple[Tile, Draws]:
    """Run the loop until it has read all the draws or has stopped.

    Return the new tile and the draws that are left unread. Given no draws, the loop still makes one
    turn, unless it has already stopped.
    """
    placement = Placement(this_machine().chosen_devices(all_hosts=False)[:1])
    chains = job.settings.chains
    steps_at_most = max(_LONGEST // (chains * job.settings.components), 1)
    told = Count.of(counted(job, tile) + len(draws))
    budget = dataclasses.replace(job.target.budget.at(time), told=told)
    constants = constants_of_rule(
        job.target._replace(budget=budget), Pace.of(chains, steps_at_most)
    )
    programs = compile_steps_of_rule(job.rule, 1, placement, constants, tile)
    steps = steps_of(programs, {"decide": constants, "check": ()})
    steps = steps._replace(draw=functools.partial(_add_up, job), carry=_move_on)

    def with_unread(draws: list[Draws]) -> Tile:
        chains = tile.state.chains
        chains = chains._replace(current=chains.current._replace(state=draws))
        return tile._replace(state=tile.state._replace(chains=chains))

    tile = with_unread([draws])
    while tile.cells.open.any():
        unread = len(tile.state.chains.current.state[0])
        request = tile.request._replace(size=np.minimum(tile.request.size, min(unread, 2**30)))
        tile = unpack(placement.fetch(turn(steps, pack(tile._replace(request=request)))))
        if not len(tile.state.chains.current.state[0]):
            break
    return with_unread([]), tile.state.chains.current.state[0]


@np.errstate(all="ignore")  # A non-finite draw becomes a status.
def _add_up(job: Job, packed: Any, current: ChainState) -> tuple[Any, Blocks | None, Moved]:
    """Stand in for the loop's `draw` step: summarise the next stretch of the unread draws."""
    request: Request = take(packed.on_host(), 0)
    (unread,), extra, counts = current.state, job.rule.traits.extra, None
    draws = raw = unread[: request.size]
    if extra.size:
        coefficients = jax.tree.map(lambda x: x[..., None], request.coefficients)
        draws = np.column_stack([raw, extra.derive(coefficients, raw.T).T])
        if bins := extra.tables[1]:
            places = extra.locate(coefficients, raw.T)
            counts = np.array([np.bincount(row, minlength=bins) for row in places], float)
    stretch = Stretch.empty(job.rule_state.details, job.settings.components)
    if len(draws):
        stretch = _stretch(job, request, draws, current.last_draw, counts)
    moved = Moved([unread[len(raw) :]], [], draws[-1:].copy() if len(draws) else current.last_draw)
    blocks = None if job.rule.traits.compares_chains else repeat(_blocks(raw, request), 1)
    return Packed.of(repeat(stretch, 1)), blocks, moved


def _stretch(
    job: Job, request: Request, draws: Draws, last_draw: Array, counts: Array | None
) -> Stretch:
    chains, centre, chain_sums = job.settings.chains, request.centre, None
    before_first = draws[:1] if request.idle_chains == chains else last_draw
    previous = np.concatenate([before_first, draws[:-1]])
    scaling = request.shift, request.unit
    sums = PowerSums.of(draws, np.True_, *scaling, previous=previous, centre=centre).total((0,))
    points = [sums.low, sums.high, previous[0], previous[0] if centre is None else centre]
    if job.rule_state.details.chain_sums is not None:
        ends = request.first_chain, -(request.first_chain + len(draws)) % chains
        steps = np.pad(draws, [ends, (0, 0)]).reshape(-1, chains, draws.shape[1])
        chain_sums = (steps - request.shift).sum(0)
    outer = np.stack([np.min(points, 0), np.max(points, 0)])
    return Stretch(sums, outer, Details(chain_sums, counts), Facts.unknown(draws.shape[1]))


def _blocks(draws: Draws, request: Request) -> Blocks:
    """Sum the draws over blocks of consecutive draws, for the loop's test of dependence."""
    size, columns = draws.shape
    table, shift, unit = np.zeros(block_shape(1, columns)), request.shift, request.unit
    length = span_length(request.before + size, table.shape[-1])
    spans = (request.before + np.arange(size)) // length
    numbers, starts = np.unique(spans.astype(int), return_index=True)
    y = (draws - shift[:columns]) / unit[:columns]
    table[:, 0, numbers] = np.add.reduceat(np.column_stack([np.ones(size), y]), starts).T
    return Blocks(table, np.stack([shift[:columns], unit[:columns], (y**2).sum(0)]))


def _move_on(chains: Chains, request: Any, moved: Moved, verdict: Any) -> Chains:
    """Stand in for the loop's `carry` step: drop the draws of a stretch that was accepted."""
    if not verdict.field("accepted")[0]:
        return chains
    return chains._replace(current=ChainState(moved.carried, [], moved.last_draw))
