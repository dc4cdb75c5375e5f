"""Run a `while_loop` whose number of turns differs from draw to draw."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._compiler.vectors.vector import Vector, store

_TILE = 512  # draws that turn together while the others wait
_BUSY = _TILE * 5 // 8  # With no more than this left going, the free places are worth filling.
_FEWEST_TILES = 4
_TRUSTED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class UnevenLoop(NamedTuple):
    passes: Callable[[list[Array], Vector], jax.Array]  # operands -> which draws go on
    advance: Callable[[list[Array], Vector], list[Array]]  # operands -> carries
    operands: list[Array]  # the constants, then the carries, which all vary
    varying: list[bool]
    constants: int
    hazardous: bool  # The body must not see a draw that has finished.

    def run(self, vector: Vector, read: list[bool]) -> list[Array]:
        """The final carries. Those that are not `read` may be left unfinished."""
        own = [x for x, varies in zip(self.operands, self.varying, strict=True) if varies]

        def together() -> list[Array]:
            return self._turn_together(own, 0, vector)[0][-len(read) :]

        if vector.fence is None or vector.size < _FEWEST_TILES * _TILE:
            return together()
        if vector.fence == "branch":
            return lax.platform_dependent(
                cpu=lambda: self._refill(own, vector, read), default=together
            )
        return self._refill(own, vector, read)

    def _with_shared(self, own: list[Array]) -> list[Array]:
        rest = iter(own)
        return [next(rest) if v else x for x, v in zip(self.operands, self.varying, strict=True)]

    def _turn_together(
        self, own: list[Array], stragglers: Any, vector: Vector
    ) -> tuple[list[Array], jax.Array]:
        """Until at most `stragglers` draws go on: all operands, and which draws do."""
        fixed = own[: sum(self.varying[: self.constants])]

        def test(carries: list[Array]) -> jax.Array:
            return self.passes(self._with_shared(fixed + carries), vector)

        def turn(state: tuple[list[Array], jax.Array]) -> tuple[list[Array], jax.Array]:
            carries, going = state
            given = vector.only(going, fixed + carries) if self.hazardous else fixed + carries
            after = self.advance(self._with_shared(given), vector)
            carries = [vector.where(going, *pair) for pair in zip(after, carries, strict=True)]
            return carries, test(carries)

        carries = own[len(fixed) :]
        carries, going = lax.while_loop(
            lambda state: state[1].sum(dtype=np.int32) > stragglers, turn, (carries, test(carries))
        )
        return fixed + carries, going

    def _refill(self, own: list[Array], vector: Vector, read: list[bool]) -> list[Array]:
        """Turn one tile of draws, and give the places of those that finish to those that wait.

        Turning all draws together would cost each the turns of the slowest.
        """
        tile, everyone = Vector(_TILE, vector.fence), lax.iota(np.int32, vector.size)
        live = vector.size if vector.live is None else vector.live

        def visit(state: _Visit) -> _Visit:
            waiting = state.taken < live
            inside, going = self._turn_together(state.inside, jnp.where(waiting, _BUSY, 0), tile)
            results = [
                None if old is None else old.at[..., state.draws].set(new, **_TRUSTED)
                for old, new in zip(state.results, inside[-len(read) :], strict=True)
            ]
            following = state.taken + _count_before(~going)
            enters = ~going & (following < live)
            draws = store(jnp.where(enters, following, state.draws), vector.fence)
            entrants = store([x.at[..., draws].get(**_TRUSTED) for x in own], vector.fence)
            inside = [tile.where(enters, *pair) for pair in zip(entrants, inside, strict=True)]
            return _Visit(waiting, following[-1] + ~going[-1], draws, inside, results)

        carries = own[-len(read) :]
        results = [x if wanted else None for x, wanted in zip(carries, read, strict=True)]
        first = [x[..., :_TILE] for x in own]
        start = _Visit(np.True_, np.int32(_TILE), everyone[:_TILE], first, results)
        results = lax.while_loop(lambda state: state.unfinished, visit, start).results
        return [
            old if new is None else vector.where(everyone < live, new, vector.spread(new[..., 0]))
            for new, old in zip(results, carries, strict=True)
        ]


class _Visit(NamedTuple):
    unfinished: Any
    taken: Any  # draws that have been given a place
    draws: Any  # the one in each place of the tile
    inside: list[Array]  # their operands
    results: list[Array]


def _count_before(mask: jax.Array) -> jax.Array:
    """By counting the bits of words, since XLA's cumsum takes longer than a turn of most loops."""
    bits = np.uint32(1) << lax.iota(np.uint32, 32)
    words = jnp.where(mask.reshape(-1, 32), bits, np.uint32(0)).sum(1, np.uint32, keepdims=True)
    earlier = np.tri(len(words), k=-1, dtype=np.uint32) * lax.population_count(words).T
    counts = earlier.sum(1, np.uint32, keepdims=True) + lax.population_count(words & (bits - 1))
    return counts.astype(np.int32).ravel()
