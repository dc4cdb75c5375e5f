"""Reduce several arrays of one shape, in the way that suits the platform."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.trees import array_module

# For each kind of reduction: the function that combines two elements, and its identity element.
_KINDS: dict[str, tuple[Callable[..., jax.Array], float]] = {
    "sum": (lax.add, 0.0),
    "min": (lambda a, b: lax.select(b < a, b, a), np.inf),
    "max": (lambda a, b: lax.select(b > a, b, a), -np.inf),
}


def reduce_each(
    arrays: Sequence[Array], kinds: Sequence[str], axes: tuple[int, ...]
) -> list[Array]:
    """Reduce each array by its own kind: "sum", "min" or "max". The last two may ignore a NaN."""
    if array_module(arrays) is np:
        return [getattr(x, kind)(axes) for kind, x in zip(kinds, arrays, strict=True)]
    return lax.platform_dependent(
        cpu=lambda: together(arrays, kinds, axes), default=lambda: stacked(arrays, kinds, axes)
    )


def together(
    arrays: Sequence[jax.Array], kinds: Sequence[str], axes: tuple[int, ...]
) -> list[jax.Array]:
    """Reduce all arrays in one operation, which compiles far faster on a CPU than one for each."""

    def combine(left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
        return [_KINDS[kind][0](a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    starts = [np.asarray(_KINDS[kind][1], x.dtype) for kind, x in zip(kinds, arrays, strict=True)]
    return lax.reduce(list(arrays), starts, combine, axes)


def stacked(
    arrays: Sequence[jax.Array], kinds: Sequence[str], axes: tuple[int, ...]
) -> list[jax.Array]:
    """Reduce the arrays as rows of one array, so that the reduction has only two operands.

    On a GPU, each operand of a reduction takes 4 kB of a thread block's 48 kB of shared memory.
    """
    rows = jnp.stack([-x if kind == "min" else x for kind, x in zip(kinds, arrays, strict=True)])
    sums, greatest = together([rows, rows], ["sum", "max"], tuple(axis + 1 for axis in axes))
    return [
        {"sum": sums, "max": greatest, "min": -greatest}[kind][i] for i, kind in enumerate(kinds)
    ]
