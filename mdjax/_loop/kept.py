"""Store an evenly thinned sample of the draws in a table of a fixed size, for `keep_draws`.

With 9 slots, for example, a chain first stores its steps 0 to 8. The stride then doubles to 2, and
steps 10, 12, 14 and 16 overwrite steps 1, 3, 5 and 7.

In general, step j is stored if the stride divides it, in slot j mod P, where the number of slots P
is odd. The stride is a power of two, so its first P multiples fill every slot. When it doubles, the
new multiples take exactly the slots of the steps that are no longer wanted, so nothing has to move.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.binary import round_up
from mdjax._base.count import Count
from mdjax._base.trees import array_module, float_dtype
from mdjax._compiler.tiling import Tiling

LONGEST_STRIDE = 2**30
MOST_SLOTS = 2**24
_FEWEST_SLOTS = 9  # With this many, the longest stride still covers the default `max_samples`.
_ROUNDING = 1e-6  # a bound on the relative error of a count that is stored as a float
# The number of draws that a CPU copies at once. Most chunks of a long run have few draws to store,
# or none.
_AT_ONCE = 256


def slots_for(wanted: int, chains: int) -> int:
    """Return the odd number of slots for each chain: about three times its share of `wanted`.

    The surplus allows for the draws that are lost when the stride doubles, and to a burn-in.
    """
    return max(3 * (wanted // chains + 1), _FEWEST_SLOTS) | 1


class Thinning(NamedTuple):
    """Which draws of a stretch to keep."""

    position: Count  # the index of the stretch's first draw, in the main path or the final batch
    stride: Int[Array, ""]


class Kept(NamedTuple):
    """The stored draws of the main path, or of the final batch once that has begun."""

    table: Float[Array, "chains slots shown"]  # A slot that no draw has reached is -inf.
    stride: Int[Array, ""]
    seen: Count  # the draws made so far in that main path or final batch

    @staticmethod
    def empty(wanted: int, chains: int, components: int) -> Kept:
        shape = chains, slots_for(wanted, chains), components
        return Kept(np.full(shape, -np.inf, float_dtype()), np.ones((), np.int32), Count.of(0))

    def thinning(self, position: Count, size: Int[Array, ""]) -> Thinning:
        """Return the thinning under which the table still fits after `size` more draws."""
        chains, slots, _ = self.table.shape
        steps = (position.to_float() + size) * ((1 + _ROUNDING) / chains) + 1
        stride = round_up(jnp.clip(steps / slots, 1, LONGEST_STRIDE))
        return Thinning(position, stride.astype(np.int32))

    def with_stretch(
        self, table: Float[Array, "chains slots shown"], thinning: Thinning, size: Int[Array, ""]
    ) -> Kept:
        table = jnp.where(table > -np.inf, table, self.table)
        return Kept(table, thinning.stride, thinning.position + Count.of_word(size))

    def between(self, start: Array, end: Array, most: int) -> tuple[Array, Array]:
        """Return up to `most` evenly spaced draws from steps `start` to `end` of each chain.

        The draws are padded with NaN, and their number is returned too. The table, `start` and
        `end` may have the same leading axes.
        """
        xp, slots = array_module((self, start, end)), self.table.shape[-2]
        first, last = (xp.ceil(x * (1 - _ROUNDING) / self.stride) for x in (start, end))
        first, held = first.astype(np.int32), xp.maximum(last - first, 0).astype(np.int32)
        spacing = xp.maximum(-(-held // most), 1)
        offsets = spacing[..., None] * np.arange(most, dtype=np.int32)
        places = _product_mod(first[..., None] + offsets, self.stride[..., None], slots)
        draws = xp.take_along_axis(self.table, places[..., None, :, None], axis=-2)
        is_held = (offsets < held[..., None])[..., None, :, None]
        return xp.where(is_held, draws, np.nan), -(-held // spacing)


def _product_mod(a: Array, b: Array, modulus: int) -> Array:
    """Return a * b mod `modulus`, taking four bits of b at a time so that int32 never overflows."""
    a, b, product = a % modulus, b % modulus, 0
    for shift in range(20, -1, -4):
        product = (product * 16 + a * (b >> shift & 15)) % modulus
    return product


class Keeper:
    """Copies the draws of a chunk that are to be kept into their slots."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        tiling: Tiling,
        thinning: Thinning,
        waits: jax.Array,
        sizes: jax.Array,
    ) -> None:
        """Prepare to store the draws of one stretch, in tables that have `shape` for each seed.

        `sizes` and `waits` have the shape (seeds, chains). A chain makes `sizes` draws, and its
        first comes after `waits` draws of the stretch.
        """
        chains, slots, shown = shape
        self._shape = sizes.size, slots, shown
        self._chunk, self._sizes = tiling.chunk, sizes.ravel()
        most = min(tiling.chunk, slots)
        self._rows = min(most, max(_AT_ONCE // sizes.size, 1)) if tiling.on_cpu else most
        self._is_one_go = self._rows == most

        steps, rest = thinning.position.divmod(chains)
        late = (rest[:, None] + waits >= chains).astype(np.int32)
        stride = jnp.broadcast_to(thinning.stride[:, None], sizes.shape)
        self._stride = stride.ravel()
        # Only the low bits of the step number matter, because the stride is a power of two.
        self._step = (steps.low.astype(np.int32)[:, None] + late).ravel()
        self._slot = (steps.remainder(slots)[:, None] + late).ravel()

    def empty(self) -> jax.Array:
        return jnp.full(self._shape, -np.inf, float_dtype())

    def add(self, table: jax.Array, draws: jax.Array, done: jax.Array) -> jax.Array:
        """Store the wanted draws of a chunk, which starts at each chain's draw number `done`."""
        (lanes, slots, shown), stride = self._shape, self._stride
        lane, first = np.arange(lanes, dtype=np.int32), -(self._step + done) & (stride - 1)
        rows = jnp.minimum(self._sizes - done, self._chunk)
        wanted = lax.div(rows - first + (stride - 1), stride)

        def copy(turn: jax.Array | int, table: jax.Array) -> jax.Array:
            number = turn * self._rows + np.arange(self._rows, dtype=np.int32)[:, None]
            row = jnp.where(number < wanted, first + number * stride, 0)
            slot = jnp.where(number < wanted, (self._slot + done + row) % slots, slots)
            chosen = jnp.moveaxis(draws[:shown, row * lanes + lane], 0, -1)
            return table.at[lane, slot].set(chosen, mode="drop")

        if self._is_one_go:
            return copy(0, table)
        return lax.fori_loop(np.int32(0), -(-wanted.max() // self._rows), copy, table)
