"""Word the messages of a result that failed or is in doubt: the cause, its place and the remedy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mdjax._base.count import Count
from mdjax._base.layout import Layout
from mdjax._base.trees import take
from mdjax._diagnostics.flags import ADVICE, CAUSES, WARNED_AT_THE_START, Flag
from mdjax._loop import keys
from mdjax._status import Status
from mdjax._store.record import Record

_NAMED = 4  # The most components that one message lists.


def doubts(record: Record, names: list[str]) -> list[str]:
    """Return a line of advice for each named diagnostic that the call has not yet warned of."""
    causes = {name: _cause(record, name) for name in names}
    return [
        f"{name}{in_components(record, flag)}: {ADVICE[flag]}"
        for name, flag in causes.items()
        if flag not in WARNED_AT_THE_START
    ]


def doubt(record: Record, name: str) -> str:
    """Describe a diagnostic in a few words, for a printed result."""
    flag = Flag[name.upper()]
    cause = CAUSES.get(flag, {}).get(_cause(record, name))
    return name + in_components(record, flag) + (f" ({cause})" if cause else "")


def _cause(record: Record, name: str) -> Flag:
    """Return the flag of the diagnostic's specific cause if one is set, or else its own flag."""
    flag = Flag[name.upper()]
    return next((x for x in CAUSES.get(flag, ()) if np.any(x.of(record.cells.flags))), flag)


def in_components(record: Record, flag: Flag) -> str:
    """Return a phrase such as " in component b", with the most often flagged component first.

    The phrase is empty if what is flagged is a scalar, which needs no name.
    """
    labels, flags = record.settings.labels(), np.asarray(record.cells.flags)
    counts = _to_name(record, flag).sum(0)
    found = [labels[i] for i in np.argsort(-counts, kind="stable") if counts[i] and labels[i]]
    if not found or Flag.ANY_COMPONENT.of(flags).any():
        return ""
    more = f" and {len(found) - _NAMED:,} more" if len(found) > _NAMED else ""
    return f" in component{'s' * (len(found) > 1)} {', '.join(found[:_NAMED])}{more}"


def _to_name(record: Record, flag: Flag) -> np.ndarray:
    """Return which components a message should name, with one row for each run.

    With a statistic, one problem often flags a component of the draw and also the statistic's
    components that depend on it. Only the statistic's are named, since the user asked for those.
    The draw's are named instead if a draw was not finite, or if they alone are flagged. The hidden
    components that importance sampling adds are never named.
    """
    settings, cells = record.settings, record.cells
    flagged = flag.of(np.asarray(cells.flags)).reshape(-1, settings.components)
    if settings.value is None:
        return flagged
    of_draw, hidden, of_value = np.split(flagged, [settings.draw.size, settings.unjudged], axis=1)
    not_finite = np.reshape(cells.has(Status.NON_FINITE), (-1, 1))
    blames_draw = (not_finite & of_draw.any(1, keepdims=True)) | ~of_value.any(1, keepdims=True)
    has_names = settings.value.labels() != [""]
    return np.hstack(
        [of_draw & blames_draw, np.zeros_like(hidden), of_value & ~blames_draw & has_names]
    )


def by_component(value: Any, name: str, layout: Layout, *, of_statistic: bool) -> Any:
    """Return `layout.spread(value, name)`, with an error that fits a statistic's layout too."""
    try:
        return layout.spread(value, name)
    except ValueError as error:
        if of_statistic:
            raise unlike_the_statistic(value, name, layout) from error.__cause__
        raise


def unlike_the_statistic(value: Any, name: str, layout: Layout) -> ValueError:
    """Return the error for an argument that does not have the shape of the statistic's value."""
    if layout.labels() == [""]:
        wanted = "since the statistic's value is one number"
    else:
        wanted = f"or have one for each component of the statistic's value, whose shape is {layout}"
    return ValueError(f"{name} must be a number, {wanted}; got {value!r}.")


def failure(record: Record) -> str:
    """Return the cause and the remedy of a single estimate's failure."""
    cell = take(record.cells, (0, 0))
    status, where = Status(int(cell.status)), in_components(record, Flag.AT_FAULT)
    if Flag.ZERO.of(cell.flags).any():
        return (
            f"The estimate is exactly 0{in_components(record, Flag.ZERO)}, so rtol alone allows it "
            "no error. Give eps too. If a rare event has yet to occur, raise max_samples and pass "
            "resume=result."
        )
    if status is Status.NOT_MIXED and Flag.NEVER_MOVED.of(cell.flags).any():
        return (
            "Some or all chains have never moved from their starts: see result.state. A sampler "
            "that is tuned for the bulk of the distribution rejects every step from far outside "
            "it. Start the chains nearer, or warm each one up from its own start, as mdjax.mcmc "
            "does. If your chains do move, but seldom, give the rule a larger min_samples."
        )
    parts = [status.message]
    if cell.exhausted:
        parts.append(shortfall(float(cell.n_needed), where))
        if not record.settings.best_effort:
            parts.append("To get a less precise estimate on this budget, pass best_effort=True.")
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
    """Return a sentence that says how many draws are needed, or "" if that is unknown."""
    if math.isnan(n_needed):
        return ""
    if n_needed > 2**62:
        return f"It may be that no number of draws is enough for the tolerance{where}."
    return f"About {roughly(n_needed):,} draws are needed for the tolerance{where}."


def roughly(count: float) -> int:
    """Round a number of draws up to two significant digits."""
    step = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return math.ceil(count / step) * step


def _replay(record: Record, cell: Any) -> str:
    """Return instructions for finding or repeating the draw that was not finite."""
    index, chains = int(cell.n_samples.to_numpy()) - 1, record.settings.chains
    if record.key is None:
        return f"It was draw {index:,} of all that were passed to tell, counting from 0."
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
