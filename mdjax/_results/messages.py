"""What a result says when it failed or is in doubt: the cause, where it lies, and the remedy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mdjax._base.count import Count
from mdjax._base.trees import take
from mdjax._diagnostics.flags import ADVICE, CAUSES, WARNED_AT_THE_START, Flag
from mdjax._loop import keys
from mdjax._status import Status
from mdjax._store.record import Record

_NAMED = 4  # components


def doubts(record: Record, names: list[str]) -> list[str]:
    """A line of advice for each of these diagnostics, unless the call has given it already."""
    causes = {name: _cause(record, name) for name in names}
    return [
        f"{name}{in_components(record, flag)}: {ADVICE[flag]}"
        for name, flag in causes.items()
        if flag not in WARNED_AT_THE_START
    ]


def doubt(record: Record, name: str) -> str:
    """A diagnostic in a few words, for a printed result."""
    flag = Flag[name.upper()]
    cause = CAUSES.get(flag, {}).get(_cause(record, name))
    return name + in_components(record, flag) + (f" ({cause})" if cause else "")


def _cause(record: Record, name: str) -> Flag:
    """The diagnostic's own flag, unless a more particular one is set."""
    flag = Flag[name.upper()]
    return next((x for x in CAUSES.get(flag, ()) if np.any(x.of(record.cells.flags))), flag)


def in_components(record: Record, flag: Flag) -> str:
    """Such as " in component b", the most often flagged first. Empty for a scalar draw."""
    labels, flags = record.settings.labels(), np.asarray(record.cells.flags)
    counts = flag.of(flags).reshape(-1, len(labels)).sum(0)
    found = [labels[i] for i in np.argsort(-counts, kind="stable") if counts[i] and labels[i]]
    if not found or Flag.ANY_COMPONENT.of(flags).any():
        return ""
    more = f" and {len(found) - _NAMED:,} more" if len(found) > _NAMED else ""
    return f" in component{'s' * (len(found) > 1)} {', '.join(found[:_NAMED])}{more}"


def failure(record: Record) -> str:
    """Of one estimate."""
    cell = take(record.cells, (0, 0))
    status, where = Status(int(cell.status)), in_components(record, Flag.AT_FAULT)
    if Flag.ZERO.of(cell.flags).any():
        return (
            f"The estimate is exactly 0{in_components(record, Flag.ZERO)}, so rtol alone allows it "
            "no error. Give eps too. If a rare event has yet to show, raise max_samples and pass "
            "resume=result."
        )
    if status is Status.NOT_MIXED and Flag.NEVER_MOVED.of(cell.flags).any():
        return (
            "Some or all chains have never moved from their starts: see result.state. A kernel "
            "that is tuned for the bulk rejects every step from far outside it, so start the "
            "chains nearer, or warm each one up from its own start, as mdjax.mcmc does. If they "
            "only move seldom, give the rule a larger min_samples."
        )
    parts = [status.message]
    if cell.exhausted:
        parts.append(shortfall(float(cell.n_needed), where))
        if not record.settings.best_effort:
            parts.append("To spend this budget on a wider interval, pass best_effort=True.")
    elif where:
        parts.insert(0, f"The fault is{where}.")
    if Flag.LOCATED.of(cell.flags).any():
        parts.append(_replay(record, cell))
    return " ".join(filter(None, parts))


def best_effort(record: Record) -> str:
    cell, where = take(record.cells, (0, 0)), in_components(record, Flag.AT_FAULT)
    spent = f"{Status(int(cell.status)).name.lower()} was spent before the tolerance was met."
    return f"{spent} {shortfall(float(cell.n_needed), where)}".strip()


def unfinished(record: Record) -> str:
    cell = take(record.cells, (0, 0))
    return "this is the estimate so far." if cell.shown else Status(int(cell.status)).message


def shortfall(n_needed: float, where: str = "") -> str:
    if math.isnan(n_needed):
        return ""
    if n_needed > 2**62:
        return f"No number of draws may be enough for the tolerance{where}."
    return f"About {roughly(n_needed):,} draws are needed for the tolerance{where}."


def roughly(count: float) -> int:
    """Round a number of draws up to two digits."""
    step = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / step) * step


def _replay(record: Record, cell: Any) -> str:
    index, chains = int(cell.n_samples.to_numpy()) - 1, record.settings.chains
    if record.key is None:
        return f"It was draw {index:,} of all that were told, counting from 0."
    key = keys.origins(np.asarray(record.key)[None]) + Count.of([index])
    if Flag.IN_FINAL_BATCH.of(cell.flags).any():
        key += keys.FINAL_STREAM
    state = f"row {index % chains} of result.state" if chains > 1 else "result.state"
    if record.settings.state is None:
        state += " of an estimate with the key in result.settings"
    words = f"np.array([{key.high[0]}, {key.low[0]}], 'uint32')"
    return (
        f"To replay that draw, call model.step with the key jax.random.wrap_key_data({words}, "
        f"impl='threefry2x32') and {state}."
    )
