"""Notice a part of the state that drifts with no randomness, which no spread of chains can show."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.diagnostics import warn
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import lenient_promotion, take
from mdjax._compiler.program import Program, calls_back
from mdjax._compiler.tracing.models import TracedModel
from mdjax._store.record import Record

_WORK = 2**20  # elements that the look ahead may compute, twice over
_KEYS = 64
_SETTLED = 0.01  # of the way that it still had to go


def warn_of_transient(model: TracedModel, record: Record) -> None:
    """After one estimate of a steady state, if the draws would differ once that part settles."""
    step, leaves, cells = model.code.step, model.reading.drifting, take(record.cells, (0, 0))
    if not (leaves and model.code.rewrite and cells.answered) or calls_back(step.operations):
        return
    state = take(record.state, 0) if record.settings.chains > 1 else record.state
    shift = np.abs(_shift(step, leaves, model.parameters.step, state))
    if (shift > cells.half_width[: len(shift)]).any():
        warn(
            "Part of the state drifts with no randomness, the same way in every chain, and has not "
            f"settled. The mean has about {shift.max():.2g} still to move. Start that part at its "
            "limit, or give the rule a larger min_samples."
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
@lenient_promotion()
def _shift(
    step: Program, leaves: tuple[int, ...], parameters: list[Any], state: list[Any]
) -> jax.Array:
    """How far the mean draw moves once these leaves have settled; 0 if they never do."""
    keys = jax.random.split(jax.random.key(0, impl=STANDARD), _KEYS)

    def given(values: list[Any]) -> list[Any]:
        return [dict(zip(leaves, values, strict=True)).get(i, x) for i, x in enumerate(state)]

    def advance(_: Any, values: list[Any]) -> list[Any]:
        return step.only(*(2 + i for i in leaves))(parameters, keys[0], *given(values))

    def mean_draw(values: list[Any]) -> jax.Array:
        return lax.map(lambda key: step.only(0)(parameters, key, *given(values))[0], keys).mean(0)

    now = [state[i] for i in leaves]
    steps = _WORK // max(sum(x.size for x in now), 1) | 1  # Odd, to be out of step with a cycle.
    far = lax.fori_loop(0, steps, advance, now)
    later = [advance(0, far), lax.fori_loop(0, steps, advance, far)]
    settled = [
        (jnp.abs(x - limit) <= _SETTLED * jnp.abs(limit - start)).all()
        for values in later
        for x, limit, start in zip(values, far, now, strict=True)
    ]
    return jnp.where(jnp.stack(settled).all(), mean_draw(far) - mean_draw(now), 0)
