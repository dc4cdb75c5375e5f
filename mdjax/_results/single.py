"""The result of one estimate."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Int, PyTree
from mdjax._base.trees import array_module, is_traced
from mdjax._results import indexing, messages, printing
from mdjax._results.base import Outcome
from mdjax._results.counts import expose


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
                sizes = sizes[: int(self.tau)]
        rows = rows[..., : len(sizes), :, : settings.draw.size]
        mean, std, conditional, theoretical = (rows[..., i, :] for i in range(4))
        shaped = settings.draw.unflatten
        return History(
            size=sizes,
            mean=shaped(mean),
            empirical_variance=shaped(std**2 * np.where(sizes > 1, 1.0, np.nan)[:, None]),
            conditional_variance=shaped(conditional)
            if "conditional" in settings.variances
            else None,
            theoretical_variance=shaped(theoretical)
            if "theoretical" in settings.variances
            else None,
        )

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

    def _report(self, *, throw: bool) -> None:
        if throw and not self._record.cells.answered.all():
            raise EstimationError(self)
        self._warn(messages.raised(self.diagnostics))

    def _summary(self) -> tuple[printing.Rows, printing.Rows]:
        record = self._record
        doubts = [("check", messages.doubt(record, x)) for x in messages.raised(self.diagnostics)]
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
            *doubts,
        ]

    def _chains(self) -> printing.Rows:
        if (table := self._record.cells.mixing) is None or not np.isfinite(table[0, 0, 0, 0]):
            return []
        burn_in, ess, r_hat = table[0, 0]
        worst = f"ess {ess.min():,.0f}, R-hat {r_hat.max():.3f}" + " at worst" * (len(ess) > 1)
        return [("chains", f"{self._record.settings.chains:,}, burn-in {burn_in[0]:,.0f}, {worst}")]


class EstimationError(RuntimeError):
    """An eager run failed. `result` holds its status, history and state.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> try:
        ...     mdjax.estimate(model, rule, jax.random.key(0), eps=1e-4, max_samples=10**6)
        ... except mdjax.EstimationError as error:
        ...     print(error.result.status.name)
        MAX_SAMPLES
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        result = self.result
        cause = messages.failure(result._record)
        return f"{result.status.name} after {result.n_samples:,} draws. {cause}"
