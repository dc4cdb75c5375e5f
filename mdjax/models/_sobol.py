"""Sobol' points under a hashed Owen scrambling, each computed directly from its index."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from mdjax._base.arrays import Array, UInt32
from mdjax._base.checks import require_integer
from mdjax._model import Model, require_function
from mdjax.models._common import inside_unit_interval

_BITS = 32
_ROUNDS = 3  # The number of rounds in the hash that scrambles the digits.
_MOST_DIMENSIONS = 21_201  # Joe and Kuo's table of direction numbers ends here.


class SobolState(NamedTuple):
    index: UInt32[Array, ""]  # The index of the next point.
    scrambling: UInt32[Array, "words dim"]


def sobol(f: Callable[[jax.Array], Any], dim: int) -> Model:
    """Integrate `f` over the unit cube by quasi-Monte Carlo. Use it with `rules.replicated()`.

    Each chain is an independent scrambling of Sobol' points, with Joe and Kuo's direction numbers.
    Every point is uniformly distributed, and no coordinate is ever 0 or 1. The gain over plain
    sampling is largest if `f` is smooth and its first coordinates matter most.

    Args:
        f: maps an array of shape `(dim,)` to a draw.
        dim: the dimension, at most 21,201.

    Examples:
        >>> model = mdjax.models.sobol(lambda u: jax.scipy.special.ndtri(u[0]) ** 2, 1)
        >>> result = mdjax.estimate(model, mdjax.rules.replicated(), jax.random.key(0), eps=1e-3)
        >>> round(float(result.mean), 2)
        1.0
    """
    require_function(f, "f")
    dim = require_integer(dim, "dim", at_least=1, below=_MOST_DIMENSIONS + 1)

    def step(key: jax.Array, state: SobolState) -> tuple[Any, SobolState]:
        digits = scramble(reversed_digits(state.index, dim), state.scrambling)
        draw = f(inside_unit_interval(reverse_bits(digits)))
        return draw, state._replace(index=state.index + np.uint32(1))

    def start(key: jax.Array, state: SobolState) -> SobolState:
        return state._replace(scrambling=jax.random.bits(key, state.scrambling.shape, np.uint32))

    init = SobolState(np.uint32(0), np.zeros((2 * _ROUNDS + 1, dim), np.uint32))
    return Model(step, init, start=start, draws="points")


def reversed_digits(index: jax.Array, dim: int) -> jax.Array:
    """Return the binary digits of each coordinate, with the leading digit in the lowest bit.

    `index` counts the Sobol' points in Gray code order.
    """
    gray, directions = index ^ (index >> np.uint32(1)), jnp.asarray(_reversed_directions(dim))
    digits = jnp.zeros(dim, np.uint32)
    for bit in range(_BITS):
        digits ^= jnp.where(gray & np.uint32(1 << bit) != 0, directions[bit], np.uint32(0))
    return digits


def scramble(digits: jax.Array, words: jax.Array) -> jax.Array:
    """Apply Laine and Karras's hash, which approximates Owen scrambling, to reversed digits.

    Addition and multiplication carry only toward higher bits, so whether a digit is flipped depends
    only on the digits before it. The last word is a digital shift, which makes the point exactly
    uniform.
    """
    for i in range(_ROUNDS):
        digits += words[2 * i]
        digits ^= digits * (words[2 * i + 1] << np.uint32(1))
    return digits ^ words[-1]


def reverse_bits(x: Any) -> Any:
    for width in (1, 2, 4, 8, 16):
        mask, shift = np.uint32((2**_BITS - 1) // (2**width + 1)), np.uint32(width)
        x = ((x & mask) << shift) | ((x >> shift) & mask)
    return x


@functools.lru_cache(maxsize=8)
def _reversed_directions(dim: int) -> np.ndarray:
    """Return the direction numbers with their bits reversed, from Joe and Kuo's table.

    It reads SciPy's data file directly, because `scipy.stats` takes a second to import.
    """
    # The file is not part of SciPy's public interface, so a test compares our points with SciPy's.
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][:dim], table["vinit"][:dim].T
    degrees, lags = np.frexp(polynomials)[1] - 1, np.arange(1, len(initial) + 1)[:, None]
    is_a_term = (lags <= degrees) & (polynomials >> np.maximum(degrees - lags, 0) & 1 > 0)
    numbers = np.zeros((_BITS, dim), np.int64)
    numbers[: len(initial)] = initial
    for bit in range(_BITS):  # Bratley and Fox's recurrence
        terms = np.where(is_a_term, numbers[bit - lags[:, 0]] << lags, 0)
        following = np.bitwise_xor.reduce(terms) ^ numbers[bit - degrees, np.arange(dim)]
        numbers[bit] = np.where(bit < degrees, numbers[bit], following)
    numbers[:, 0] = 1
    return reverse_bits((numbers << np.arange(_BITS)[::-1, None]).astype(np.uint32))
