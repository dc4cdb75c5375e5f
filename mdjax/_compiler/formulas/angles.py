"""The trigonometric functions and their inverses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._compiler.formulas.floats import (
    FRACTION_BITS,
    ONE,
    as_float,
    bits_of,
    flipped,
    one_less_square,
    polynomial,
)

_SIN = (-0.16666667, 0.008333317, -0.00019836212, 2.6953126e-06)
_COS = (-0.49999997, 0.04166648, -0.001388334, 2.4138246e-05)
_ATAN = (
    -0.33333167,
    0.19994137,
    -0.14214209,
    0.106789395,
    -0.07580576,
    0.043553516,
    -0.016581168,
    0.0029745866,
)

# The binary digits of 1 / 2π, preceded by 23 zeros. There are enough for the largest float32.
_TURNS = np.array(
    [0x00000051, 0x7CC1B727, 0x220A94FE, 0x13ABE8FA, 0x9A6EE06D, 0xB14ACC9E, 0x21C820FF], np.uint32
).view(np.int32)
# The fine word in `_reduced` starts this many bits after the coarse word. The two overlap by four
# bits, which absorb an error of a few units in the coarse word.
_CLOSER = 28
# The angle of one unit, when a 32-bit word represents a fraction of a full turn.
_RADIANS = 2 * np.pi / 2**32


def sin(x: jax.Array) -> jax.Array:
    quadrant, sine, cosine = _in_its_quadrant(x)
    return flipped(jnp.where(quadrant & 1, cosine, sine), (quadrant << 30) ^ bits_of(x))


def cos(x: jax.Array) -> jax.Array:
    quadrant, sine, cosine = _in_its_quadrant(x)
    return flipped(jnp.where(quadrant & 1, sine, cosine), (quadrant + 1) << 30)


def tan(x: jax.Array) -> jax.Array:
    quadrant, sine, cosine = _in_its_quadrant(x)
    ratio = jnp.where(quadrant & 1, cosine, sine) / jnp.where(quadrant & 1, sine, cosine)
    return flipped(ratio, (quadrant << 31) ^ bits_of(x))


def atan2(y: jax.Array, x: jax.Array) -> jax.Array:
    is_steep = abs(y) > abs(x)
    t = jnp.where(is_steep, abs(x), abs(y)) / jnp.where(is_steep, abs(y), abs(x))
    t = jnp.where(abs(y) == abs(x), jnp.where(y == 0, 0, np.float32(1)), t)
    angle = t + t * (t * t) * polynomial(_ATAN, t * t)
    angle = jnp.where(is_steep, np.pi / 2 - angle, angle)
    return flipped(jnp.where(bits_of(x) < 0, np.pi - angle, angle), bits_of(y))


def atan(x: jax.Array) -> jax.Array:
    return atan2(x, jnp.ones_like(x))


def asin(x: jax.Array) -> jax.Array:
    return atan2(x, jnp.sqrt(one_less_square(x)))


def acos(x: jax.Array) -> jax.Array:
    return atan2(jnp.sqrt(one_less_square(x)), x)


def _in_its_quadrant(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Write |x| as kπ/2 + r, with r near zero, and return k mod 4, sin(r) and cos(r)."""
    size = abs(x)
    quadrant, r = _reduced(bits_of(size))
    quadrant, r = jnp.where(size < 1, 0, quadrant), jnp.where(size < 1, size, r)
    r = jnp.where(size < np.inf, r, np.nan)
    square = r * r
    sine = r + r * square * polynomial(_SIN, square)
    return quadrant, sine, 1 + square * polynomial(_COS, square)


def _reduced(bits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return k mod 4 and r in x = kπ/2 + r, given the bits of a float x of at least 1.

    This is Payne and Hanek's (1983) argument reduction, in 32-bit words. Since x is an integer
    times a power of two, only a window of the digits of 1 / 2π affects the fractional part of x /
    2π. That part is computed as two words: a coarse word of its first 32 bits, and a fine word that
    starts at its 29th bit.
    """
    integer = (bits & (2**FRACTION_BITS - 1)) | 2**FRACTION_BITS
    first, second, third = _window((bits - ONE) >> FRACTION_BITS)

    def turns(word: jax.Array, following: jax.Array) -> jax.Array:
        carry = as_float(integer) * as_float(lax.shift_right_logical(following, np.int32(1)))
        return integer * word + (carry * 2.0**-31).astype(np.int32)

    fine = turns(_joined(first, second, _CLOSER), _joined(second, third, _CLOSER))
    # Subtract the four bits that the fine word also covers, and round to the leading 28 bits.
    coarse = (turns(first, second) - (fine >> _CLOSER) + 8) & -16
    rest = as_float((coarse << 2) >> 2)
    rounded = float(np.float32(_RADIANS))
    small = rest * (_RADIANS - rounded) + as_float(fine) * (_RADIANS / 2**_CLOSER)
    return (coarse + 2**29) >> 30, rest * rounded + small


def _window(start: jax.Array) -> list[jax.Array]:
    """Return three words of `_TURNS`, from bit `start` on. Selects are faster than a gather."""
    words = [jnp.where(start & 64, _TURNS[i + 2], _TURNS[i]) for i in range(5)]
    words = [jnp.where(start & 32, words[i + 1], words[i]) for i in range(4)]
    return [_joined(words[i], words[i + 1], start & 31) for i in range(3)]


def _joined(word: jax.Array, following: jax.Array, skipped: jax.Array | int) -> jax.Array:
    """Return the 32 bits that follow the first `skipped` bits of two consecutive words."""
    rest = jnp.asarray(32 - skipped, np.int32)
    return (word << skipped) | lax.shift_right_logical(following, rest)
