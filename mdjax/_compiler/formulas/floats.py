"""Helpers that work on the bits of a float32, and that evaluate polynomials."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FRACTION_BITS = 23
ONE = 0x3F800000  # the bits of 1.0
TINY = np.finfo(np.float32).tiny  # the least normal number
SIGN = np.int32(-(2**31))


def bits_of(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, np.int32)


def from_bits(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, np.float32)


def as_float(integer: jax.Array) -> jax.Array:
    return lax.convert_element_type(integer, np.float32)


def as_int(x: jax.Array) -> jax.Array:
    """Round x to the nearest integer, for |x| < 2**22.

    Adding a large offset does the rounding, at a third of the cost of a conversion.
    """
    offset = np.float32(1.5 * 2**FRACTION_BITS)
    return bits_of(x + offset) - offset.view(np.int32)


def is_normal(size: jax.Array) -> jax.Array:
    return (size >= TINY) & (size < np.inf)


def head(x: jax.Array) -> jax.Array:
    """Return x truncated to 12 significant bits. The product of two such numbers is exact."""
    return from_bits(bits_of(x) & -(2**12))


def one_less_square(x: jax.Array) -> jax.Array:
    """Return 1 - x**2 without cancellation.

    The `abs` keeps XLA from merging these sums with the sums that computed x.
    """
    return (1 - abs(x)) * (1 + abs(x))


def flipped(x: jax.Array, bits: jax.Array) -> jax.Array:
    """Return x, negated wherever the top bit of `bits` is set."""
    return from_bits(bits_of(x) ^ (bits & SIGN))


def polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """Evaluate a polynomial whose coefficients are given lowest power first.

    This uses Estrin's scheme, in which a core can overlap more operations than in Horner's.
    """
    terms: list[jax.typing.ArrayLike] = [*map(np.float32, coefficients)]
    while len(terms) > 1:
        pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return jnp.asarray(terms[0])
