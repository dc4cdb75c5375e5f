"""The tolerances and deltas that a call asks for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.count import Count
from mdjax._base.normal import host_two_sided_z, two_sided_z
from mdjax._base.trees import array_module, float_dtype, is_traced
from mdjax.rules._protocol import Target

SMALLEST_DELTA = 1e-30  # Leaves room in float32 to divide it among the components.
TOLERANCES = {"eps": np.inf, "rtol": 1, "std_tol": np.inf}  # with their upper limits


class Criteria(NamedTuple):
    """What was asked for, one row a cell."""

    target: Target
    valid: Bool[Array, "cells components"]  # Traced arguments could not be checked at the call.
    max_samples: Count
    best_effort: Bool[Array, ""]
    integers: Bool[Array, "#components"]  # rounded on their way to a float, if they are large


class Grid(NamedTuple):
    """Tolerances and deltas as given, in float64 where they are concrete."""

    eps: Float[Array, "tolerances components"] | None
    rtol: Float[Array, "tolerances components"] | None
    delta: Float[Array, " deltas"]
    std_tol: Float[Array, "tolerances components"] | None = None

    @property
    def tolerances(self) -> dict[str, Any]:
        """Those that were given."""
        return {name: x for name in TOLERANCES if (x := getattr(self, name)) is not None}

    @property
    def shape(self) -> tuple[int, int]:
        tolerance, *_ = self.tolerances.values()
        return tolerance.shape[-2], self.delta.shape[-1]

    def criteria(
        self,
        max_samples: int,
        *,
        chains: int = 1,
        best_effort: bool = False,
        integers: Any = False,
        raw: int = 0,
        numbers: Any = (),
        watched: bool = False,
    ) -> Criteria:
        """One row a cell, tolerances varying slowest. `raw` components, with none, come first."""
        xp, (tolerances, deltas) = array_module(self), self.shape
        delta = xp.tile(self.delta, tolerances)[:, None]
        valid = (delta >= SMALLEST_DELTA) & (delta < 1)
        by_cell = []
        for name, limit in TOLERANCES.items():
            given = getattr(self, name)
            by_cell.append(0.0 if given is None else xp.repeat(given, deltas, axis=0))
            if given is not None:
                valid = valid & (by_cell[-1] > 0) & (by_cell[-1] < limit)
        eps, rtol, std_tol = xp.broadcast_arrays(*by_cell)
        delta = delta / eps.shape[-1]  # Bonferroni
        z = two_sided_z(delta) if is_traced(delta) else np.vectorize(host_two_sided_z)(delta)
        if raw:
            eps, rtol, std_tol, valid = (
                xp.pad(x, [(0, 0), (raw, 0)], constant_values=fill)
                for x, fill in ((eps, np.inf), (rtol, 0), (std_tol, 0), (valid, True))
            )
        floats = [x.astype(float_dtype()) for x in (eps, rtol, std_tol, delta, z)]
        target = Target._make([*floats, np.int32(chains), np.False_, numbers, np.bool(watched)])
        return Criteria(
            target, valid, Count.of(max_samples), np.bool(best_effort), np.asarray(integers)
        )
