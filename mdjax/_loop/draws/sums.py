"""The running sums of a stretch.

A *lane* is one chain of one seed. A chunk consists of *rows*, each with one draw of every lane, and
its arrays have those rows end to end on their last axis (see `_compiler/chunks.py`). A draw is
*live* if it belongs to the stretch, and does not merely pad the last chunk.

Each sum is kept as many partial sums, called *slots*, which are combined when the stretch ends. On
a CPU, a chunk is cut into a few *parts* of equal length, and there is a slot for each position in a
part, so that adding is elementwise. An accelerator can reduce a chunk faster than it could update
so many slots, so it has one slot for each lane.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Int, Number, Shaped
from mdjax._base.power_sums import PowerSums
from mdjax._base.trees import take
from mdjax._compiler.program import Operation
from mdjax._compiler.stages import Stages
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.vectors.vector import store
from mdjax._loop.draws.chains import Sampler
from mdjax._loop.draws.extra_sums import ExtraSums
from mdjax._loop.kept import Keeper
from mdjax._loop.loop import Request

# On a CPU, each slot takes this many draws of a chunk at once, which saves passes over the slots.
_PARTS = 4
# A chunk with more rows than this may be longer than a block of the test for dependence. Its draws
# are then stored, so that `BlockSums` can divide them among blocks.
RUN = 64

Leaf = TypeVar("Leaf")


class Totals(NamedTuple):
    powers: PowerSums
    # The increments of the state's leaves that the step only adds to, with the slots on the last
    # axis.
    terms: list[Array]
    # The increments of the leaves that the step adds to at random indices, with one row per lane.
    tables: list[Array]
    last_draw: Float[Array, "components lanes"]
    draws: Float[Array, "raw draws"] | None  # the latest chunk's draws, if the blocks need them
    counts: Shaped[Array, " bins"] | None  # the counts in the statistic's histograms
    kept: Float[Array, "lanes slots shown"] | None


class Accumulator:
    def __init__(
        self,
        sampler: Sampler,
        tiling: Tiling,
        request: Request,
        sizes: jax.Array,
        waits: Array,
        opens: jax.Array,
    ) -> None:
        """Prepare for a stretch. `sizes`, `waits` and `opens` have shape (seeds, chains).

        `sizes` is the number of draws that each chain makes, and `waits` is the number of the
        stretch's draws that come before its first. `opens` says whether the chain has yet to draw
        in this batch.
        """
        self._sampler, self._tiling, self._request = sampler, tiling, request
        self._sizes, self._opens = sizes, opens
        self._extra_sums = None
        if sampler.extra.size:
            self._extra_sums = ExtraSums(sampler.extra, tiling, request.coefficients, sizes)
        table = sampler.chains, sampler.slots, sampler.code.draw.size
        self._keeper = request.thinning and Keeper(table, tiling, request.thinning, waits, sizes)
        self._scatters = Scatters(sampler.stages, tiling, sizes.ravel())
        self._rows = max(tiling.chunk // _PARTS, 1) if tiling.on_cpu else 1
        self._slots = self._rows * sizes.size

        def by_slot(by_seed: jax.Array) -> jax.Array:
            if len(by_seed) == 1:
                return by_seed.T
            return jnp.tile(jnp.repeat(by_seed.T, sizes.shape[1], axis=1), self._rows)

        scaling = by_slot(request.shift), by_slot(request.unit)
        centre = None if request.centre is None else by_slot(request.centre)
        # A slot gets a live draw from each part whose first row is less than the slot's `reach`.
        reach = (sizes.ravel() - jnp.arange(self._rows, dtype=np.int32)[:, None]).ravel()
        fence = tiling.fence if sizes.size > 1 else None
        self._scaling, self._centre, self._reach = store((scaling, centre, reach), fence)

    def empty(self, last_draw: jax.Array) -> Totals:
        sampler, (seeds, chains, components) = self._sampler, last_draw.shape
        avals = [sampler.stages.step.avals[slot] for slot in self._dense(sampler.stages.wanted)]
        blank = [jnp.zeros((*aval.shape, self._slots), aval.dtype) for aval in avals]
        blank[0] = jnp.zeros((components, self._slots), last_draw.dtype)
        powers, terms = self._part(blank, blank[0] if sampler.watched else None, 0)
        shape = (sampler.code.draw.size, self._tiling.chunk * seeds * chains)
        is_long = sampler.watched and self._tiling.chunk > RUN
        draws = jnp.zeros(shape, last_draw.dtype) if is_long else None
        counts = self._extra_sums and self._extra_sums.no_counts()
        last = last_draw.reshape(-1, components).T
        terms, tables = [*map(jnp.zeros_like, terms)], self._scatters.empty()
        kept = self._keeper and self._keeper.empty()
        return Totals(powers.cleared(), terms, tables, last, draws, counts, kept)

    def add(self, totals: Totals, outputs: list[Array], done: jax.Array) -> Totals:
        """Add a chunk's outputs to the totals. `done` rows of the stretch precede the chunk.

        `outputs` has the values that `Stages.wanted` lists.
        """
        powers, terms, tables, last, latest, counts, kept = totals
        tiling, lanes, previous = self._tiling, self._sizes.size, None
        outputs = store(outputs, tiling.fence)
        tables, outputs = self._scatters.add(tables, outputs, done), [*self._dense(outputs)]
        raw = outputs[0]
        if self._keeper and kept is not None:
            kept = self._keeper.add(kept, raw, done)
        if self._extra_sums:
            counts = None if counts is None else self._extra_sums.count(counts, raw, done)
            outputs = [self._extra_sums.extend(raw), *outputs[1:]]
        if self._sampler.watched:
            draws, left = outputs[0], self._sizes.ravel() - done
            last = jnp.where(self._opens.ravel() & (done == 0), draws[:, :lanes], last)
            previous = store(jnp.concatenate([last, draws[:, :-lanes]], axis=1), tiling.fence)
            row = jnp.clip(left - 1, 0, tiling.chunk - 1)
            last = jnp.where(left > 0, draws[:, row * lanes + np.arange(lanes)], last)
        for more, more_terms in self._parts(outputs, previous, done):
            powers, terms = powers.plus(more), jax.tree.map(jnp.add, terms, more_terms)
        latest = None if latest is None else raw[: len(latest)]
        return Totals(powers, terms, tables, last, latest, counts, kept)

    def total(self, totals: Totals) -> PowerSums:
        """Combine the slots into power sums of shape (seeds, components)."""
        slots = jax.tree.map(lambda x: x.reshape(-1, self._rows, *self._sizes.shape), totals.powers)
        return jax.tree.map(jnp.transpose, slots.total((1, 3)))

    def chain_sums(self, totals: Totals) -> jax.Array:
        """Return the sum of each chain's draws, less a constant that is common to its seed.

        The result has shape (seeds, chains, components).
        """
        request, first = self._request, totals.powers.first
        sums = jnp.moveaxis(first.reshape(-1, self._rows, *self._sizes.shape).sum(1), 0, -1)
        extra_draws = self._sizes - request.size[:, None] // self._sampler.chains
        shift, unit = request.shift[:, None], request.unit[:, None]
        return sums * unit + extra_draws[..., None] * shift

    def counts(self, totals: Totals) -> jax.Array | None:
        if self._extra_sums is None or totals.counts is None:
            return None
        return self._extra_sums.totals(totals.counts)

    def terms(self, totals: Totals) -> list[Array]:
        """Return the increments of the leaves that the step only adds to, with one row per lane."""
        parts = [x.reshape(*x.shape[:-1], self._rows, self._sizes.size) for x in totals.terms]
        return [jnp.moveaxis(x.sum(-2, dtype=x.dtype), -1, 0) for x in parts] + totals.tables

    def _dense(self, wanted: Sequence[Leaf]) -> Sequence[Leaf]:
        """Drop the trailing pairs of indices and amounts, which `Scatters` handles."""
        return wanted[: len(wanted) - 2 * len(self._sampler.stages.scatters)]

    def _parts(
        self, outputs: list[Array], previous: Array | None, done: jax.Array
    ) -> Iterator[tuple[PowerSums, list[Array]]]:
        """Yield the power sums and the state's increments that a chunk adds to the slots."""
        chunk, slots = self._tiling.chunk, self._slots
        if self._tiling.on_cpu:
            for i in range(chunk // self._rows):
                part = take((outputs, previous), np.s_[..., i * slots : (i + 1) * slots])
                yield self._part(part[0], part[1], done + i * self._rows)
            return
        rows = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], chunk, slots), (outputs, previous))
        numbers = done + jnp.arange(chunk, dtype=np.int32)
        powers, terms = jax.vmap(self._part, (-2, -2, 0))(rows[0], rows[1], numbers)
        yield powers.reduced((0,)), [x.sum(0, x.dtype) for x in terms]

    def _part(
        self, outputs: list[Array], previous: Array | None, first_row: Number
    ) -> tuple[PowerSums, list[Array]]:
        live, observed = first_row < self._reach, 1 + self._sampler.conditional
        variances = outputs[1] if self._sampler.conditional else None
        powers = PowerSums.of(
            outputs[0],
            live,
            *self._scaling,
            previous=previous,
            centre=self._centre,
            variances=variances,
        )
        return powers, [jnp.where(live, term, jnp.zeros_like(term)) for term in outputs[observed:]]


