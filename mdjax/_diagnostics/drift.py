"""Detect a part of the state that drifts with no randomness, such as a decaying temperature.

Such a part follows the same path in every chain and seed, so comparing chains cannot reveal it. For
the same reason, one simulation of that part alone predicts its drift for all of them.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Float
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import lenient_promotion, size_of
from mdjax._compiler.program import calls_back
from mdjax._compiler.tracing.models import ModelCode, Parameters, TracedModel

DOUBLINGS = 20  # The limit is read after at most 2**20 steps, and checked after as many again.
_TRIAL_DRAWS = 64  # Draws that measure the effect of the drift on the mean.
_CHANCE = 4.0  # A change within this many standard errors of their mean is put down to chance.
_SETTLED = 0.01  # An array has settled if it then moves by at most this share of its move so far.


def remaining_drift(model: TracedModel) -> Float[Array, "doublings raw"] | None:
    """Return how far the mean of the draws has yet to move after 1, 2, 4, ... steps of a chain.

    The table is 0 if the drifting part never settles. Return None if the model has no such part, or
    if its step has a callback.
    """
    leaves = model.reading.deterministic
    has_floats = any(jnp.issubdtype(model.init[i].dtype, jnp.floating) for i in leaves)
    if not has_floats or calls_back(model.code.step.operations):
        return None
    return _remaining_drift(model.code, leaves, model.parameters, model.init)


@functools.partial(jax.jit, static_argnums=(0, 1))
@lenient_promotion()
def _remaining_drift(
    code: ModelCode, leaves: tuple[int, ...], parameters: Parameters, init: list[Array]
) -> jax.Array:
    keys = jax.random.split(jax.random.key(0, impl=STANDARD), _TRIAL_DRAWS)
    start = code.start(parameters.start, keys[0], *init) if code.start else init
    first = {i: start[i] for i in leaves}
    floats = [i for i in leaves if jnp.issubdtype(first[i].dtype, jnp.floating)]

    def step(key: jax.Array, state: list[Array], given: dict[int, Array]) -> list[Array]:
        return code.step(parameters.step, key, *(given.get(i, x) for i, x in enumerate(state)))

    def advance(values: dict[int, Array], steps: Array) -> dict[int, Array]:
        def once(_: Array, values: dict[int, Array]) -> dict[int, Array]:
            after = step(keys[0], start, values)[2:]
            return {i: after[i] for i in leaves}

        return lax.fori_loop(np.int32(0), steps, once, values)

    # A large state gets fewer steps. The last two rows, one step apart, show whether it cycles.
    most = max(2**DOUBLINGS // size_of(first), 1)
    times = [*np.minimum(2 ** np.arange(DOUBLINGS + 1), most), 2 * most, 2 * most + 1]
    gaps = np.diff(times, prepend=0).astype(np.int32)
    path = lax.scan(lambda values, gap: (advance(values, gap),) * 2, first, gaps)[1]
    limit = {i: path[i][DOUBLINGS] for i in floats}
    settled = [
        (jnp.abs(path[i][-2:] - limit[i]) <= _SETTLED * jnp.abs(limit[i] - first[i])).all()
        for i in floats
    ]

    def trial_draws(held: dict[int, Array]) -> jax.Array:
        """Make draws with the drifting part fixed at `held`.

        The rest of the state goes on changing, since the drift may reach a draw only through it.
        """

        def draw(state: list[Array], key: jax.Array) -> tuple[list[Array], Array]:
            value, _, *state = step(key, state, held)
            return state, value[: code.draw.size]

        return lax.scan(draw, list(start), keys)[1]

    draws = lax.map(trial_draws, {i: path[i][: DOUBLINGS + 1] for i in floats})
    changes = draws[:-1] - draws[-1]
    drift = jnp.abs(changes.mean(1)) - _CHANCE * changes.std(1) / _TRIAL_DRAWS**0.5
    return jnp.where(jnp.stack(settled).all() & (drift > 0), drift, 0)
