"""Check that a stored run came from the same call, and say what differs if it did not."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.axes import Axis, points_of
from mdjax._base.layout import Layout
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import lenient_promotion, take
from mdjax._compiler.program import calls_back, walk
from mdjax._compiler.tracing.models import Parameters, TracedModel
from mdjax._store.record import (
    FIRST_DRAWS,
    KNOWN_COMPONENTS,
    Identity,
    NumbersAsText,
    Record,
    SavedRun,
    Settings,
)

_ROUNDING = 1e-4  # The relative difference that is put down to rounding.
_CHANCE = 6  # The standard errors by which two means may differ, if a callback is itself random.
_BUILD_ON_IT = "To build on it, pass resume=mdjax.load(path) and a new checkpoint path"


def at_points(
    earlier: SavedRun, axes: tuple[Axis, ...], *, keep_all: bool
) -> list[SavedRun | None]:
    """Return the earlier run's part for each point of the new `params`, or None if it has none.

    With `keep_all`, raise if the earlier run has a point that the new call lacks.
    """
    if not earlier.resumables:
        raise earlier.refusal(
            "cannot be continued: it passed through jit, vmap or indexing, or came from the "
            "AskTell of an old release",
            "Start afresh",
        )
    known = earlier.record.settings.axes
    if [axis.name for axis in known] != [axis.name for axis in axes]:
        names = ", ".join(axis.name for axis in known)
        raise earlier.refusal(f"comes from a call with params {names or 'left out'}")
    rows = {tuple(point.values()): row for row, point in enumerate(points_of(known))}
    wanted = [rows.get(tuple(point.values())) for point in points_of(axes)]
    if keep_all and not set(rows.values()) <= set(wanted):
        raise earlier.refusal("has points that params now lacks", _BUILD_ON_IT)

    def part(row: int) -> SavedRun | None:
        if not earlier.resumables[row].was_traced:
            return None
        record = take(earlier.record, np.unravel_index(row, earlier.record.shape))
        return SavedRun(record, earlier.resumables[row : row + 1], earlier.source)

    return [row if row is None else part(row) if axes else earlier for row in wanted]


def require_told(earlier: SavedRun) -> None:
    """Raise unless the earlier run came from an `AskTell` and can be continued."""
    at_points(earlier, (), keep_all=True)  # This raises if the run cannot be continued.
    if (verb := _verb(earlier.record.settings)) != "AskTell":
        raise earlier.refusal(f"comes from {verb}")


def check_compatible(
    earlier: SavedRun,
    new: Record,
    identity: Identity,
    model: TracedModel | None,
    draw_first_batches: Callable[[], Identity],
    *,
    same_grid: bool,
) -> None:
    """Raise a `ValueError` that names the difference, unless `new` can continue `earlier`.

    For `AskTell`, `model` is None and `draw_first_batches` is never called.
    """
    old, stored, refuse = earlier.record, earlier.resumable.identity, earlier.refusal
    was, now = old.settings, new.settings
    if _verb(was) != _verb(now):
        raise refuse(f"comes from {_verb(was)}")
    if was.key_type != now.key_type or not _are_equal(old.key, new.key):
        raise refuse("comes from another key")
    for name in ("chains", "keep_draws"):
        if getattr(was, name) != getattr(now, name):
            raise refuse(f"comes from a run with {name}={getattr(was, name)}")
    traces_alike = _traces_alike(was, now)
    is_same = _arrays_of(was.value) == _arrays_of(now.value)
    if not (is_same and _is_the_same_rule(stored, identity, traces_alike=traces_alike)):
        raise refuse(
            f"comes from another rule or statistic: {was.rule}, {was.statistic or 'the mean'}"
        )
    if old.cells.mean.dtype != new.cells.mean.dtype:
        raise refuse(f"was computed in {old.cells.mean.dtype}", "Set jax_enable_x64 as it was")
    if was.draw.shapes != now.draw.shapes or not _is_the_same_model(
        stored, identity, model, draw_first_batches, traces_alike=traces_alike
    ):
        raise refuse(
            "comes from another model: its code, parameters, initial state or statistic differ"
        )
    if same_grid and not all(map(_are_equal, old.grid, new.grid)):
        raise refuse("comes from another grid of tolerances and deltas", _BUILD_ON_IT)
    if (was.n_seeds or 0) > (now.n_seeds or 0):
        raise refuse(f"has a larger n_seeds, {was.n_seeds:,}", "Raise n_seeds")
    if was.max_samples > now.max_samples and not (now.best_effort and now.n_seeds is None):
        close = "best_effort=True" + " and max_time=0" * (now.n_seeds is not None)
        remedy = f"Raise max_samples; or, to close the run on what it has drawn, pass {close}"
        raise refuse(f"has a larger max_samples, {was.max_samples:,}", remedy)


def _arrays_of(layout: Layout | None) -> Any:
    """Return a layout's names and shapes. Its classes are not stored, so cannot be compared."""
    return layout and (layout.paths(), layout.shapes)


def _verb(settings: Settings) -> str:
    """Return the name of the call that made the run."""
    if settings.key_type is None:
        return "AskTell"
    return "estimate" if settings.n_seeds is None else "sweep"


