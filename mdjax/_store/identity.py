"""Tell whether a stored run came from this model and rule."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.threefry import STANDARD
from mdjax._base.trees import lenient_promotion
from mdjax._compiler.signatures import digest
from mdjax._compiler.tracing import Parameters, TracedModel
from mdjax.rules._protocol import Rule

_PROBE_DRAWS = 16
_PROBE_COMPONENTS = 64


class Identity:
    """Fingerprints, worked out when first needed because a model's data may be large."""

    def __init__(self, model: TracedModel, rule: Rule) -> None:
        self._model, self._rule = model, rule

    @staticmethod
    def from_json(stored: dict[str, Any]) -> Identity:
        identity = Identity.__new__(Identity)
        identity.rule, identity.model = stored["rule"], stored["model"]
        identity.probe = stored["probe"]
        return identity

    def to_json(self) -> dict[str, Any]:
        return {"rule": self.rule, "model": self.model, "probe": self.probe}

    def __reduce__(self) -> tuple[Any, ...]:
        # A traced model cannot be pickled, and results must cross process pools.
        return Identity.from_json, (self.to_json(),)

    def same_model(self, other: Identity, *, same_libraries: bool) -> bool:
        if same_libraries:
            return self.model == other.model
        # Another release may trace the same model to another program, so compare what it draws.
        ours, theirs = np.array(self.probe, float), np.array(other.probe, float)
        if ours.shape != theirs.shape:
            return False
        scale = np.abs(np.nan_to_num(ours)).max(axis=0)
        return bool(np.isclose(ours, theirs, rtol=0, atol=1e-4 * scale, equal_nan=True).all())

    @functools.cached_property
    def rule(self) -> str:
        rule: Any = self._rule
        values = [getattr(rule, field.name) for field in dataclasses.fields(rule) if field.compare]
        plain = [getattr(value, "ends", value) for value in values]
        return _hash([repr(rule).partition("(")[0], *plain])

    @functools.cached_property
    def model(self) -> str:
        code, parameters, init = self._model
        programs = [
            program and program.signature
            for program in (code.step, code.adapt, code.theory, code.start)
        ]
        return _hash(
            [
                programs,
                code.partitionable,
                [digest(leaf) for leaf in jax.tree.leaves((parameters, init))],
            ]
        )

    @functools.cached_property
    def probe(self) -> list[list[str]]:
        """The first few draws, as text because JSON has no NaN."""
        code, parameters, init = self._model

        @lenient_promotion()
        def draws(parameters: Parameters, init: list[Any]) -> jax.Array:
            def step(state: list[Any], key: jax.Array) -> tuple[list[Any], jax.Array]:
                draw, _, *state = code.step(parameters.step, key, *state)
                return state, draw[:_PROBE_COMPONENTS]

            words = np.arange(_PROBE_DRAWS, dtype=np.uint32).repeat(2).reshape(-1, 2)
            keys = jax.random.wrap_key_data(jnp.asarray(words), impl=STANDARD)
            if code.start is not None:
                init = code.start(parameters.start, jax.random.key(2**20, impl=STANDARD), *init)
            return lax.scan(step, init, keys)[1]

        return [[str(x) for x in row] for row in np.asarray(jax.jit(draws)(parameters, init))]


def _hash(value: Any) -> str:
    without_addresses = re.sub(r" at 0x[0-9a-f]+", "", repr(value))
    return hashlib.sha256(without_addresses.encode()).hexdigest()
