"""Build the rows of a printed result."""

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
from mdjax._store.record import Record, Settings

_MOST_ROWS = 12
_MORE = "..."
_PAPERS_RULES = ("empirical(", "conditional(", "theoretical(")

Rows = list[tuple[str, str]]  # Each row is a label and its text.


def estimates(name: str, table: Table, *, over: str | None = None) -> Rows:
    """Return a row with the estimate for each run and component.

    If `over` names an axis, each row is the average along that axis of the runs that have an
    estimate.
    """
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
        if len(table.shape) > 1:  # A single run explains its failure in a row of its own.
            text = "  ".join(filter(None, [text, _shortcomings(status, answered)]))
        where = [f"{label}={_text(column.at(index))}" for label, column in varying.items()]
        if "component" in table.coordinates:
            label = str(table.coordinates["component"].at(index))
            where.append(titled(name, label) if label.startswith("[") else label)
        rows.append((", ".join(where) or name, text))
    hidden = math.prod(shape) - len(rows)
    return rows + [(_MORE, f"{hidden:,} more: see to_table()")] * (hidden > 0)


def outcomes(result: Any, table: Table) -> Rows:
    """Return the rows that count how several runs ended, their draws and their diagnostics."""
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
        rows.append(("budget", messages.shortfall(float(needs.max()), " of the costliest run")))
    if status.size:
        rows.append(("draws", f"{draws.min():,} to {draws.max():,} in each run"))
    rows += thrift(result._record)
    for name, flag in result.diagnostics._asdict().items():
        if flag.any():
            doubt = messages.doubt(result._record, name)
            rows.append(("check", f"{flag.sum():,} of {flag.size:,}: {doubt}"))
    return rows


def cost(record: Record) -> Rows:
    """Return the rows that count a single run's draws and, for the paper's rules, its batches."""
    cells = record.cells
    total, used = (count.to_numpy().item() for count in (cells.n_samples, cells.n_final))
    text = f"{total:,} in all"
    if cells.shown.all() and used < total:
        text += f", of which {used:,} gave the estimate"
    if not record.settings.rule.startswith(_PAPERS_RULES):
        return [("draws", text)]
    batches = f"{cells.tau.item():,}, not counting a final batch (the paper's tau)"
    return [("draws", text), ("batches", batches)]


def method(settings: Settings) -> Rows:
    """Return the rows that name the rule and any statistics. A repeated statistic is named once."""
    if not settings.statistic:
        return [("rule", settings.rule)]
    names = re.split(r", (?![^(]*\))", settings.title)  # A comma in brackets separates levels.
    return [("rule", settings.rule), ("statistic", ", ".join(dict.fromkeys(names)))]


def thrift(record: Record) -> Rows:
    """Return a note if every run spent most of its draws on a pilot of the minimum size.

    The pilot is the draws from which `rules.planned()` estimates the variance.
    """
    cells = record.cells
    was_pilot = Flag.LEAST_PILOT.of(cells.flags).any(-1) & cells.has(Status.OK)
    if not (was_pilot.size and was_pilot.all()):
        return []
    return [
        ("note", "most draws went to the minimum pilot run; rules.sequential() would take fewer")
    ]


def joined(name: str, estimates: Rows, others: Rows) -> Rows:
    """Join the rows of the estimates to the other rows.

    If a component is named like another row, say "delta", every component gets `name` as a prefix,
    as in "mean.delta".
    """
    if dict(estimates).keys() & dict(others).keys():
        estimates = [(x if x == _MORE else titled(name, x), text) for x, text in estimates]
    return estimates + others


def interval(mean: float, half_width: float) -> str:
    """Format "mean ± half-width", with the mean rounded at the half-width's second digit."""
    digits = 7
    if 0 < half_width < math.inf and mean != 0:
        digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(half_width)) + 2
    return f"{mean:#.{min(max(digits, 2), 16)}g} ± {half_width:.2g}"


def _shown(table: Table, shape: list[int]) -> list[tuple[int, ...]]:
    """Return the indices of the entries to print, which are normally the first ones.

    For a single run, the rows are shared among the arrays of a draw, so that one long array does
    not hide the others.
    """
    if math.prod(shape[:-1]) != 1 or shape[-1] <= _MOST_ROWS:
        return [*itertools.islice(np.ndindex(*shape), _MOST_ROWS)]
    first = first_of_each_array(table.coordinates["component"].values, _MOST_ROWS)
    return [(*[0] * len(shape[:-1]), component) for component in first]


def first_of_each_array(labels: Iterable[str], rows: int) -> list[int]:
    """Return the positions of at most `rows` components, taking one from each array in turn."""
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
