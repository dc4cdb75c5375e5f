"""Exact 64-bit counts of draws, whether or not JAX has 64-bit integers."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Int, UInt32
from mdjax._base.trees import array_module

WORD = 2**32
LARGEST = 2**62  # Two counts of this size can be added without overflow.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Count:
    """An array of unsigned 64-bit integers, each stored as two uint32 words.

    Addition and subtraction wrap around at 2**64.
    """

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]

    @staticmethod
    def of(value: Any) -> Count:
        exact = np.asarray(value, np.uint64)
        return Count((exact // WORD).astype(np.uint32), (exact % WORD).astype(np.uint32))

    @staticmethod
    def of_word(value: Array) -> Count:
        """Return the `Count` of non-negative integers that fit in 32 bits."""
        word = value.astype(np.uint32)
        return Count(array_module(word).zeros_like(word), word)

    @staticmethod
    def ceil(value: jax.Array) -> Count:
        """Round a non-negative float up. NaN and anything above `LARGEST` become `LARGEST`."""
        whole = jnp.where(value < float(LARGEST), jnp.ceil(value), float(LARGEST))
        high = jnp.floor(whole / float(WORD))
        return Count(high.astype(jnp.uint32), (whole - high * float(WORD)).astype(jnp.uint32))

    def __add__(self, other: Count) -> Count:
        low = self.low + other.low
        return Count(self.high + other.high + (low < self.low).astype(np.uint32), low)

    def __sub__(self, other: Count) -> Count:
        borrow = (self.low < other.low).astype(np.uint32)
        return Count(self.high - other.high - borrow, self.low - other.low)

    def __lt__(self, other: Count) -> jax.Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def __getitem__(self, index: Any) -> Count:
        return Count(self.high[index], self.low[index])

    def equals(self, other: Count) -> jax.Array:
        return (self.high == other.high) & (self.low == other.low)

    def smallest(self, where: jax.Array) -> Count:
        """Return the smallest of the entries that `where` selects."""
        top = np.uint32(WORD - 1)
        high = jnp.min(self.high, where=where, initial=top)
        return Count(high, jnp.min(self.low, where=where & (self.high == high), initial=top))

    def capped(self, cap: Any) -> jax.Array:
        """Return min(self, cap) as an int32."""
        low = jnp.minimum(self.low, jnp.asarray(cap, np.uint32)).astype(jnp.int32)
        return jnp.where(self.high > 0, jnp.asarray(cap, np.int32), low)

    def divmod(self, divisor: Any) -> tuple[Count, jax.Array]:
        """Return the quotient and the int32 remainder. The divisor must be at most 2**24."""
        divisor = jnp.asarray(divisor, np.uint32)
        low, rest = jnp.zeros_like(self.low), lax.rem(self.high, divisor)
        for shift in (24, 16, 8, 0):
            rest = (rest << 8) | ((self.low >> shift) & 255)
            low, rest = (low << 8) | lax.div(rest, divisor), lax.rem(rest, divisor)
        return Count(lax.div(self.high, divisor), low), rest.astype(np.int32)

    def remainder(self, divisor: Any) -> jax.Array:
        return self.divmod(divisor)[1]

    def to_float(self) -> jax.Array:
        return jnp.asarray(self.high, float) * float(WORD) + jnp.asarray(self.low, float)

    def to_numpy(self) -> Int[Array, "..."]:
        return np.asarray(self.high, np.int64) * WORD + np.asarray(self.low, np.int64)
