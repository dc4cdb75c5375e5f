"""Put the arrays of models on their devices."""

from __future__ import annotations

from collections.abc import Hashable

import jax
import numpy as np

from mdjax._base.arrays import Array, PyTree
from mdjax._run.devices import Placement
from mdjax._run.points import is_small


class Uploads:
    """One copy of each large array, for all tiles. It must not outlive the models that own them."""

    def __init__(self) -> None:
        self._large: dict[tuple[Placement, Hashable], Array] = {}

    def share(self, placement: Placement, tree: PyTree) -> PyTree:
        def large(x: Array) -> Array:
            if (key := (placement, _address(x))) not in self._large:
                self._large[key] = placement.share(x)
            return self._large[key]

        small = placement.share(jax.tree.map(lambda x: x if is_small(x) else None, tree))
        return jax.tree.map(lambda x, placed: placed if is_small(x) else large(x), tree, small)


def _address(array: Array) -> Hashable:
    """Each point of a sweep has a view of its own of an array from NumPy."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.shape, array.strides, array.dtype
    return id(array)
