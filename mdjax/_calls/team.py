"""Share one estimate's stretch among cores, devices and hosts.

Each worker takes some of the chains, or else a range of the keys of a batch that has no
recurrence. The draws are the same either way; only the order of their sums differs.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.count import Count
from mdjax._base.trees import take
from mdjax._calls.devices import Devices, Placement, compile_step, thread_count
from mdjax._calls.threads import Threads
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import Parameters
from mdjax._engine.blocks import Blocks
from mdjax._engine.drawing import Drawn, draw_stretch
from mdjax._engine.sampler import ChainState, Request, Sampler
from mdjax._engine.totals import Totals

Share = tuple[Any, Request, ChainState]  # a worker's first chain, its request and its chains


def team_size(sampler: Sampler, devices: Devices) -> int:
    """How many workers one estimate can keep busy."""
    if sampler.stages.costs["draw"].callbacks:
        return 1  # Python runs one callback at a time, and the user's may rely on that.
    if not sampler.in_sequence:
        return len(devices) * thread_count(devices)
    if sampler.chains == 1:
        return 1
    return len(devices) if len(devices) > 1 else min(thread_count(devices), sampler.chains)


class Team:
    """The driver's `draw` step, for one seed."""

    def __init__(
        self,
        sampler: Sampler,
        tiling: Tiling,
        parameters: Parameters,
        placement: Placement,
        threads: Threads,
        example: tuple[Request, ChainState],
    ) -> None:
        self._sampler, self._chunk = sampler, tiling.chunk
        self._placement, self._threads = placement, threads
        self._size = team_size(sampler, placement.devices)
        self._first_chain = placement.share(np.zeros(1, np.int32))
        shares = self._shares(*example)
        rows = shares[0] if len(placement.devices) == 1 else _concatenate(shares, axis=0)
        self._draw = compile_step(
            _draw_share, placement, static=(sampler, tiling), shared=(parameters,), rows=rows
        )

    def __call__(self, request: Request, current: ChainState) -> Drawn:
        placement, ranges = self._placement, self._sampler.chains == 1
        if ranges and len(placement.devices) == 1 and np.asarray(request.size)[0] <= self._chunk:
            return self._draw(self._first_chain, request, current)  # Not worth sharing.
        shares = self._shares(request, current)
        if len(placement.devices) > 1:
            drawn = placement.fetch(self._draw(*placement.split(_concatenate(shares, axis=0))))
            parts = [take(drawn, np.s_[i : i + 1]) for i in range(self._size)]
        else:
            busy = [share for share in shares[1:] if not ranges or share[1].size[0] > 0]
            others = [self._threads.submit(self._draw_here, share) for share in busy]
            parts = [self._draw_here(shares[0]), *(other.result() for other in others)]

        moves, blocks = [part.moved for part in parts], parts[0].blocks
        if ranges:
            with np.errstate(all="ignore"):
                terms = [sum(x[1:], x[0]) for x in zip(*(m.terms for m in moves), strict=True)]
            moved = moves[0]._replace(terms=terms)
        else:
            moved = take(_concatenate(moves, axis=1), np.s_[:, : self._sampler.chains])
            blocks = blocks and Blocks.combine([part.blocks for part in parts])
        totals = Totals.combine([part.totals for part in parts], self._sampler.chains)
        return Drawn(totals, blocks, moved)

    def _draw_here(self, share: Share) -> Drawn:
        return self._placement.fetch(self._draw(*share))

    def _shares(self, request: Request, current: ChainState) -> list[Share]:
        chains, workers = self._sampler.chains, range(self._size)
        if chains > 1:
            current, each = jax.tree.map(np.asarray, current), -(-chains // self._size)
            # The last worker's spare places hold copies of a chain, and draw nothing.
            numbers = np.arange(each * self._size, dtype=np.int32).reshape(self._size, each)
            return [
                (own[:1], request, take(current, np.s_[:, np.minimum(own, chains - 1)]))
                for own in numbers
            ]
        size, first = np.asarray(request.size), jax.tree.map(np.asarray, request.first_key)
        each = -(-size // (self._size * self._chunk)) * self._chunk
        return [
            (
                np.zeros(1, np.int32),
                request._replace(
                    first_key=first + Count.of_word(i * each),
                    size=np.clip(size - i * each, 0, each),
                ),
                current,
            )
            for i in workers
        ]


def _draw_share(
    sampler: Sampler, tiling: Tiling, parameters: Parameters, first_chain: Array, *rest: Any
) -> Drawn:
    return draw_stretch(sampler, tiling, parameters, first_chain[0], *rest)


def _concatenate(trees: list[Any], *, axis: int) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)
