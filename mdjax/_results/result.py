"""The result of an estimate, and the base class that it shares with the result of a sweep.

A cell is one pair of a tolerance and a delta, for one seed. A record stores its fields with the
axes (seeds, cells), even for a single estimate. The main path is the batches that the rule reads
until it stops. Under most rules, a final batch of fresh draws then gives the estimate.
"""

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
    """The fields and methods that `Result` and `SweepResult` share."""

    def __init__(self, record: Record, resumables: tuple[Resumable, ...] = ()) -> None:
        self._record, self._resumables = record, resumables

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda outcome: ((outcome._record,), None), lambda _, record: cls(*record)
        )

    @abc.abstractmethod
    def _arrange(self, by_cell: Array, *, components: bool = False) -> Any:
        """Reshape a field from the record's (seeds, cells) axes to the axes that users see."""

    @abc.abstractmethod
    def _asked(self) -> dict[str, Array]:
        """Return the tolerances and delta, shaped to broadcast with (*ok.shape, components)."""

    def _own_axes(self) -> tuple[Axis, ...]:
        """Return the axes of `ok` that follow the record's leading axes."""
        return ()

    @abc.abstractmethod
    def _summary(self) -> tuple[printing.Rows, printing.Rows]:
        """Return the printed rows of the estimates, and the rows that say how the runs ended."""

    def _columns_of(self, by_cell: Array, *, raw: bool = False, failed_too: bool = False) -> Any:
        """Return a field's columns for the statistic, or for the draw if there is none.

        With `raw`, return the draw's columns in either case. A run that has no estimate gets NaN,
        unless `failed_too` is set.
        """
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
        """The estimate of the mean, shaped like a draw.

        It is NaN if the run failed, unless `best_effort` gave an estimate. For an interrupted run,
        it is the estimate so far.
        """
        return self._shaped(self._record.cells.mean, raw=True)

    @property
    def value(self) -> PyTree:
        """The estimate of the statistic. Without a statistic, it is the same as `mean`."""
        return self._shaped(self._record.cells.mean)

    @property
    def half_width(self) -> PyTree:
        """The half-width of the confidence interval round `value`.

        If `ok` is true it is within the tolerance, unless the diagnostic `variance_mismatch` or
        `no_variance` is set.
        """
        return self._shaped(self._record.cells.half_width)

    @property
    def std(self) -> PyTree:
        """The sample standard deviation of the draws behind `value`.

        With a statistic, it measures each draw's effect on the statistic instead of the draw
        itself.
        """
        return self._shaped(self._record.cells.std)

    @property
    def batch_mean(self) -> PyTree:
        """The mean of the batch on which the rule stopped. Stopping biases it, so prefer `mean`."""
        return self._shaped(self._record.cells.batch_mean, raw=True, failed_too=True)

    def _mixing(self, name: str) -> Any:
        if (table := self._record.cells.mixing) is None:
            return None
        return self._shaped(table[..., Mixing._fields.index(name), :], failed_too=True)

    @property
    def burn_in(self) -> PyTree:
        """The draws dropped from each chain, as a float. None unless under `steady_state()`."""
        return self._mixing("burn_in")

    @property
    def ess(self) -> PyTree:
        """The effective sample size after the burn-in. None unless under `steady_state()`."""
        return self._mixing("ess")

    @property
    def r_hat(self) -> PyTree:
        """The split R-hat after the burn-in. None unless under `steady_state()`."""
        return self._mixing("r_hat")

    @property
    def tau(self) -> Int[Array, "*runs"]:
        """The number of batches that were drawn, not counting a final batch: the paper's τ."""
        return self._arrange(self._record.cells.tau)

    @property
    def n_final(self) -> Int[Array, "*runs"]:
        """The number of draws that gave the estimate, or 0 if the run failed."""
        return expose(jax.tree.map(self._arrange, self._record.cells.n_final))

    @property
    def n_samples(self) -> Int[Array, "*runs"]:
        """The number of draws that the run took in all."""
        return expose(jax.tree.map(self._arrange, self._record.cells.n_samples))

    @property
    def n_needed(self) -> Float[Array, "*runs"]:
        """About how many draws the tolerance needs, as a float. NaN unless a budget ran out."""
        cells = self._record.cells
        needed = array_module(cells).where(cells.exhausted, cells.n_needed, np.nan)
        return self._arrange(needed)

    @property
    def status(self) -> Any:
        """How the run ended, as a `Status`. Several runs give an array of status numbers."""
        status = self._arrange(self._record.cells.status)
        return status if is_traced(status) or status.ndim else Status(int(status))

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """Whether the tolerance was met."""
        return self._arrange(self._record.cells.status) == int(Status.OK)

    @property
    def diagnostics(self) -> Diagnostics:
        """Five flags, each a reason to doubt a result even though its rule stopped."""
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
        """Write the result to one file, which `mdjax.load` opens."""
        if is_traced(self._record):
            raise TypeError("save cannot be called inside jit or vmap. Return the result first.")
        storage.write(path, SavedRun(self._record, self._resumables))

    def to_table(self) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`, with one row for each run and component."""
        return self._table().to_columns()

    def to_xarray(self) -> Any:
        """Return an `xarray.Dataset` with the axes of `ok` and, for vector draws, `component`."""
        return self._table().to_xarray({n: self.settings[n] for n in ("rule", "max_samples")})

    def _of_any_point(self, shared: Array) -> Array:
        """Drop the axes of a sweep's `params` from a vector that is constant along them."""
        return shared

    @property
    def _answer_name(self) -> str:
        return "mean" if self._record.settings.value is None else "value"

    def _table(self) -> tables.Table:
        if is_traced(self._record):
            raise TypeError("A table cannot be made inside jit or vmap. Return the result first.")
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
        others = [*summary, *printing.method(self._record.settings)]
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
    """One row for each batch before the final one. A variance that the model lacks is None."""

    size: Int[Array, " batches"]
    mean: PyTree  # The mean and the variances are shaped like a draw, after an axis of batches.
    empirical_variance: PyTree
    conditional_variance: PyTree
    theoretical_variance: PyTree


class Result(Outcome):
    """The result of `estimate` or `AskTell`.

    Under `vmap`, every field gains leading axes, and you can index the result as you would index
    `ok`.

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
        """The size, mean and variances of each batch, not counting a final batch.

        Under `jit` or `vmap`, the rows past `tau` are NaN.
        """
        settings, rows = self._record.settings, self._record.history
        assert rows is not None
        sizes = np.diff(settings.batch_ends)
        if is_traced(rows):
            sizes = sizes.astype(float)  # The sizes may not fit in an int32.
        else:
            rows = np.asarray(rows, np.float64)  # A variance could overflow float32.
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
        """The model's state after the last draw. With several chains, it has a row for each."""
        layout = self._record.settings.state
        return None if layout is None else layout.unflatten(self._record.state)

    @property
    def draws(self) -> PyTree:
        """From n/2 to n of the draws behind the estimate with `keep_draws=n`, and otherwise None.

        The draws are evenly thinned floats. They have the axes (chain, draw) and then a draw's own
        shape, as ArviZ expects. Inside `jit`, or with the axes of `vmap`, they are padded with NaN
        to a fixed number. A run that failed keeps the draws, after any burn-in, of the stage that
        it had reached: the final batch, or the batches before it.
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
            return [], [status, *printing.cost(record), *self._chains()]
        return printing.estimates(self._answer_name, self._table()), [
            ("delta", f"{float(record.grid.delta[0]):g} (the allowed chance of a larger error)"),
            status,
            *printing.cost(record),
            *self._chains(),
            *printing.thrift(record),
            *doubts,
        ]

    def _chains(self) -> printing.Rows:
        if (table := self._record.cells.mixing) is None or not np.isfinite(table[0, 0, 0, 0]):
            return []
        burn_in, ess, r_hat = table[0, 0]
        chains = f"{self._record.settings.chains:,}, each with a burn-in of {burn_in[0]:,.0f} draws"
        mixing = f"effective sample size {ess.min():,.0f}, R-hat {r_hat.max():.3f}"
        return [("chains", chains), ("mixing", mixing + " at worst" * (len(ess) > 1))]


class EstimationError(RuntimeError):
    """The error that a failed run raises, outside `jit` and `vmap`.

    Its `result` attribute holds what the run had found, and can be passed as `resume=`.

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
