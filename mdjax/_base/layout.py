"""The shape of a draw: any pytree to users, one vector of components to the engine."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from mdjax._base.trees import array_module


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, vector: Any) -> Any:
        """The draw's tree, from components on the last axis."""
        edges = [0, *itertools.accumulate(math.prod(shape) for shape in self.shapes)]
        return self.structure.unflatten(
            vector[..., start:stop].reshape(vector.shape[:-1] + shape)[()]
            for (start, stop), shape in zip(itertools.pairwise(edges), self.shapes, strict=True)
        )

    def spread(self, value: Any, name: str) -> Any:
        """One float for each component, from a number, an array or a tree like a draw."""
        xp = array_module(value)
        try:
            slots = self.structure.unflatten(range(len(self.shapes)))
            if jax.tree_util.treedef_is_leaf(self.structure):
                parts = [value]
            else:
                parts = jax.tree.leaves(jax.tree.broadcast(value, slots))
            if any(xp.asarray(part).dtype.kind in "cOSU" for part in parts):
                raise TypeError("not a real number")
            pairs = zip(parts, self.shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(xp.asarray(part, float), shape).ravel() for part, shape in pairs]
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a number, or have one for each component of a draw, whose shape "
                f"is {self.structure.unflatten(self.shapes)}; got {value!r}."
            ) from error

    def labels(self) -> list[str]:
        """A name for each component, such as "['price'][2]"; empty for a scalar draw."""
        slots = self.structure.unflatten(range(len(self.shapes)))
        return [
            jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            for path, slot in jax.tree.leaves_with_path(slots)
            for index in np.ndindex(self.shapes[slot])
        ]
