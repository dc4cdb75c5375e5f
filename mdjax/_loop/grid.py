"""The tolerances and deltas that a call asks for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdjax._base.arrays import Array, Bool, Float, PyTree
from mdjax._base.normal import host_two_sided_z, two_sided_z
from mdjax._base.trees import array_module, float_dtype, is_traced
from mdjax.rules._protocol import Target

SMALLEST_DELTA = 1e-30  # Leaves room in float32 to divide it among the components.
TOLERANCES = {"eps": np.inf, "rtol": 1, "std_tol": np.inf}  # with their upper limits


class Grid(NamedTuple):
    """Tolerances and deltas as given, in float64 where they are concrete."""

    eps: Float[Array, "tolerances judged"] | None
    rtol: Float[Array, "tolerances judged"] | None
    delta: Float[Array, " deltas"]
    std_tol: Float[Array, "tolerances judged"] | None = None

    @property
    def tolerances(self) -> dict[str, Array]:
        """Those that were given."""
        return {name: x for name in TOLERANCES if (x := getattr(self, name)) is not None}

    @property
    def shape(self) -> tuple[int, int]:
        tolerance, *_ = self.tolerances.values()
        return tolerance.shape[-2], self.delta.shape[-1]

    def target(self, *, raw: int = 0, chains: int = 1, numbers: PyTree = ()) -> Target:
        """`raw` components, which have no tolerance, come first."""
        (by_cell, delta), dtype = self._by_cell(), float_dtype()
        xp, like = array_module(self), next(iter(by_cell.values()))
        delta = delta / like.shape[-1]  # Bonferroni
        z: Array = (two_sided_z if is_traced(delta) else np.frompyfunc(host_two_sided_z, 1, 1))(
            delta
        )
        eps, rtol, std_tol = (by_cell.get(name, xp.zeros(like.shape)) for name in TOLERANCES)
        if self.std_tol is not None:  # Constant draws meet any std_tol.
            eps = xp.maximum(eps, np.finfo(dtype).tiny)
        floats = [
            x.astype(dtype) for x in (*(_after(raw, 0, x) for x in (eps, rtol, std_tol)), delta, z)
        ]
        judged = _after(raw, False, np.ones(like.shape, bool))
        unknown = np.zeros(raw + like.shape[-1], bool), np.False_
        return Target._make([judged, *floats, np.int32(chains), numbers, *unknown])

    def valid(self, raw: int) -> Bool[Array, "cells components"]:
        by_cell, delta = self._by_cell()
        valid = (delta >= SMALLEST_DELTA) & (delta < 1)
        for name, given in by_cell.items():
            valid = valid & (given > 0) & (given < TOLERANCES[name])
        return _after(raw, True, valid)

    def _by_cell(self) -> tuple[dict[str, Array], Float[Array, "cells 1"]]:
        """Tolerances vary slowest."""
        xp, (tolerances, deltas) = array_module(self), self.shape
        given = {name: xp.repeat(x, deltas, axis=0) for name, x in self.tolerances.items()}
        return given, xp.tile(self.delta, tolerances)[:, None]


def _after(raw: int, fill: float, values: Array) -> Array:
    xp = array_module(values)
    return xp.pad(values, [(0, 0), (raw, 0)], constant_values=fill) if raw else values