class Scatters:
    """The increments of state leaves that a step adds to at random indices, such as histograms."""

    def __init__(self, stages: Stages, tiling: Tiling, sizes: Int[Array, " lanes"]) -> None:
        """Prepare for a stretch. `sizes` is the number of draws that each lane makes."""
        self._stages, self._rows, self._sizes = stages, tiling.chunk, sizes

    def empty(self) -> list[Array]:
        avals = [self._stages.step.avals[op.inputs[0]] for op in self._stages.scatters]
        return [jnp.zeros((len(self._sizes), *aval.shape), aval.dtype) for aval in avals]

    def add(self, tables: list[Array], outputs: list[Array], done: jax.Array) -> list[Array]:
        """Add a chunk's amounts to the tables. `done` rows of the stretch precede the chunk."""
        if not tables:
            return []
        live = (done + jnp.arange(self._rows, dtype=np.int32)[:, None] < self._sizes).ravel()
        pairs, added = outputs[-2 * len(tables) :], []
        for op, table, places, amounts in zip(
            self._stages.scatters, tables, pairs[::2], pairs[1::2], strict=True
        ):
            amounts = jnp.where(live, amounts, jnp.zeros_like(amounts))
            add_rows = jax.vmap(functools.partial(_add_rows, op))
            added.append(add_rows(table, self._by_lane(places), self._by_lane(amounts)))
        return added

    def _by_lane(self, flat: jax.Array) -> jax.Array:
        rows = flat.reshape(*flat.shape[:-1], self._rows, len(self._sizes))
        return jnp.moveaxis(rows, (-1, -2), (0, 1))


def _add_rows(op: Operation, table: jax.Array, places: jax.Array, amounts: jax.Array) -> jax.Array:
    """Apply the scatter-add `op` to indices (`places`) and amounts with an extra first axis."""
    axes = op.params["dimension_numbers"]
    shifted = {
        name: tuple(axis + 1 for axis in getattr(axes, name))
        for name in ("update_window_dims", "scatter_indices_batching_dims")
    }
    return lax.scatter_add(table, places, amounts, axes._replace(**shifted), mode=op.params["mode"])
