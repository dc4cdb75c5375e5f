"""The rows of a printed result."""

from __future__ import annotations

import collections
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mdjax._base.layout import titled
from mdjax._diagnostics.flags import Flag
from mdjax._results import messages
from mdjax._results.tables import Table
from mdjax._status import Status
from mdjax._store.record import Record

_MOST_ROWS = 12
_MORE = "..."

Rows = list[tuple[str, str]]


def estimates(name: str, table: Table, *, over: str | None = None) -> Rows:
    """A row for each run and component. The axis `over` is averaged, less its failures."""
    pooled = table.dims.index(over) if over else None
    shape = [1 if axis == pooled else size for axis, size in enumerate(table.shape)]
    varying = {
        label: column
        for label, column in table.coordinates.items()
        if label not in (over, "component") and _varies_between_runs(column, table)
    }
    rows = []
    for index in _shown(table, shape):
        runs: Any = tuple(slice(None) if axis == pooled else i for axis, i in enumerate(index))
        value, width, status = (
            np.atleast_1d(table.fields[field].at(runs)) for field in (name, "half_width", "status")
        )
        answered, text = ~np.isnan(value), ""
        if answered.any():
            text = interval(float(value[answered].mean()), float(width[answered].mean()))
        if len(table.shape) > 1:  # One run says more of its failure, in a row of its own.
            text = "  ".join(filter(None, [text, _shortcomings(status, answered)]))
        where = [f"{label}={_text(column.at(index))}" for label, column in varying.items()]
        if "component" in table.coordinates:
            label = str(table.coordinates["component"].at(index))
            where.append(titled(name, label) if label.startswith("[") else label)
        rows.append((", ".join(where) or name, text))
    hidden = math.prod(shape) - len(rows)
    return rows + [(_MORE, f"{hidden:,} more: see to_table()")] * (hidden > 0)


def outcomes(result: Any, table: Table) -> Rows:
    """How many runs ended in each way, at what cost, and with what doubts."""
    status, draws = np.asarray(result.status), result.n_samples
    rows = [("shape", f"{status.shape}: {', '.join(table.dims[:-1])}")]
    kinds = _kinds(status, np.asarray(result._arrange(result._record.cells.answered)))
    for kind, code in sorted(
        {*zip(kinds.ravel().tolist(), status.ravel().tolist(), strict=True)}, key=lambda x: x[::-1]
    ):
        text = f"{((kinds == kind) & (status == code)).sum():,} of {status.size:,}"
        rows.append((kind, text if kind == "OK" else f"{text}: {Status(code).name}"))
    if where := messages.in_components(result._record, Flag.AT_FAULT):
        rows.append(("fault", where.strip()))
    if (needs := np.asarray(result.n_needed)[~np.isnan(result.n_needed)]).size:
        rows.append(("budget", f"{messages.shortfall(float(needs.max()))} That is the costliest."))
    if status.size:
        rows.append(("draws", f"{draws.min():,} to {draws.max():,} each"))
    rows += thrift(result._record)
    for name, flag in result.diagnostics._asdict().items():
        if flag.any():
            rows.append(("check", f"{messages.doubt(result._record, name)}, in {flag.sum():,}"))
    return rows


def thrift(record: Record) -> Rows:
    """A note, if every run spent most of its draws on a pilot that could be no smaller."""
    cells = record.cells
    was_pilot = Flag.LEAST_PILOT.of(cells.flags).any(-1) & cells.has(Status.OK)
    if not (was_pilot.size and was_pilot.all()):
        return []
    return [("note", "most draws went to the least pilot; rules.sequential() would take fewer")]


def joined(name: str, estimates: Rows, others: Rows) -> Rows:
    """If a component is called "delta" or "status", all of them say what they are part of."""
    if dict(estimates).keys() & dict(others).keys():
        estimates = [(x if x == _MORE else titled(name, x), text) for x, text in estimates]
    return estimates + others


def interval(mean: float, half_width: float) -> str:
    """The mean, to the half-width's second digit."""
    digits = 7
    if 0 < half_width < math.inf and mean != 0:
        digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(half_width)) + 2
    return f"{mean:#.{min(max(digits, 2), 16)}g} ± {half_width:.2g}"


def _shown(table: Table, shape: list[int]) -> list[tuple[int, ...]]:
    """The first rows. Those of one run are shared among its arrays, so that none hides the rest."""
    if math.prod(shape[:-1]) != 1 or shape[-1] <= _MOST_ROWS:
        return [*itertools.islice(np.ndindex(*shape), _MOST_ROWS)]
    first = first_of_each_array(table.coordinates["component"].values, _MOST_ROWS)
    return [(*[0] * len(shape[:-1]), component) for component in first]


def first_of_each_array(labels: Iterable[str], rows: int) -> list[int]:
    """Return the components that fill so many rows, if the arrays take turns to add one."""
    places: dict[str, Iterator[int]] = collections.defaultdict(itertools.count)
    ranks = [next(places[re.sub(r"\[[\d, ]+\]$", "", label)]) for label in labels]
    return np.sort(np.argsort(ranks, kind="stable")[:rows]).tolist()


def _varies_between_runs(column: Any, table: Table) -> bool:
    rows = column.values if len(table.shape) - 1 not in column.axes else column.values[..., 0]
    return len(set(np.ravel(rows).tolist())) > 1


def _kinds(status: np.ndarray, answered: np.ndarray) -> np.ndarray:
    is_open = np.isin(status, [Status.RUNNING, Status.FINISHING])
    cases = [status == Status.OK, is_open, answered]
    return np.select(cases, ["OK", "unfinished", "best effort"], "FAILED")


def _shortcomings(names: np.ndarray, answered: np.ndarray) -> str:
    kinds, parts = _kinds(np.array([Status[name] for name in names]), answered), []
    for kind in sorted(set(kinds) - {"OK"}):
        count = f"{(kinds == kind).sum():,} " * (len(names) > 1)
        parts.append(f"{count}{kind}: {', '.join(sorted(set(names[kinds == kind])))}")
    return "; ".join(parts)


def _text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)
