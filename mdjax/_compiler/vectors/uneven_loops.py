"""Run a `while_loop` whose number of iterations differs from draw to draw.

A rejection sampler is an example. If all draws iterated together, each would cost as much as the
slowest. So when there are many draws, the loop works on a fixed number of them at a time. Each of
those occupies a *place*, and once it finishes, its place goes to a draw that is waiting.

In this module a *turn* is one iteration of the user's loop. A value is *varying* if it has one
entry for each draw.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Bool, Int, Number
from mdjax._compiler.analyses.varying import Flags
from mdjax._compiler.vectors.vector import Vector, store

# The number of places is chosen to fit a core's cache, or to fill a GPU.
_PLACES_ON_A_CPU, _PLACES_ON_AN_ACCELERATOR = 2**9, 2**17
# The free places are refilled when the share that is still iterating falls to this level.
_BUSY = 3 / 4
_FEWEST_FILLS = 4
_WORD = 32
_TRUSTED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Visit(NamedTuple):
    """The state of the outer loop, which alternates between iterating and refilling the places."""

    unfinished: Bool[Array, ""]
    taken: Int[Array, ""]  # the number of draws that have been given a place
    draws: Int[Array, " places"]  # the index of the draw in each place
    going: Bool[Array, " places"]
    inside: list[Array]  # the varying operands of the draws in the places
    results: list[Array | None]


class UnevenLoop(NamedTuple):
    # The loop's test, which maps the operands to a mask of the draws that continue.
    passes: Callable[[list[Array], Vector], jax.Array]
    # The loop's body, which maps the operands to the next carries.
    advance: Callable[[list[Array], Vector], list[Array]]
    operands: list[Array]  # the constants, then the carries
    varying: Flags  # Which operands are varying at the start. Inside the loop, all carries are.
    # Which carries must have correct final values. The others may go on changing after their draw
    # has finished.
    read: Flags
    hazardous: bool  # whether the body must be kept from seeing the values of a finished draw

    def run(self, vector: Vector) -> list[Array]:
        """Run the loop until every draw has finished, and return the final carries."""
        return vector.by_platform(
            cpu=lambda: self._run(vector, _PLACES_ON_A_CPU, _count_by_bits),
            default=lambda: self._run(vector, _PLACES_ON_AN_ACCELERATOR, _count_by_sums),
        )

    def _run(self, vector: Vector, places: int, count_before: Callable[..., Array]) -> list[Array]:
        if vector.size >= _FEWEST_FILLS * places:
            return self._refill(vector, Vector(places, vector.fence), count_before)
        own = self._own(vector, lambda x: x)
        return self._turn(own, self._test(own, vector), 0, vector)[0][-len(self.read) :]

    @property
    def _is_own(self) -> Flags:
        """Which operands have an entry for each draw, once the loop has begun."""
        return self.varying[: -len(self.read)] + [True] * len(self.read)

    def _own(self, vector: Vector, pick: Callable[[Array], Array]) -> list[Array]:
        """Return the initial operands that `_is_own` flags, for the draws that `pick` takes."""
        triples = zip(self.operands, self.varying, self._is_own, strict=True)
        return [pick(x) if varies else vector.spread(x) for x, varies, own in triples if own]

    def _with_shared(self, own: list[Array]) -> list[Array]:
        rest = iter(own)
        return [next(rest) if v else x for x, v in zip(self.operands, self._is_own, strict=True)]

    def _test(self, own: list[Array], vector: Vector) -> jax.Array:
        """Return a mask of the active draws that need another iteration."""
        return vector.among_active(self.passes(self._with_shared(own), vector))

    def _turn(
        self, own: list[Array], going: jax.Array, stragglers: Number, vector: Vector
    ) -> tuple[list[Array], jax.Array]:
        """Iterate until at most `stragglers` draws are unfinished.

        Return the varying operands of all the draws, and a mask of the unfinished ones.
        """
        fixed = own[: -len(self.read)]

        def turn(state: tuple[list[Array], jax.Array]) -> tuple[list[Array], jax.Array]:
            carries, going = state
            given = vector.only(going, fixed + carries) if self.hazardous else fixed + carries
            those_going = vector._replace(active=going)
            after = self.advance(self._with_shared(given), those_going)
            triples = zip(after, carries, self.read, strict=True)
            carries = [vector.where(going, new, old) if read else new for new, old, read in triples]
            return carries, self._test(fixed + carries, those_going)

        start = own[len(fixed) :], going
        carries, going = lax.while_loop(
            lambda x: x[1].sum(dtype=np.int32) > stragglers, turn, start
        )
        return fixed + carries, going

    def _refill(
        self, vector: Vector, places: Vector, count_before: Callable[..., Array]
    ) -> list[Array]:
        """Iterate the draws in the places, and give each place that frees up to a waiting draw."""
        live, busy = vector.size if vector.live is None else vector.live, int(_BUSY * places.size)

        def visit(state: _Visit) -> _Visit:
            waiting = state.taken < live
            inside, going = self._turn(state.inside, state.going, waiting * busy, places)
            results = [
                None if old is None else old.at[..., state.draws].set(new, **_TRUSTED)
                for old, new in zip(state.results, inside[-len(self.read) :], strict=True)
            ]
            following = state.taken + count_before(~going, vector)
            enters = ~going & (following < live)
            draws = store(jnp.where(enters, following, state.draws), vector.fence)

            def pick(x: Array) -> Array:
                return store(x.at[..., draws].get(**_TRUSTED), vector.fence)

            entrants = self._own(places, pick)
            active = enters if vector.active is None else enters & pick(vector.active)
            inside = [places.where(enters, *pair) for pair in zip(entrants, inside, strict=True)]
            taken = following[-1] + ~going[-1]
            going |= self._test(inside, places._replace(active=active))
            return _Visit(waiting, taken, draws, going, inside, results)

        carries = self._own(vector, lambda x: x)[-len(self.read) :]
        first = self._own(places, lambda x: x[..., : places.size])
        active = None if vector.active is None else vector.active[: places.size]
        start = _Visit(
            unfinished=np.True_,
            taken=np.int32(places.size),
            draws=lax.iota(np.int32, places.size),
            going=self._test(first, places._replace(active=active)),
            inside=first,
            results=[x if read else None for x, read in zip(carries, self.read, strict=True)],
        )
        results = lax.while_loop(lambda state: state.unfinished, visit, start).results
        is_live = lax.iota(np.int32, vector.size) < live
        return [
            old if new is None else vector.where(is_live, new, vector.spread(new[..., 0]))
            for new, old in zip(results, carries, strict=True)
        ]


def _count_by_sums(mask: jax.Array, _: Vector) -> jax.Array:
    """Return, for each entry of the mask, the number of True entries before it."""
    return jnp.cumsum(mask, dtype=np.int32) - mask


def _count_by_bits(mask: jax.Array, vector: Vector) -> jax.Array:
    """Return the counts of `_count_by_sums`, by packing the mask into words and counting bits.

    On a CPU, `cumsum` takes longer than an iteration of most loops.
    """
    bits = np.uint32(1) << lax.iota(np.uint32, _WORD)
    words = jnp.where(mask.reshape(-1, _WORD), bits, np.uint32(0)).sum(1, np.uint32, keepdims=True)
    earlier = np.tri(len(words), k=-1, dtype=np.uint32) * lax.population_count(words).T
    counts = earlier.sum(1, np.uint32, keepdims=True) + lax.population_count(words & (bits - 1))
    return store(counts.astype(np.int32), vector.fence).ravel()
