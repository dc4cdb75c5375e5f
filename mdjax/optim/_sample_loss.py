"""For `find_minimum`: the mean loss over the first keys of a run, and its derivatives."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.count import Count
from mdjax._base.moments import two_sum
from mdjax._base.trees import lenient_promotion
from mdjax._compiler.program import Program
from mdjax._loop import keys

CHUNK = 32  # Keys that are evaluated at once. Every sample size is a multiple of this.

Vector = Float[np.ndarray, " parameters"]
Matrix = Float[np.ndarray, "parameters parameters"]


class Derivatives(NamedTuple):
    """Means over a sample of keys, at one point."""

    loss: Float[np.ndarray, ""]
    gradient: Vector
    gradient_products: Matrix  # The outer product of each key's gradient with itself.
    hessian: Matrix
    hessian_noise: Matrix  # Half the difference between the Hessians of the sample's two halves.

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


@dataclasses.dataclass(frozen=True, eq=False)
class SampleLoss:
    """A traced loss of one vector, on the keys that `estimate` gives to its first draws."""

    program: Program
    numbers: list[Array]  # The arrays that the loss closes over.
    origin: Count
    dtype: np.dtype

    def derivatives(self, point: Vector, size: int) -> Derivatives:
        return Derivatives(*self._mean(_derivatives, point, size))

    def gradient(self, point: Vector, size: int) -> Vector:
        return self._mean(_gradient, point, size)

    def _mean(self, of_chunk: Callable[..., PyTree], point: Vector, size: int) -> PyTree:
        chunks = size // CHUNK
        with np.errstate(over="ignore"):
            point = point.astype(self.dtype)
        sums = _add_up(of_chunk, self.program, self.numbers, self.origin, point, chunks)
        return jax.tree.map(lambda total: np.asarray(total, float) / chunks, sums)


@functools.partial(jax.jit, static_argnums=(0, 1))
@lenient_promotion()
def _add_up(
    of_chunk: Callable[..., PyTree],
    program: Program,
    numbers: list[Array],
    origin: Count,
    point: jax.Array,
    chunks: int,
) -> PyTree:
    """Sum `of_chunk` over the chunks, with compensation so rounding hides no singular Hessian."""

    def terms(chunk: jax.Array) -> PyTree:
        draws = (chunk * CHUNK + jnp.arange(CHUNK)).astype(jnp.uint32)
        with jax.default_matmul_precision("highest"):
            chunk_keys = keys.as_keys(origin + Count.of_word(draws))
            return of_chunk(lambda x, key: program(numbers, x, key)[0], point, chunk_keys)

    def add(chunk: jax.Array, carry: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        pairs = zip(carry, jax.tree.leaves(terms(chunk)), strict=True)
        return [two_sum(total, term + lost) for (total, lost), term in pairs]

    shapes, structure = jax.tree.flatten(jax.eval_shape(terms, jnp.int32(0)))
    zeros = [(jnp.zeros(x.shape, x.dtype),) * 2 for x in shapes]
    return jax.tree.unflatten(
        structure, [total for total, _ in jax.lax.fori_loop(0, chunks, add, zeros)]
    )


def _gradient(loss: Callable[..., jax.Array], point: jax.Array, chunk_keys: jax.Array) -> jax.Array:
    return jax.vmap(jax.grad(loss), (None, 0))(point, chunk_keys).mean(0)


def _derivatives(
    loss: Callable[..., jax.Array], point: jax.Array, chunk_keys: jax.Array
) -> tuple[jax.Array, ...]:
    def hessian(half: jax.Array) -> jax.Array:
        return jax.hessian(lambda x: jax.vmap(loss, (None, 0))(x, half).mean())(point)

    losses, gradients = jax.vmap(jax.value_and_grad(loss), (None, 0))(point, chunk_keys)
    first, second = jax.lax.map(hessian, chunk_keys.reshape(2, -1))
    products = gradients.T @ gradients / CHUNK
    return losses.mean(), gradients.mean(0), products, (first + second) / 2, (first - second) / 2
