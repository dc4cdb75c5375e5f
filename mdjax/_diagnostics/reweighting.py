"""Test whether `adapt` changes the distribution of the draws, for a model that does not say."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import lax

from mdjax._base.threefry import STANDARD
from mdjax._base.trees import is_traced, lenient_promotion
from mdjax._compiler.tracing.models import Parameters, TracedModel

_BATCHES, _DRAWS = 6, 4096
_FALSE_ALARMS = 1e-6


def is_seen_to_reweight(model: TracedModel) -> bool:
    """Return whether a Kolmogorov-Smirnov test tells later trial batches from the first one."""
    from scipy.stats import ks_2samp  # Imported here, since that takes half a second.

    code, arguments = model.code, (model.parameters, model.init)
    if is_traced(arguments):
        return False

    @lenient_promotion()
    def trial(parameters: Parameters, state: list[Any]) -> jax.Array:
        def step(state: list[Any], key: jax.Array) -> tuple[list[Any], jax.Array]:
            draw, _, *state = code.step(parameters.step, key, *state)
            return state, draw

        def batch(state: list[Any], keys: jax.Array) -> tuple[list[Any], jax.Array]:
            assert code.adapt is not None
            state, draws = lax.scan(step, state, keys)
            return code.adapt(parameters.adapt, *state), draws

        first, rest = jax.random.split(jax.random.key(0, impl=STANDARD))
        state = code.start(parameters.start, first, *state) if code.start else state
        return lax.scan(batch, state, jax.random.split(rest, (_BATCHES, _DRAWS)))[1]

    # Compile ahead of time, so that the trial runs at once even under the caller's jit or vmap.
    first, *later = np.asarray(jax.jit(trial).lower(*arguments).compile()(*arguments))
    chances = ks_2samp(first[None], np.array(later), axis=1, method="asymp").pvalue
    return bool((chances < _FALSE_ALARMS / chances.size).any())
