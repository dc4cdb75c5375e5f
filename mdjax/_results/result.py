"""The result of an estimate, and what it has in common with that of a sweep."""

from __future__ import annotations

import abc
import html
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.axes import Axis
from mdjax._base.trees import array_module, is_traced
from mdjax._diagnostics.flags import Diagnostics, unpack, warn
from mdjax._results import indexing, messages, printing, tables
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
        needed = array_module(cells).where(cells.exhausted, cells.n_needed, np.nan)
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
        if names and (lines := messages.doubts(self._record, names)):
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


class History(NamedTuple):
    """One row for each batch of the main path. A variance that the model lacks is None."""

    size: Int[Array, " batches"]
    mean: PyTree  # This and the rest are shaped like a draw, with an axis of batches.
    empirical_variance: PyTree
    conditional_variance: PyTree
    theoretical_variance: PyTree


class Result(Outcome):
    """What `estimate` and `AskTell` return. Under `vmap`, every field gains leading axes.

    Index it as you would index `ok`.

    Examples:
        >>> def run(scale):
        ...     model = mdjax.iid(lambda key: scale * jax.random.exponential(key))
        ...     return mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), rtol=0.01)
        >>> results = jax.vmap(run)(jnp.array([1.0, 2.0]))
        >>> print(f"{results[1].mean:.1f}", results.to_table()["status"])
        2.0 ['OK' 'OK']
    """

    def __getitem__(self, index: Any) -> Result:
        if not self._record.shape:
            raise TypeError(
                "This result is of one run, and has no axis to index. For a component, index a "
                "field: result.mean[...]."
            )
        return Result(indexing.pick(self._record, index))

    def _asked(self) -> dict[str, Array]:
        grid = self._record.grid
        return {name: x[..., 0, :] for name, x in grid.tolerances.items()} | {"delta": grid.delta}

    def _arrange(self, by_cell: Any, *, components: bool = False) -> Any:
        return by_cell[..., 0, 0, :] if components else by_cell[..., 0, 0][()]

    @property
    def history(self) -> History:
        """Of the main path's batches. Under `jit` or `vmap`, rows past `tau` are NaN."""
        settings, rows = self._record.settings, self._record.history
        assert rows is not None
        sizes = np.diff(settings.batch_ends)
        if is_traced(rows):
            sizes = sizes.astype(float)  # Outside int32's range.
        else:
            rows = np.asarray(rows, np.float64)  # A float32 standard deviation may not square.
            if rows.ndim == 3:
                sizes = np.diff(self._record.batch_ends(int(self.tau)))
        rows = rows[..., : len(sizes), :, : settings.draw.size]
        mean, std, conditional, theoretical = (rows[..., i, :] for i in range(4))
        shaped = settings.draw.unflatten
        empirical = std**2 * np.where(sizes > 1, 1.0, np.nan)[:, None]
        offered = {"conditional": conditional, "theoretical": theoretical}
        others = (shaped(x) if name in settings.variances else None for name, x in offered.items())
        return History(sizes, shaped(mean), shaped(empirical), *others)

    @property
    def state(self) -> PyTree:
        """The model's state after the last draw; with several chains, one row for each."""
        layout = self._record.settings.state
        return None if layout is None else layout.unflatten(self._record.state)

    @property
    def draws(self) -> PyTree:
        """With `keep_draws=n`, from n/2 to n of the draws behind the estimate; otherwise None.

        They are evenly thinned floats, shaped like a draw after the axes (chain, draw), as ArviZ
        wants. Inside `jit`, or with the axes of `vmap`, they are padded with NaN to a fixed number.
        A run that failed has those of its last pass, after any burn-in.
        """
        record = self._record if is_traced(self._record) else jax.device_get(self._record)
        settings, cells, kept = record.settings, record.cells, record.kept
        if kept is None or settings.keep_draws is None:
            return None
        xp, seen = array_module(record), expose(kept.seen) * 1.0
        start = xp.maximum(seen - self.n_final * 1.0, 0) / settings.chains
        burn_in = 0 if cells.mixing is None else xp.nan_to_num(cells.mixing[..., 0, 0, 0, 0])
        start = xp.maximum(xp.where(cells.shown[..., 0, 0], start, 0), burn_in)
        end, most = seen // settings.chains, settings.keep_draws // settings.chains
        draws, count = kept.between(start, end, most)
        return settings.draw.unflatten(draws if xp is not np or record.shape else draws[:, :count])

    def _doubts(self) -> list[str]:
        return [name for name, flag in self.diagnostics._asdict().items() if np.any(flag)]

    def _failure(self) -> str:
        return messages.failure(self._record)

    def _report(self, *, throw: bool) -> None:
        if throw and not self._record.cells.answered.all():
            raise EstimationError(self)
        self._warn(self._doubts())

    def _summary(self) -> tuple[printing.Rows, printing.Rows]:
        record = self._record
        doubts = [("check", messages.doubt(record, x)) for x in self._doubts()]
        if record.shape:
            table = self._table()
            return printing.estimates(self._answer_name, table), printing.outcomes(self, table)
        cells, name = record.cells, self.status.name
        if self.ok:
            status = "status", name
        elif cells.answered.all():
            status = "best effort", f"{name}: {messages.best_effort(record)}"
        elif cells.open.all():
            status = "unfinished", f"{name}: {messages.unfinished(record)}"
        else:
            status = "FAILED", f"{name}: {messages.failure(record)}"
        if not cells.shown.all():
            draws = "draws", f"{self.n_samples:,} in {self.tau} batches"
            return [], [status, draws, *self._chains()]
        return printing.estimates(self._answer_name, self._table()), [
            ("delta", f"{float(record.grid.delta[0]):g}"),
            status,
            ("draws", f"{self.n_final:,} in the mean, {self.n_samples:,} in all, tau = {self.tau}"),
            *self._chains(),
            *printing.thrift(record),
            *doubts,
        ]

    def _chains(self) -> printing.Rows:
        if (table := self._record.cells.mixing) is None or not np.isfinite(table[0, 0, 0, 0]):
            return []
        burn_in, ess, r_hat = table[0, 0]
        worst = f"ess {ess.min():,.0f}, R-hat {r_hat.max():.3f}" + " at worst" * (len(ess) > 1)
        return [("chains", f"{self._record.settings.chains:,}, burn-in {burn_in[0]:,.0f}, {worst}")]


class EstimationError(RuntimeError):
    """An eager run failed. `result` holds what it had found, and can be continued.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> try:
        ...     mdjax.estimate(model, rule, jax.random.key(0), eps=1e-4, max_samples=10**6)
        ... except mdjax.EstimationError as error:
        ...     print(error.result.status.name)
        MAX_SAMPLES
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        result = self.result
        return f"{result.status.name} after {result.n_samples:,} draws. {result._failure()}"
