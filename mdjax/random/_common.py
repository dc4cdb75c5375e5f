"""Argument checks and random bits that the samplers share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from mdjax._base.arrays import Array, UInt32
from mdjax._base.checks import read_key, require_number
from mdjax._base.threefry import hash_positions
from mdjax._base.trees import is_traced

Shape = Sequence[int] | int | None


def check_parameters(value: Any, name: str, **limits: float) -> None:
    """Check an array of parameters against its limits.

    A traced array cannot be checked here, so a bad value in it shows in the variates.
    """
    if not is_traced(value) and np.size(value):
        for extreme in (np.min(np.asarray(value)), np.max(np.asarray(value))):
            require_number(extreme.item() if hasattr(extreme, "item") else extreme, name, **limits)


def read_shape(shape: Shape, **parameters: ArrayLike) -> tuple[int, ...]:
    own = np.broadcast_shapes(*map(np.shape, parameters.values()))
    wanted = own if shape is None else tuple(np.atleast_1d(shape).astype(int).tolist())
    pairs = zip(reversed(own), reversed(wanted), strict=False)
    if len(own) > len(wanted) or any(size not in (1, target) for size, target in pairs):
        names = " with ".join(parameters)
        raise ValueError(f"{names} has shape {own}, which does not broadcast to {wanted}.")
    return wanted


def read_float_type(dtype: DTypeLike | None) -> tuple[np.dtype, type]:
    """Return the dtype of the result, and the dtype to compute in."""
    result = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(result, jnp.floating):
        raise TypeError(f"dtype must be a float type; got {result}.")
    return result, np.float64 if result == np.float64 else np.float32


class Noise(NamedTuple):
    """Numbered streams of random bits from one key.

    Each stream gives two 32-bit words for each position in `shape`.
    """

    high: UInt32[Array, ""]
    low: UInt32[Array, ""]
    shape: tuple[int, ...]

    @staticmethod
    def of(key: jax.Array, shape: tuple[int, ...]) -> "Noise":
        words = jax.random.key_data(read_key(key))
        if words.shape != (2,):
            words = jax.random.bits(key, (2,), np.uint32)
        return Noise(words[0], words[1], shape)

    def words(self, stream: Any) -> tuple[jax.Array, jax.Array]:
        return hash_positions(self.high, self.low, self.shape, jnp.asarray(stream, np.uint32))

    def fine_uniform(self, stream: Any, dtype: Any) -> jax.Array:
        """Return uniform variates in (0, 1], which use all 64 random bits near 0."""
        first, second = self.words(stream)
        return (first.astype(dtype) + (second.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32

    def pair(self, stream: Any, dtype: Any) -> tuple[jax.Array, jax.Array]:
        """Return uniform variates in (-1/2, 1/2) and in (0, 1]. In float32, one hash gives both."""
        if dtype == np.float64:
            first, second = self.words(2 * stream)
            steps = first.astype(dtype) * 2.0**20 + (second >> 12).astype(dtype)
            return (steps + 0.5) * 2.0**-52 - 0.5, self.fine_uniform(2 * stream + 1, dtype)
        first, second = self.words(2 * stream)
        steps = (lax.bitcast_convert_type(first, np.int32) >> 8).astype(dtype)
        return (steps + 0.5) * 2.0**-24, (second.astype(dtype) + 0.5) * 2.0**-32


def log1p_remainder(t: jax.Array) -> jax.Array:
    """Return log(1 + t) - t + t**2/2 - t**3/3, with no cancellation near 0."""
    series: ArrayLike = 0.0
    for power in range(12 if t.dtype == np.float32 else 26, 3, -1):
        series = 1 / power - t * series
    direct = jnp.log(1 + t) - t * (1 - t * (1 / 2 - t * (1 / 3)))
    return jnp.where(jnp.abs(t) < 0.25, -((t * t) ** 2) * series, direct)
