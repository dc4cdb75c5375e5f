"""Copy the draws of a chunk that `keep_draws` wants into their slots."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.trees import float_dtype
from mdjax._compiler.tiling import Tiling
from mdjax._loop.draws.sampler import Sampler
from mdjax._loop.kept import Thinning

_AT_ONCE = 256  # draws that a CPU copies in one go. Most chunks of a long run have few or none.


class Keeper:
    def __init__(
        self,
        sampler: Sampler,
        tiling: Tiling,
        thinning: Thinning,
        waits: jax.Array,
        sizes: jax.Array,
    ) -> None:
        """Each of (seeds, chains) draws `sizes` times, after `waits` draws of the stretch."""
        self._shape = sizes.size, sampler.slots, sampler.code.draw.size
        self._chunk, self._sizes = tiling.chunk, sizes.ravel()
        most = min(tiling.chunk, sampler.slots)
        self._rows = min(most, max(_AT_ONCE // sizes.size, 1)) if tiling.on_cpu else most
        self._is_one_go = self._rows == most

        steps, rest = thinning.position.divmod(sampler.chains)
        late = (rest[:, None] + waits >= sampler.chains).astype(np.int32)
        stride = jnp.broadcast_to(thinning.stride[:, None], sizes.shape)
        self._stride = stride.ravel()
        self._step = (steps.low.astype(np.int32)[:, None] + late).ravel()  # Its low bits suffice.
        self._slot = (steps.remainder(sampler.slots)[:, None] + late).ravel()

    def empty(self) -> jax.Array:
        return jnp.full(self._shape, -np.inf, float_dtype())

    def add(self, table: jax.Array, draws: jax.Array, done: jax.Array) -> jax.Array:
        """A chunk's draws, which follow `done` rows of the stretch."""
        (lanes, slots, shown), stride = self._shape, self._stride
        lane, first = np.arange(lanes, dtype=np.int32), -(self._step + done) & (stride - 1)
        wanted = lax.div(
            jnp.minimum(self._sizes - done, self._chunk) - first + (stride - 1), stride
        )

        def copy(turn: jax.Array | int, table: jax.Array) -> jax.Array:
            number = turn * self._rows + np.arange(self._rows, dtype=np.int32)[:, None]
            row = jnp.where(number < wanted, first + number * stride, 0)
            slot = jnp.where(number < wanted, (self._slot + done + row) % slots, slots)
            chosen = jnp.moveaxis(draws[:shown, row * lanes + lane], 0, -1)
            return table.at[lane, slot].set(chosen, mode="drop")

        if self._is_one_go:
            return copy(0, table)
        return lax.fori_loop(np.int32(0), -(-wanted.max() // self._rows), copy, table)
