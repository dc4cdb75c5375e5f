"""The result of a sweep."""

from __future__ import annotations

import functools
from typing import Any, Literal

import jax
import numpy as np

from mdjax._base.checks import require_number
from mdjax._base.diagnostics import Flag
from mdjax._base.normal import host_two_sided_z
from mdjax._base.status import Status
from mdjax._base.trees import array_module
from mdjax._results import messages
from mdjax._results.base import Outcome
from mdjax.rules._protocol import Mixing

_WARNING_SHARE = 0.05  # of a cell's seeds; among thousands, a few false alarms are certain
_BY_COMPONENT = ("mean", "value", "half_width", "std", "batch_mean", *Mixing._fields)


class SweepResult(Outcome):
    """What `sweep` returns. Fields have the axes (seeds, eps, delta), then those of a draw."""

    def _arrange(self, by_cell: Any, *, components: bool = False) -> Any:
        axis = by_cell.ndim - (2 if components else 1)
        shape = by_cell.shape
        return by_cell.reshape(shape[:axis] + self._record.grid.shape + shape[axis + 1 :])

    @property
    def eps(self) -> Any:
        """The absolute tolerances, or None. With an axis for components if theirs differ."""
        return _compact(self._record.grid.eps)

    @property
    def rtol(self) -> Any:
        """The relative tolerances, likewise."""
        return _compact(self._record.grid.rtol)

    @property
    def std_tol(self) -> Any:
        """The tolerances in standard deviations, likewise."""
        return _compact(self._record.grid.std_tol)

    @property
    def delta(self) -> Any:
        return self._record.grid.delta

    def coverage(self, truth: Any) -> Any:
        """The share of seeds within the tolerance of `truth`. A failed seed counts as a miss."""
        record = self._record
        truth = record.settings.subject.spread(truth, "truth")
        xp = array_module((record, truth))
        std = self._columns_of(record.cells.std)
        units = {"eps": 1.0, "rtol": xp.abs(truth), "std_tol": std}
        given = record.grid.tolerances.items()
        tolerance = functools.reduce(
            xp.maximum, [x[..., None, :, None, :] * units[name] for name, x in given]
        )
        error = xp.abs(self._columns_of(record.cells.mean) - truth)
        return xp.where(self.ok & (error <= tolerance).all(-1), 1.0, 0.0).mean(-3)

    def reliability(self, truth: Any) -> Any:
        """Coverage divided by 1 - delta, so that 1 or more is what was promised."""
        return self.coverage(truth) / (1 - self.delta[..., None, :])

    def reliability_interval(self, truth: Any, confidence: float = 0.95) -> tuple[Any, Any]:
        """Wilson's binomial interval for each cell's reliability, as (low, high)."""
        z = host_two_sided_z(1 - require_number(confidence, "confidence", above=0, below=1))
        share, prior = self.coverage(truth), z**2 / self.ok.shape[-3]
        centre = share + prior / 2
        reach = (prior * share * (1 - share) + prior**2 / 4) ** 0.5
        scale = (1 + prior) * (1 - self.delta[..., None, :])
        return (centre - reach) / scale, (centre + reach) / scale

    def complexity(self, kind: Literal["final", "path", "total"] = "final") -> Any:
        """The average over seeds of a count of draws.

        Args:
            kind: "final" is |M(tau)|, the draws behind the mean; "path" is m(tau), the main
                path's; "total" is all draws. The first two are NaN where a seed failed.
        """
        if kind not in ("final", "path", "total"):
            raise ValueError(f'kind must be "final", "path" or "total"; got {kind!r}.')
        final, total = self.n_final * 1.0, self.n_samples * 1.0
        if kind == "total":
            return total.mean(-3)
        path = total - final if self._record.settings.regenerates else total
        counts = final if kind == "final" else path
        return array_module(counts).where(self.ok, counts, np.nan).mean(-3)

    def to_table(self) -> dict[str, np.ndarray]:
        """Columns with one row for each seed, cell and component, ready for `pandas.DataFrame`."""
        columns = self._columns()
        shape = np.broadcast_shapes(*(column.shape for column in columns.values()))
        return {name: np.broadcast_to(column, shape).flatten() for name, column in columns.items()}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` over seed, eps (or rtol), delta and, for vector draws, component."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: run `pip install xarray`.") from error
        columns = self._columns()
        name, *_ = given = self._record.grid.tolerances
        axes = [
            "seed",
            name if getattr(self, name).ndim == 1 else "tolerance",
            "delta",
            "component",
        ]
        spans = {"seed": [0], "delta": [2], "component": [3]}
        for name in given:
            spans[name] = [1] if getattr(self, name).ndim == 1 else [1, 3]

        def variable(name: str) -> tuple[list[str], np.ndarray]:
            full = [0, 1, 2, 3] if name in _BY_COMPONENT and "component" in columns else [0, 1, 2]
            span = spans.get(name, full)
            index = tuple(slice(None) if axis in span else 0 for axis in range(4))
            return [axes[axis] for axis in span], columns[name][index]

        return xarray.Dataset(
            {name: variable(name) for name in columns if name not in spans},
            coords={name: variable(name) for name in columns if name in spans},
            attrs={name: self.settings[name] for name in ("rule", "max_samples")},
        )

    def _columns(self) -> dict[str, np.ndarray]:
        """Arrays that broadcast over (seeds, eps, delta, components)."""
        if np.ndim(self.ok) != 3:
            raise ValueError("This result has extra axes from vmap; index them with jax.tree.map.")
        record, labels = jax.device_get(self._record), self._record.settings.subject.labels()
        columns = {"seed": np.arange(len(self.ok))[:, None, None, None]}
        for name in record.grid.tolerances:
            values = getattr(self, name)
            columns[name] = np.reshape(values, (1, len(values), 1, -1))
        columns["delta"] = record.grid.delta[None, None, :, None]
        if labels != [""]:
            columns["component"] = np.array(labels)[None, None, None, :]
        cells, of_means = record.cells, record.settings.value is None
        columns["mean" if of_means else "value"] = self._columns_of(cells.mean)
        columns |= {name: self._columns_of(getattr(cells, name)) for name in ("half_width", "std")}
        if of_means:
            columns["batch_mean"] = self._columns_of(cells.batch_mean, failed_too=True)
        for i, name in enumerate(Mixing._fields if cells.mixing is not None else ()):
            columns[name] = self._columns_of(cells.mixing[..., i, :], failed_too=True)
        by_cell = {name: getattr(self, name) for name in ("tau", "n_final", "n_samples", "ok")}
        by_cell["status"] = np.array([status.name for status in Status], object)[self.status]
        by_cell |= self.diagnostics._asdict()
        return columns | {name: np.asarray(values)[..., None] for name, values in by_cell.items()}

    def _report(self) -> None:
        flags = self.diagnostics._asdict()
        common = [name for name, flag in flags.items() if flag.mean(0).max() > _WARNING_SHARE]
        self._warn(common, f": in some cell, over {_WARNING_SHARE:.0%} of the seeds raise a doubt")

    def _summary(self) -> list[tuple[str, str]]:
        status, draws = np.asarray(self.status), self.n_samples
        rows = [("shape", f"{status.shape}: seeds, eps, delta")]
        for code, count in zip(*np.unique(status, return_counts=True), strict=True):
            ended = Status(code)
            text = f"{count:,} of {status.size:,}"
            rows.append(("OK", text) if ended is Status.OK else ("FAILED", f"{text}: {ended.name}"))
        if where := messages.in_components(self._record, Flag.AT_FAULT):
            rows.append(("fault", where.strip()))
        if (needs := np.asarray(self.n_needed)[status == Status.MAX_SAMPLES]).size:
            rows.append(
                ("budget", f"{messages.shortfall(float(needs.max()))} That is the costliest cell.")
            )
        rows.append(("draws", f"{draws.min():,} to {draws.max():,} a cell"))
        for name, flag in self.diagnostics._asdict().items():
            if flag.any():
                rows.append(("check", f"{name} in {flag.sum():,}"))
        return rows


def _compact(tolerances: Any) -> Any:
    if tolerances is None:
        return None
    uniform = tolerances.shape[-1] == 1 or (
        array_module(tolerances) is np and bool((tolerances == tolerances[..., :1]).all())
    )
    return tolerances[..., 0] if uniform else tolerances
