"""Tell whether a stored run came from this model and rule."""

from __future__ import annotations

import collections
import dataclasses
import functools
import hashlib
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import lenient_promotion
from mdjax._compiler.numbers import marks
from mdjax._compiler.tracing.models import Parameters, TracedModel
from mdjax.rules._protocol import Rule
from mdjax.statistics._subject import Subject

_OPENING_DRAWS = 16
_COMPONENTS = 64
_ROUNDING = 1e-4
_CHANCE = 6  # standard errors
_MARKS: dict[str, list[str]] = {}  # by fingerprint, so that a warm call hashes its data only once
_MOST_MARKS = 4096

Table = list[list[str]]  # Numbers as text, because JSON has no NaN.


@dataclasses.dataclass(frozen=True)
class Identity:
    """Plain values, fixed when a run starts, so that it holds nothing of the caller's.

    `model` covers the code and its numbers. It cannot see into a callback, and another release
    may trace the same model to other code, so a run is also known by its numbers alone, and by
    what it drew first.
    """

    rule: str
    model: str
    opening: Table | None = None  # each early batch's size, then its means, then its deviations
    probe: Table | None = None  # in files of version 1, the draws for 16 fixed keys instead
    numbers: list[str] | None = None  # marks of those that the model holds, from version 4
    own_rule: dict[str, Any] | None = None  # of a user's: its code, numbers and some widths

    @staticmethod
    def of(model: TracedModel | None, subject: Subject) -> Identity:
        """Told draws have no model."""
        fingerprint = (model.fingerprint if model else "") + subject.fingerprint
        if fingerprint not in _MARKS:
            if len(_MARKS) >= _MOST_MARKS:
                _MARKS.clear()
            of_model = [*model.numbers.own, *model.init] if model else []
            _MARKS[fingerprint] = marks([*of_model, *subject.own_numbers])
        _, code, numbers, widths = subject.of_rule
        own = {"code": code, "numbers": marks(numbers), "widths": widths} if code else None
        return Identity(
            _hash_of(subject.rule), fingerprint, numbers=_MARKS[fingerprint], own_rule=own
        )

    def replaces_a_number_of(self, earlier: Identity) -> bool:
        return _replaces_one(self.numbers or [], earlier.numbers or [])

    def has_the_rule_of(self, earlier: Identity, *, traces_alike: bool) -> bool:
        ours, theirs = self.own_rule, earlier.own_rule
        if self.rule != earlier.rule or ours is None or theirs is None:
            return self.rule == earlier.rule
        if traces_alike:
            return ours["code"] == theirs["code"]
        new, old = (np.array(x["widths"], float) for x in (ours, theirs))
        is_alike = np.allclose(new, old, rtol=_ROUNDING, atol=0, equal_nan=True)
        return is_alike and not _replaces_one(ours["numbers"], theirs["numbers"])

    def continuing(self, earlier: Identity) -> Identity:
        """A run that is continued does not draw its opening again."""
        return dataclasses.replace(self, opening=earlier.opening, probe=earlier.probe)

    def opened_with(self, rule: Rule, history: np.ndarray) -> Identity:
        """From the first seed's history, if that tells more than is known."""
        ends = rule.batches.ends[: opening_batches(rule) + 1]
        if len(self.opening or []) == len(ends) - 1:
            return self
        sizes = [end - start for start, end in itertools.pairwise(ends)]
        rows = zip(sizes, history[:, :2, :_COMPONENTS], strict=False)
        known = itertools.takewhile(lambda pair: np.isfinite(pair[1]).all(), rows)
        opening = [[str(x) for x in (size, *row.ravel())] for size, row in known]
        if len(opening) <= len(self.opening or []):
            return self
        return dataclasses.replace(self, opening=opening, probe=None)

    def opened_like(self, other: Identity, *, by_chance: bool) -> bool:
        """As far as both have got. With `by_chance`, the draws have randomness of their own."""
        for ours, theirs in zip(self.opening or [], other.opening or [], strict=False):
            size = float(ours[0])
            means, stds = np.array([ours[1:], theirs[1:]], float).reshape(2, 2, -1).swapaxes(0, 1)
            room = _ROUNDING * (np.abs(means[0]) + stds[0])
            if by_chance:
                room += (
                    _CHANCE * np.hypot(*stds) / np.sqrt(size) if size >= _OPENING_DRAWS else np.inf
                )
            gaps = np.abs([means[0] - means[1], (stds[0] - stds[1]) * (not by_chance)])
            if (gaps > room).any():
                return False
        return True

    def probed_like(self, model: TracedModel) -> bool:
        ours, theirs = np.array(self.probe, float), np.asarray(_probe(model), float)
        room = _ROUNDING * np.abs(np.nan_to_num(ours)).max(axis=0)
        return bool(np.isclose(ours, theirs, rtol=0, atol=room, equal_nan=True).all())


def _replaces_one(numbers: list[str], earlier: list[str]) -> bool:
    """Another release of JAX may add numbers of its own, or drop some. A user changes one."""
    old, new = collections.Counter(earlier), collections.Counter(numbers)
    return bool(old - new and new - old)


@functools.lru_cache(maxsize=32)
def _hash_of(rule: Rule) -> str:
    return hashlib.sha256(repr(rule.identity()).encode()).hexdigest()


def opening_batches(rule: Rule) -> int:
    """How many batches a run is known by."""
    # A statistic shows only from the batch after the first.
    return rule.batches.within(_OPENING_DRAWS - 1) + 1 + (rule.view is not None)


def _probe(model: TracedModel) -> jax.Array:
    @lenient_promotion()
    def draws(parameters: Parameters, init: list[Array]) -> jax.Array:
        def step(state: list[Array], key: jax.Array) -> tuple[list[Any], jax.Array]:
            draw, _, *state = model.code.step(parameters.step, key, *state)
            return state, draw[:_COMPONENTS]

        words = jnp.arange(_OPENING_DRAWS, dtype=np.uint32).repeat(2).reshape(-1, 2)
        return lax.scan(step, init, jax.random.wrap_key_data(words, impl=STANDARD))[1]

    return jax.jit(draws)(model.parameters, model.init)
