"""The result of a sweep."""

from __future__ import annotations

import functools
from typing import Any, Literal

import numpy as np

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.axes import Axis, points_of, shape_of
from mdjax._base.checks import require_number
from mdjax._base.normal import host_two_sided_z
from mdjax._base.trees import array_module
from mdjax._results import indexing, messages, printing
from mdjax._results.result import Outcome, Result

# A sweep warns only if more than this share of the seeds raise a diagnostic in one cell, since a
# few false alarms are certain among thousands of seeds.
_WARNING_SHARE = 0.05

ByCell = Float[Array, "*params tolerances deltas"]


class SweepResult(Outcome):
    """The result of `sweep`.

    Its fields have the axes (*params, seeds, eps, delta), and then those of a draw. Index it as you
    would index `ok`. An index that keeps the first seeds and slices the tolerances and deltas, such
    as `s[:100, 1:]`, gives a `SweepResult`. Any other gives a `Result` with no history.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> s = mdjax.sweep(model, rule, jax.random.key(0), eps=[0.1, 0.05], n_seeds=200)
        >>> print(s.mean.shape, (s.coverage(0.0) > 0.9).all(), s[7, 1, 0].ok)
        (200, 2, 1) True True
    """

    def __getitem__(self, index: Any) -> SweepResult | Result:
        shape = np.shape(self.ok)
        entries = indexing.by_axis(index, shape) or [None] * 3
        if all(isinstance(entry, slice) for entry in entries[-3:]):
            seeds, *cells = (range(n)[x] for n, x in zip(shape[-3:], entries[-3:], strict=True))
            if seeds and seeds == range(len(seeds)) and all(cells):
                record = indexing.pick(self._record, tuple(entries[:-3]))
                return SweepResult(indexing.smaller_sweep(record, *entries[-3:]))
        return Result(indexing.as_estimates(self._record, self._own_axes()))[index]

    def _arrange(self, by_cell: Any, *, components: bool = False) -> Any:
        axis = by_cell.ndim - (2 if components else 1)
        shape = by_cell.shape
        return by_cell.reshape(shape[:axis] + self._record.grid.shape + shape[axis + 1 :])

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The values along each axis of the model's parameters."""
        return {axis.name: axis.to_numpy() for axis in self._record.axes}

    @property
    def eps(self) -> Array | None:
        """The absolute tolerances, or None. If they differ by component, that is the last axis."""
        return self._tolerances(self._record.grid.eps)

    @property
    def rtol(self) -> Array | None:
        """The relative tolerances, shaped as `eps` would be, or None."""
        return self._tolerances(self._record.grid.rtol)

    @property
    def std_tol(self) -> Array | None:
        """The tolerances in standard deviations, shaped as `eps` would be, or None."""
        return self._tolerances(self._record.grid.std_tol)

    @property
    def delta(self) -> Array:
        """The failure probabilities."""
        return self._of_any_point(self._record.grid.delta)

    def coverage(self, truth: PyTree) -> ByCell:
        """Return the share of seeds within the tolerance of `truth`. A failed seed is a miss.

        Args:
            truth: the exact answer, shaped like the `value` of one run. With `params`, it may be a
                function of the parameters or, for a scalar answer, an array over their axes.
        """
        record, truth = self._record, self._truth(truth)[..., None, None, None, :]
        xp = array_module((record, truth))
        units = {"eps": 1.0, "rtol": xp.abs(truth), "std_tol": self._columns_of(record.cells.std)}
        tolerances = [x * units[name] for name, x in self._asked().items() if name in units]
        error = xp.abs(self._columns_of(record.cells.mean) - truth)
        within = (error <= functools.reduce(xp.maximum, tolerances)).all(-1)
        return xp.where(self.ok & within, 1.0, 0.0).mean(-3)

    def reliability(self, truth: PyTree) -> ByCell:
        """Return the coverage divided by 1 - delta. A value of 1 or more meets the promise."""
        return self.coverage(truth) / (1 - self._record.grid.delta[..., None, :])

    def reliability_interval(
        self, truth: PyTree, confidence: float = 0.95
    ) -> tuple[ByCell, ByCell]:
        """Return Wilson's binomial confidence interval for each reliability, as (low, high)."""
        z = host_two_sided_z(1 - require_number(confidence, "confidence", above=0, below=1))
        share, prior = self.coverage(truth), z**2 / self.ok.shape[-3]
        centre = share + prior / 2
        reach = (prior * share * (1 - share) + prior**2 / 4) ** 0.5
        scale = (1 + prior) * (1 - self._record.grid.delta[..., None, :])
        return (centre - reach) / scale, (centre + reach) / scale

    def complexity(self, kind: Literal["final", "path", "total"] = "final") -> ByCell:
        """Return the number of draws, averaged over the seeds.

        Args:
            kind: which draws to count. "total" counts them all, and so measures the cost. "final"
                counts only those that gave the estimate (the paper's |M(τ)|), and "path" only
                those before any final batch (its m(τ)). Both are NaN where a seed failed.
        """
        if kind not in ("final", "path", "total"):
            raise ValueError(f'kind must be "final", "path" or "total"; got {kind!r}.')
        final, total = self.n_final * 1.0, self.n_samples * 1.0
        if kind == "total":
            return total.mean(-3)
        path = total - final if self._record.settings.regenerates else total
        counts = final if kind == "final" else path
        return array_module(counts).where(self.ok, counts, np.nan).mean(-3)

    def _truth(self, truth: PyTree) -> Float[Array, "*params components"]:
        axes, layout = self._record.axes, self._record.settings.subject
        of_statistic = self._record.settings.value is not None

        def spread(value: PyTree) -> Any:
            return messages.by_component(value, "truth", layout, of_statistic=of_statistic)

        if callable(truth):
            rows = [spread(truth(**point)) for point in points_of(axes)]
            return array_module(rows).stack(rows).reshape(*shape_of(axes), -1)
        if axes and layout.shapes == ((),) and np.shape(truth) == shape_of(axes):
            return array_module(truth).asarray(truth, float)[..., None]
        return spread(truth)

    def _of_any_point(self, shared: Array) -> Array:
        return shared[..., *[0] * len(self._record.axes), :]

    def _tolerances(self, given: Array | None) -> Array | None:
        if given is None:
            return None
        given = given[..., *[0] * len(self._record.axes), :, :]
        is_known = array_module(given) is np
        uniform = given.shape[-1] == 1 or (is_known and bool((given == given[..., :1]).all()))
        return given[..., 0] if uniform else given

    def _asked(self) -> dict[str, Array]:
        grid = self._record.grid
        tolerances = {name: x[..., None, :, None, :] for name, x in grid.tolerances.items()}
        return tolerances | {"delta": grid.delta[..., None, None, :, None]}

    def _varying_tolerance(self) -> str:
        """Return the name of the tolerance with the most distinct values, or the first if tied."""
        given = self._record.grid.tolerances
        if array_module(given) is not np:
            return next(iter(given))
        return max(given, key=lambda name: np.unique(given[name], axis=-2).shape[-2])

    def _own_axes(self) -> tuple[Axis, ...]:
        name, sizes = self._varying_tolerance(), np.shape(self.ok)[-3:]
        is_shared_by_components = getattr(self, name).ndim == self.delta.ndim
        names = "seed", name if is_shared_by_components else "tolerance", "delta"
        return tuple(Axis(n, tuple(range(size))) for n, size in zip(names, sizes, strict=True))

    def _report(self) -> None:
        flags = self.diagnostics._asdict()
        common = [name for name, flag in flags.items() if flag.mean(-3).max() > _WARNING_SHARE]
        self._warn(common, f": over {_WARNING_SHARE:.0%} of the seeds are in doubt in some setting")

    def _summary(self) -> tuple[printing.Rows, printing.Rows]:
        table, seeds = self._table(), np.shape(self.ok)[-3]
        note = [("seeds", "each estimate and half-width above is an average over the seeds")] * (
            seeds > 1
        )
        estimates = printing.estimates(self._answer_name, table, over="seed")
        return estimates, [*note, *printing.outcomes(self, table)]
