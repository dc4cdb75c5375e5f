"""Wu and Kawai's adaptive control variates on the unit cube."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.checks import require_integer
from mdjax._base.moments import two_sum
from mdjax._base.trees import float_dtype
from mdjax._model import Model, require_function
from mdjax.models._common import open_uniform, scalar


class ControlState(NamedTuple):
    theta: Float[Array, " dim"]
    sums: Float[Array, " dim+1"]  # The sums of psi(U) * (U - 1/2), followed by the number of draws.
    rounding: Float[Array, " dim+1"]  # What rounding has taken from the sums, if update="draw".


def control_variates(
    psi: Callable[[jax.Array], Any], dim: int, *, update: Literal["batch", "draw"] = "batch"
) -> Model:
    """Integrate `psi` over (0, 1)**dim, with the coordinates as control variates.

    Each draw is psi(U) + theta . (U - 1/2), for a uniform point U. The vector theta starts at 0 and
    is refitted toward its optimum, -12 E[psi(U) (U - 1/2)]. Its last value is `result.state.theta`.

    Args:
        psi: maps an array of shape `(dim,)` to a scalar.
        dim: the dimension.
        update: "batch" refits theta after each batch, from that batch alone. "draw" refits it after
            every draw, from all draws so far, which is slower.

    Examples:
        >>> model = mdjax.models.control_variates(lambda u: jnp.exp(u[0]), 1)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=1e-3)
        >>> print(f"{result.mean:.1f}")
        1.7
    """
    require_function(psi, "psi")
    dim = require_integer(dim, "dim", at_least=1)
    if update not in ("batch", "draw"):
        raise ValueError(f'update must be "batch" or "draw"; got {update!r}.')

    def fit(sums: jax.Array) -> jax.Array:
        return -12 * sums[:-1] / sums[-1]

    def step(key: jax.Array, state: ControlState) -> tuple[jax.Array, ControlState]:
        u = open_uniform(key, (dim,))
        value, control = scalar(psi(u), "psi"), u - 0.5
        draw = value + (state.theta * control).sum()
        terms = jnp.append(value * control, 1.0)
        if update == "batch":
            return draw, state._replace(sums=state.sums + terms)
        sums, rounding = two_sum(state.sums, terms + state.rounding)
        return draw, ControlState(fit(sums), sums, rounding)

    def adapt(state: ControlState) -> ControlState:
        return state._replace(theta=fit(state.sums), sums=jnp.zeros_like(state.sums))

    zeros = np.zeros(dim + 1, float_dtype())
    init = ControlState(zeros[:-1], zeros, zeros)
    return Model(step, init, adapt=adapt if update == "batch" else None, draws="mean")