def _traces_alike(was: Settings, now: Settings) -> bool:
    """Return whether both runs used the same releases of mdjax and JAX."""
    return was.versions[:2] == now.versions[:2]


def _are_equal(a: Any, b: Any) -> bool:
    """Compare two values, each of which is an array or None."""
    return np.array_equal(a, b)


def _is_the_same_rule(stored: Identity, new: Identity, *, traces_alike: bool) -> bool:
    """Return whether both runs have the same rule.

    `traces_alike` says that mdjax and JAX are the releases that wrote the file. If they are not, a
    user's own rule is compared by its numbers and by its half-widths on fixed batches.
    """
    theirs, ours = stored.own_rule, new.own_rule
    if stored.rule != new.rule or ours is None or theirs is None:
        return stored.rule == new.rule
    if traces_alike:
        return ours["code"] == theirs["code"]
    now, then = (np.array(x["widths"], float) for x in (ours, theirs))
    is_alike = np.allclose(now, then, rtol=_ROUNDING, atol=0, equal_nan=True)
    return is_alike and not _replaces_one(ours["numbers"], theirs["numbers"])


def _is_the_same_model(
    stored: Identity,
    new: Identity,
    model: TracedModel | None,
    draw_first_batches: Callable[[], Identity],
    *,
    traces_alike: bool,
) -> bool:
    """Return whether both runs have the same model.

    The fingerprint of the code settles this, unless the releases differ or the model has a
    callback. The model's first draws are then made again, and compared with the stored ones.
    """
    programs = [program for program, _ in model.programs() if program] if model else []
    if traces_alike:
        if stored.model != new.model:
            return False
        if not any(calls_back(program.operations) for program in programs):
            return True
    elif _replaces_one(new.numbers or [], stored.numbers or []):
        return False
    if model is None:
        return True
    if stored.probe is not None:
        return model.code.start is None and _probes_alike(stored.probe, model)
    names = {name for program in programs for name, _ in walk(program.operations)}
    return _begin_alike(stored, draw_first_batches(), by_chance="io_callback" in names)


def _begin_alike(stored: Identity, new: Identity, *, by_chance: bool) -> bool:
    """Return whether the means and deviations agree in the first batches that both runs have.

    `by_chance` says that the draws have randomness which the key does not fix. Only the means are
    then compared, and they may differ by `_CHANCE` standard errors.
    """
    for then, now in zip(stored.first_batches or [], new.first_batches or [], strict=False):
        size = float(then[0])
        means, stds = np.array([then[1:], now[1:]], float).reshape(2, 2, -1).swapaxes(0, 1)
        room = _ROUNDING * (np.abs(means[0]) + stds[0])
        if by_chance:
            room += _CHANCE * np.hypot(*stds) / np.sqrt(size) if size >= FIRST_DRAWS else np.inf
        gaps = np.abs([means[0] - means[1], (stds[0] - stds[1]) * (not by_chance)])
        if (gaps > room).any():
            return False
    return True


def _probes_alike(stored: NumbersAsText, model: TracedModel) -> bool:
    """Return whether the model repeats the draws that a version 1 file stored for fixed keys."""
    then, now = np.array(stored, float), np.asarray(_probe(model), float)
    room = _ROUNDING * np.abs(np.nan_to_num(then)).max(axis=0)
    return bool(np.isclose(then, now, rtol=0, atol=room, equal_nan=True).all())


def _replaces_one(numbers: list[str], earlier: list[str]) -> bool:
    """Return whether an earlier number has gone and a new one has appeared.

    Another release of JAX may add constants of its own, or drop some, so neither alone shows that
    the user changed the model.
    """
    old, new = collections.Counter(earlier), collections.Counter(numbers)
    return bool(old - new and new - old)


def _probe(model: TracedModel) -> jax.Array:
    @lenient_promotion()
    def draws(parameters: Parameters, init: list[Array]) -> jax.Array:
        def step(state: list[Array], key: jax.Array) -> tuple[list[Any], jax.Array]:
            draw, _, *state = model.code.step(parameters.step, key, *state)
            return state, draw[:KNOWN_COMPONENTS]

        words = jnp.arange(FIRST_DRAWS, dtype=np.uint32).repeat(2).reshape(-1, 2)
        return lax.scan(step, init, jax.random.wrap_key_data(words, impl=STANDARD))[1]

    return jax.jit(draws)(model.parameters, model.init)


def require_same(was: dict[str, str], now: dict[str, str], source: str, *, traced: str) -> None:
    """Raise unless the stored run's identity, `was`, matches the new call's, `now`.

    `source` names the stored run in the error. `traced` names the entry that is a fingerprint of
    code. That entry is compared only if the "versions" entries are equal, because another release
    may trace the same function to different code.
    """
    ignored = {"versions"} if was.get("versions") == now.get("versions") else {"versions", traced}
    for name in now:
        if name not in ignored and was.get(name) != now[name]:
            raise ValueError(
                f"{source} was made with another {name}. It was left as it is. Repeat the call "
                "that made it, or start afresh."
            )
