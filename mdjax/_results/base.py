"""What the result of an estimate and of a sweep have in common."""

from __future__ import annotations

import abc
import html
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.axes import Axis
from mdjax._base.trees import array_module, is_traced
from mdjax._flags import Diagnostics, unpack, warn
from mdjax._results import messages, printing, tables
from mdjax._results.counts import expose
from mdjax._status import Status
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax._store.record import Record, Resumable, SavedRun
from mdjax.rules._protocol import Mixing


class Outcome(abc.ABC):
    def __init__(self, record: Record, resumables: tuple[Resumable, ...] = ()) -> None:
        self._record, self._resumables = record, resumables

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda outcome: ((outcome._record,), None), lambda _, record: cls(*record)
        )

    @abc.abstractmethod
    def _arrange(self, by_cell: Array, *, components: bool = False) -> Any:
        """From the record's (seeds, cells) axes to the axes that users see."""

    @abc.abstractmethod
    def _asked(self) -> dict[str, Array]:
        """The tolerances and delta, shaped to go with the axes of `ok` and of the components."""

    def _own_axes(self) -> tuple[Axis, ...]:
        """Those of `ok` after the record's leading ones."""
        return ()

    @abc.abstractmethod
    def _summary(self) -> tuple[printing.Rows, printing.Rows]:
        """The printed rows of the estimates, and those of how the runs went."""

    def _columns_of(self, by_cell: Array, *, raw: bool = False, failed_too: bool = False) -> Any:
        """Those of the statistic if there is one, unless the `raw` ones of the draw are wanted."""
        settings = self._record.settings
        if not failed_too:
            answered = self._record.cells.shown[..., None]
            by_cell = array_module(by_cell).where(answered, by_cell, float("nan"))
        columns = slice(settings.draw.size) if raw else slice(-settings.subject.size, None)
        return self._arrange(by_cell[..., columns], components=True)

    def _shaped(self, by_cell: Array, *, raw: bool = False, failed_too: bool = False) -> Any:
        layout = self._record.settings.draw if raw else self._record.settings.subject
        return layout.unflatten(self._columns_of(by_cell, raw=raw, failed_too=failed_too))

    @property
    def mean(self) -> PyTree:
        """The estimate, shaped like a draw. NaN if the run failed, unless it was a best effort.

        An interrupted run has its estimate so far.
        """
        return self._shaped(self._record.cells.mean, raw=True)

    @property
    def value(self) -> PyTree:
        """The estimate of the statistic, or else `mean`."""
        return self._shaped(self._record.cells.mean)

    @property
    def half_width(self) -> PyTree:
        """The bound on the error of `value`; if `ok`, within the tolerance but for a mismatch."""
        return self._shaped(self._record.cells.half_width)

    @property
    def std(self) -> PyTree:
        """The sample standard deviation of the draws behind `value`, as they bear on it."""
        return self._shaped(self._record.cells.std)

    @property
    def batch_mean(self) -> PyTree:
        """The mean of the main path's last batch. It is biased, and there for study."""
        return self._shaped(self._record.cells.batch_mean, raw=True, failed_too=True)

    def _mixing(self, name: str) -> Any:
        if (table := self._record.cells.mixing) is None:
            return None
        return self._shaped(table[..., Mixing._fields.index(name), :], failed_too=True)

    @property
    def burn_in(self) -> PyTree:
        """Under `steady_state`, the draws dropped from each chain, as a float. Otherwise None."""
        return self._mixing("burn_in")

    @property
    def ess(self) -> PyTree:
        """Likewise, the effective sample size of the draws that were kept."""
        return self._mixing("ess")

    @property
    def r_hat(self) -> PyTree:
        """Likewise, their split R-hat."""
        return self._mixing("r_hat")

    @property
    def tau(self) -> Int[Array, "*runs"]:
        """The number of batches on the main path."""
        return self._arrange(self._record.cells.tau)

    @property
    def n_final(self) -> Int[Array, "*runs"]:
        """The draws behind `mean`; 0 if the run failed."""
        return expose(jax.tree.map(self._arrange, self._record.cells.n_final))

    @property
    def n_samples(self) -> Int[Array, "*runs"]:
        """All draws that the run took: main path and final batch."""
        return expose(jax.tree.map(self._arrange, self._record.cells.n_samples))

    @property
    def n_needed(self) -> Float[Array, "*runs"]:
        """If a budget fell short, about the draws that would do, as a float. Otherwise NaN."""
        cells = self._record.cells
        needed = array_module(cells).where(cells.starved, cells.n_needed, np.nan)
        return self._arrange(needed)

    @property
    def status(self) -> Any:
        """A `Status`, or an array of their numbers."""
        status = self._arrange(self._record.cells.status)
        return status if is_traced(status) or status.ndim else Status(int(status))

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """Whether the tolerance was met."""
        return self._arrange(self._record.cells.status) == int(Status.OK)

    @property
    def diagnostics(self) -> Diagnostics:
        """Five flags, each a reason to doubt a result that met its rule."""
        return unpack(self._arrange(self._record.cells.flags, components=True))

    @property
    def settings(self) -> dict[str, Any]:
        """The rule, chains, budget, key and library versions behind this result."""
        settings, key = self._record.settings, self._record.key
        key = key if key is None else self._of_any_point(key)
        return {
            "rule": settings.rule,
            "statistic": settings.statistic,
            "chains": settings.chains,
            "max_samples": settings.max_samples,
            "key": None if key is None else jax.random.wrap_key_data(key, impl=settings.key_type),
            "versions": dict(settings.versions),
        }

    def save(self, path: PathLike) -> None:
        """Write one file, which `mdjax.load` opens."""
        if is_traced(self._record):
            raise TypeError("save needs concrete values: return the result from jit first.")
        storage.write(path, SavedRun(self._record, self._resumables))

    def to_table(self) -> dict[str, np.ndarray]:
        """Columns with one row for each run and component, ready for `pandas.DataFrame`."""
        return self._table().to_columns()

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` over the axes of `ok` and, for vector draws, `component`."""
        return self._table().to_xarray({n: self.settings[n] for n in ("rule", "max_samples")})

    def _of_any_point(self, shared: Array) -> Array:
        """A vector that all points of a sweep's params share, without their axes."""
        return shared

    @property
    def _answer_name(self) -> str:
        return "mean" if self._record.settings.value is None else "value"

    def _table(self) -> tables.Table:
        if is_traced(self._record):
            raise TypeError("A table needs concrete values: return the result from jit first.")
        here = jax.device_get(self)
        cells, of_means = here._record.cells, here._record.settings.value is None
        by_component = {
            here._answer_name: here._columns_of(cells.mean),
            "half_width": here._columns_of(cells.half_width),
            "std": here._columns_of(cells.std),
        }
        if of_means:
            by_component["batch_mean"] = here._columns_of(cells.batch_mean, failed_too=True)
        for i, name in enumerate(Mixing._fields if cells.mixing is not None else ()):
            by_component[name] = here._columns_of(cells.mixing[..., i, :], failed_too=True)
        by_run = {name: getattr(here, name) for name in ("tau", "n_final", "n_samples", "ok")}
        by_run["status"] = np.array([status.name for status in Status], object)[here.status]
        return tables.Table.of(
            here._record,
            own_axes=here._own_axes(),
            asked=here._asked(),
            by_component=by_component,
            by_run=by_run | here.diagnostics._asdict(),
        )

    def _warn(self, names: list[str], where: str = "") -> None:
        if lines := messages.doubts(self._record, names):
            warn("\n  ".join([f"Check this result{where}.", *lines]))

    def _rows(self) -> printing.Rows:
        leaves = jax.tree.leaves(self._record.cells)
        concrete = not is_traced(leaves) and all(hasattr(x, "__array__") for x in leaves)
        estimates, summary = jax.device_get(self)._summary() if concrete else ([], [])
        settings = self._record.settings
        of = [("of", settings.title)] if settings.statistic else []
        others = [*summary, ("rule", settings.rule), *of]
        return printing.joined(self._answer_name, estimates, others)

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        lines = (f"  {label:<{width}}  {text}" for label, text in rows)
        return "\n".join([f"mdjax.{type(self).__name__}", *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._rows()
        )
        return f"<table><caption>mdjax.{type(self).__name__}</caption>{rows}</table>"
