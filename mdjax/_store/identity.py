"""Tell whether a stored run came from this model and rule."""

from __future__ import annotations

import collections
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import lenient_promotion
from mdjax._compiler.numbers import short_digests
from mdjax._compiler.program import calls_back, walk
from mdjax._compiler.tracing.models import Parameters, TracedModel
from mdjax._store.record import Identity, NumbersAsText
from mdjax._store.schema import describe_rule
from mdjax.rules._protocol import Rule
from mdjax.statistics._subject import Subject

_OPENING_DRAWS = 16
_COMPONENTS = 64
_ROUNDING = 1e-4
_CHANCE = 6  # standard errors
_DIGESTS: dict[str, list[str]] = {}  # by fingerprint, so that a warm call hashes its data only once
_MOST_DIGESTS = 4096


def identity_of(model: TracedModel | None, subject: Subject) -> Identity:
    """Told draws have no model."""
    fingerprint = (model.fingerprint if model else "") + subject.fingerprint
    if fingerprint not in _DIGESTS:
        if len(_DIGESTS) >= _MOST_DIGESTS:
            _DIGESTS.clear()
        of_model = [*model.numbers.own, *model.init] if model else []
        _DIGESTS[fingerprint] = short_digests([*of_model, *subject.own_numbers])
    _, code, numbers, widths = subject.of_rule
    own = {"code": code, "numbers": short_digests(numbers), "widths": widths} if code else None
    return Identity(
        _hash_of(subject.rule), fingerprint, numbers=_DIGESTS[fingerprint], own_rule=own
    )


def with_opening(identity: Identity, rule: Rule, history: np.ndarray) -> Identity:
    """From the first seed's history, if that tells more of its first batches than is known."""
    ends = rule.traits.batches.ends[: opening_batches(rule) + 1]
    if len(identity.opening or []) == len(ends) - 1:
        return identity
    sizes = [end - start for start, end in itertools.pairwise(ends)]
    rows = zip(sizes, history[:, :2, :_COMPONENTS], strict=False)
    known = itertools.takewhile(lambda pair: np.isfinite(pair[1]).all(), rows)
    opening = [[str(x) for x in (size, *row.ravel())] for size, row in known]
    if len(opening) <= len(identity.opening or []):
        return identity
    return dataclasses.replace(identity, opening=opening, probe=None)


def is_the_same_rule(stored: Identity, new: Identity, *, traces_alike: bool) -> bool:
    """`traces_alike` says that mdjax and JAX are the releases that wrote the file."""
    theirs, ours = stored.own_rule, new.own_rule
    if stored.rule != new.rule or ours is None or theirs is None:
        return stored.rule == new.rule
    if traces_alike:
        return ours["code"] == theirs["code"]
    now, then = (np.array(x["widths"], float) for x in (ours, theirs))
    is_alike = np.allclose(now, then, rtol=_ROUNDING, atol=0, equal_nan=True)
    return is_alike and not _replaces_one(ours["numbers"], theirs["numbers"])


def is_the_same_model(
    stored: Identity,
    new: Identity,
    model: TracedModel | None,
    draw_opening: Callable[[], Identity],
    *,
    traces_alike: bool,
) -> bool:
    """If the code cannot settle it, `draw_opening` draws the first batches again."""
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
    return _open_alike(stored, draw_opening(), by_chance="io_callback" in names)


def _open_alike(stored: Identity, new: Identity, *, by_chance: bool) -> bool:
    """As far as both have got. With `by_chance`, the draws have randomness of their own."""
    for then, now in zip(stored.opening or [], new.opening or [], strict=False):
        size = float(then[0])
        means, stds = np.array([then[1:], now[1:]], float).reshape(2, 2, -1).swapaxes(0, 1)
        room = _ROUNDING * (np.abs(means[0]) + stds[0])
        if by_chance:
            room += _CHANCE * np.hypot(*stds) / np.sqrt(size) if size >= _OPENING_DRAWS else np.inf
        gaps = np.abs([means[0] - means[1], (stds[0] - stds[1]) * (not by_chance)])
        if (gaps > room).any():
            return False
    return True


def _probes_alike(stored: NumbersAsText, model: TracedModel) -> bool:
    then, now = np.array(stored, float), np.asarray(_probe(model), float)
    room = _ROUNDING * np.abs(np.nan_to_num(then)).max(axis=0)
    return bool(np.isclose(then, now, rtol=0, atol=room, equal_nan=True).all())


def _replaces_one(numbers: list[str], earlier: list[str]) -> bool:
    """Another release of JAX may add numbers of its own, or drop some. A user changes one."""
    old, new = collections.Counter(earlier), collections.Counter(numbers)
    return bool(old - new and new - old)


@functools.lru_cache(maxsize=32)
def _hash_of(rule: Rule) -> str:
    return hashlib.sha256(repr(describe_rule(rule)).encode()).hexdigest()


def opening_batches(rule: Rule) -> int:
    """How many batches a run is known by."""
    # Extra components show only from the batch after the first.
    return rule.traits.batches.within(_OPENING_DRAWS - 1) + 1 + (rule.traits.extra.size > 0)


def _probe(model: TracedModel) -> jax.Array:
    @lenient_promotion()
    def draws(parameters: Parameters, init: list[Array]) -> jax.Array:
        def step(state: list[Array], key: jax.Array) -> tuple[list[Any], jax.Array]:
            draw, _, *state = model.code.step(parameters.step, key, *state)
            return state, draw[:_COMPONENTS]

        words = jnp.arange(_OPENING_DRAWS, dtype=np.uint32).repeat(2).reshape(-1, 2)
        return lax.scan(step, init, jax.random.wrap_key_data(words, impl=STANDARD))[1]

    return jax.jit(draws)(model.parameters, model.init)
