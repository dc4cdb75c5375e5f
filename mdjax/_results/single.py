"""The result of one estimate."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mdjax._base.diagnostics import Flag
from mdjax._base.trees import is_traced
from mdjax._results import messages
from mdjax._results.base import Outcome

_PRINTED_COMPONENTS = 8


class History(NamedTuple):
    """One row for each batch of the main path. A variance that the model lacks is None."""

    size: Any
    mean: Any
    empirical_variance: Any
    conditional_variance: Any
    theoretical_variance: Any


class Result(Outcome):
    """What `estimate` and `AskTell` return. Under `vmap`, every field gains leading axes."""

    def _arrange(self, by_cell: Any, *, components: bool = False) -> Any:
        return by_cell[..., 0, 0, :] if components else by_cell[..., 0, 0][()]

    @property
    def history(self) -> History:
        """Of the main path's batches. Under `jit` or `vmap`, rows past `tau` are NaN."""
        settings, rows = self._record.settings, self._record.history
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
    def state(self) -> Any:
        """The model's state after the last draw; with several chains, one row for each."""
        layout = self._record.settings.state
        return None if layout is None else layout.unflatten(self._record.state)

    def _report(self, *, throw: bool) -> None:
        if throw and not self._record.cells.answered.all():
            raise EstimationError(self)
        self._warn(messages.raised(self.diagnostics))

    def _summary(self) -> list[tuple[str, str]]:
        record = self._record
        doubts = [
            ("check", name + messages.in_components(record, Flag[name.upper()]))
            for name in messages.raised(self.diagnostics)
        ]
        if np.ndim(self.ok):
            return [("runs", f"{np.shape(self.ok)}, of which {np.sum(self.ok):,} ok"), *doubts]
        status = ("status", self.status.name)
        if not self.ok:
            status = ("FAILED", f"{self.status.name}: {messages.failure(record)}")
        if not record.cells.answered.all():
            return [status, ("draws", f"{self.n_samples:,} in {self.tau} batches"), *self._chains()]
        name, labels = (
            "value" if record.settings.value else "mean",
            record.settings.subject.labels(),
        )
        pairs = zip(
            labels,
            *map(self._columns_of, (record.cells.mean, record.cells.half_width)),
            strict=True,
        )
        rows = [(f"{name}{label}", _interval(float(m), float(h))) for label, m, h in pairs]
        if len(rows) > _PRINTED_COMPONENTS:
            rows[_PRINTED_COMPONENTS:] = [("...", f"{len(rows) - _PRINTED_COMPONENTS:,} more")]
        return [
            *rows,
            ("delta", f"{float(record.grid.delta[0]):g}"),
            status,
            ("draws", f"{self.n_final:,} in the mean, {self.n_samples:,} in all, tau = {self.tau}"),
            *self._chains(),
            *doubts,
        ]

    def _chains(self) -> list[tuple[str, str]]:
        if (table := self._record.cells.mixing) is None or not np.isfinite(table[0, 0, 0, 0]):
            return []
        burn_in, ess, r_hat = table[0, 0]
        worst = f"ess {ess.min():,.0f}, R-hat {r_hat.max():.3f}" + " at worst" * (len(ess) > 1)
        return [("chains", f"{self._record.settings.chains:,}, burn-in {burn_in[0]:,.0f}, {worst}")]


class EstimationError(RuntimeError):
    """An eager run failed. `result` holds its status, history and state."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        result = self.result
        cause = messages.failure(result._record)
        return f"{result.status.name} after {result.n_samples:,} draws. {cause}"


def _interval(mean: float, half_width: float) -> str:
    """The mean, to the half-width's second digit."""
    digits = 7
    if half_width > 0 and mean != 0:
        digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(half_width)) + 2
    return f"{mean:#.{min(max(digits, 2), 16)}g} ± {half_width:.2g}"
