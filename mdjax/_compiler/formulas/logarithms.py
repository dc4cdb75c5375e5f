"""`log1p`, and the functions that are computed from a logarithm: `erf_inv`, `power` and `cbrt`."""

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._compiler.formulas.floats import (
    FRACTION_BITS,
    ONE,
    TINY,
    as_float,
    as_int,
    bits_of,
    flipped,
    from_bits,
    head,
    is_normal,
    one_less_square,
    polynomial,
)

_ATANH = (0.33333388, 0.19988771, 0.14935865)
_FINE_ATANH = (0.3333333, 0.20000167, 0.14268655, 0.11791076)
_EXP2 = (0.24022648, 0.055503618, 0.009618529, 0.0013390387, 0.0001532083)
_ERF_INV_ABOVE = (0.88622695, 0.30654225, 0.059589364, 0.0077655916, 0.00064388954, 2.4311386e-05)
_ERF_INV_BELOW = (1.0, 0.08409687, 0.032189205, 0.0018770585, 0.0001795279, 1.2907565e-06)

_ROOT_HALF = 0x3F3504F3  # the bits of √½
_LN2 = float(np.log(2))
# `_exp2` rounds its argument to a multiple of 2**-11. Multiplying such a fraction by the leading 12
# bits of ln 2, and adding 1, is exact in float32.
_STEP_BITS = 11
_PAST_THE_RANGE = 160  # 2**160 overflows float32, and 2**-160 underflows it.
# `power` clips its exponent to this size. The number is even, like every larger float32, and large
# enough that any base of magnitude other than 1 overflows or underflows.
_HUGE = 2.0**40


def log1p(x: jax.Array) -> jax.Array:
    rounded = 1 + x
    exponent, fraction = _split(rounded)
    inside = _log(exponent, jnp.where(exponent == 0, x, fraction - 1))
    outside = jnp.where(x == -1, -np.inf, jnp.where(x < -1, np.nan, x))
    return jnp.where((x > -1) & (x < np.inf) & (rounded != 1), inside, outside)


def erf_inv(x: jax.Array) -> jax.Array:
    room = one_less_square(x)
    exponent, fraction = _split(room)
    w = -_log(exponent, fraction - 1)
    ratio = polynomial(_ERF_INV_ABOVE, w) / polynomial(_ERF_INV_BELOW, w)
    return x * jnp.where(room > 0, ratio, jnp.where(room == 0, np.float32(np.inf), np.nan))


def power(x: jax.Array, y: jax.Array) -> jax.Array:
    size, y = abs(x), jnp.where(abs(y) > _HUGE, jnp.sign(y) * _HUGE, y)
    high, low = _fine_log2(size)
    result = _exp2(head(y) * high, (y - head(y)) * high + y * low)
    at_an_end = jnp.where((size > 1) == (y > 0), np.float32(np.inf), 0)
    is_inside, is_whole = is_normal(size), jnp.floor(y) == y
    result = jnp.where(is_inside, result, at_an_end)
    result = jnp.where(is_whole & (2 * jnp.floor(y / 2) != y), flipped(result, bits_of(x)), result)
    is_undefined = jnp.isnan(x) | jnp.isnan(y) | (is_inside & (x < 0) & ~is_whole)
    return jnp.where((x == 1) | (abs(y) < TINY), 1, jnp.where(is_undefined, np.nan, result))


def cbrt(x: jax.Array) -> jax.Array:
    """Return the cube root, by Newton's method.

    Dividing the float's exponent by 3 gives a first guess within 6%, and each step squares the
    relative error.
    """
    size = abs(x)
    root = from_bits(as_int(as_float(bits_of(size) - ONE) * (1 / 768)) * 256 + (ONE - 2**18))
    for _ in range(3):
        root += (size / (root * root) - root) * (1 / 3)
    return jnp.where(is_normal(size), flipped(root, bits_of(x)), x)


def _split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return k and m such that x = 2**k * m, with m between √½ and √2."""
    exponent = (bits_of(x) - _ROOT_HALF) >> FRACTION_BITS
    return as_float(exponent), from_bits(bits_of(x) - (exponent << FRACTION_BITS))


def _log(exponent: jax.Array, f: jax.Array) -> jax.Array:
    """Return log(2**exponent * (1 + f)).

    With s = f / (2 + f), this uses the identities log(1 + f) = 2 atanh(s) and 2s = f - sf.
    """
    s = f / (2 + f)
    square = s * s
    return exponent * _LN2 + (f - s * (f - 2 * square * polynomial(_ATANH, square)))


def _fine_log2(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log2(x) as its leading 12 bits and a remainder, together accurate to about 30 bits."""
    exponent, fraction = _split(x)
    f, inverse = fraction - 1, 1 / (fraction + 1)
    high = head(f * inverse)
    low = ((f - 2 * high) - high * head(f) - high * (f - head(f))) * inverse
    s = high + low
    low += s * (s * s) * polynomial(_FINE_ATANH, s * s)
    high, low = _times(2 / _LN2, high, low)
    leading = head(exponent + high + low)
    return leading, ((exponent - leading) + high) + low


def _exp2(high: jax.Array, low: jax.Array) -> jax.Array:
    """Return 2**(high + low), so accurately that a result which float32 can represent is exact."""
    total = high + low
    in_range = abs(total) < _PAST_THE_RANGE
    steps = as_int(total * 2**_STEP_BITS)
    exponent = (steps + 2 ** (_STEP_BITS - 1)) >> _STEP_BITS
    coarse = as_float(steps - (exponent << _STEP_BITS)) * 2**-_STEP_BITS
    fine = (high - as_float(steps) * 2**-_STEP_BITS) + low
    r, (exact, rest) = coarse + fine, _times(_LN2, coarse, fine)
    result = (1 + exact) + (rest + r * r * polynomial(_EXP2, r))
    # Scale in two steps, because 2**exponent may overflow even if the result does not.
    for part in (exponent >> 1, exponent - (exponent >> 1)):
        result *= from_bits(ONE + (part << FRACTION_BITS))
    return jnp.where(in_range, result, jnp.where(total > 0, np.float32(np.inf), 0))


def _times(constant: float, high: jax.Array, low: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return constant * (high + low) as a leading product and a small remainder.

    The leading product is exact if `high` has at most 12 significant bits.
    """
    leading = float((np.float32(constant).view(np.int32) & -(2**12)).view(np.float32))
    return leading * high, (constant - leading) * high + constant * low
