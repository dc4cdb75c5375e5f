"""`find_minimum`: the expected loss's minimiser, as the mean of Newton steps from near it."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.checks import read_key, require_integer, require_number
from mdjax._base.layout import Layout
from mdjax._base.settings import own_settings
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import float_dtype, is_traced
from mdjax._calls.api import estimate
from mdjax._calls.arguments import check_tolerance_values
from mdjax._compiler.builder import trace_whole
from mdjax._loop import keys
from mdjax._loop.budget import DEFAULT_MAX_SAMPLES
from mdjax._model import Model, require_function
from mdjax._results import Result
from mdjax.optim._pilot import Pilot, run_pilot
from mdjax.optim._sample_loss import CHUNK, SampleLoss
from mdjax.optim._step import require_one_float
from mdjax.optim._trainable import combine, trainable
from mdjax.rules import sequential

MOST_PARAMETERS = 200


class NewtonState(NamedTuple):
    point: Float[Array, " parameters"]  # The mean of the draws before this batch.
    inverse_hessian: Float[Array, "parameters parameters"]
    # The first point was fitted to the keys of the first batch (see `_pilot`), so their Newton
    # steps from it are too short. This factor lengthens them, and is 1 in later batches.
    stretch: Float[Array, ""]
    steps: Float[Array, " parameters"]  # The sum of this batch's Newton steps.
    count: Float[Array, ""]  # The number of draws in all batches.


def find_minimum(
    loss: Callable[[PyTree, jax.Array], Any],
    params: PyTree,
    key: jax.Array,
    *,
    eps: PyTree = None,
    rtol: PyTree = None,
    delta: float = 0.05,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    throw: bool = True,
    progress: bool | None = None,
) -> Result:
    """Find each parameter of the expected loss's minimiser, to within a tolerance.

    It needs no learning rate. Newton's method minimises the mean loss over the first keys. From
    there each key gives one draw, a Newton step on that key's gradient, and `estimate` averages
    these until all parameters are within their tolerance with probability 1 - `delta`.

    The guarantee is asymptotic as the tolerance goes to 0. It assumes a smooth loss, gradients with
    finite fourth moments, and a positive definite Hessian at the minimiser. If there are several
    minima, it applies to the one that the search reaches. Call it outside `jit` and `vmap`.

    Args:
        loss: A pure function `loss(params, key)` that draws its data and returns a scalar.
        params: Where the search starts: a pytree of at most 200 floats in all.
        key: A JAX random key.
        eps: The absolute tolerance: a number, or a tree like `params`.
        rtol: A tolerance relative to each parameter's size. With `eps`, the looser applies.
        delta: The allowed probability that any parameter misses its tolerance.
        max_samples: The most keys to give the loss.
        throw: Whether to raise `EstimationError` if the run fails, as when it reaches
            `max_samples`.
        progress: Whether to show a bar, as for `estimate`.

    Returns:
        A `Result` whose `mean` and `half_width` are trees like `params`. Its `n_samples` counts
        every key that the loss was given. Newton's method uses the first of them several times.

    Raises:
        ValueError: If the Hessian is singular or indefinite, or the loss has kinks or no minimum.

    Examples:
        >>> def loss(w, key):
        ...     return jnp.exp(w) - w * jax.random.poisson(key, 20.0)
        >>> result = mdjax.optim.find_minimum(loss, 0.0, jax.random.key(0), eps=0.01)
        >>> print(f"{result.mean:.1f}", result.ok)
        3.0 True
    """
    require_function(loss, "loss")
    if eps is None and rtol is None:
        raise TypeError("Give a tolerance: eps (absolute) or rtol (relative to each parameter).")
    check_tolerance_values({"eps": eps, "rtol": rtol, "std_tol": None, "delta": delta})
    key, max_samples = read_key(key), require_integer(max_samples, "max_samples", at_least=CHUNK)
    start, unravel, layout = _read_params(params)

    def of_vector(point: jax.Array, key: jax.Array) -> jax.Array:
        return require_one_float(loss(combine(unravel(point), params), key)).astype(point.dtype)

    any_key = jax.random.key(0, impl=STANDARD)
    program, numbers = trace_whole(lambda *given: [of_vector(*given)], start, any_key)
    if is_traced((jax.lax.stop_gradient(np.float32(0)), key, start, numbers, eps, rtol, delta)):
        raise ValueError("find_minimum needs an eager call: call it outside jit and vmap.")
    absolute, relative = (
        np.zeros(layout.size) if value is None else layout.spread(value, name, "params")
        for name, value in (("eps", eps), ("rtol", rtol))
    )
    z = -NormalDist().inv_cdf(require_number(delta, "delta") / (2 * layout.size))

    def needed(pilot: Pilot) -> float:
        tolerance = np.maximum(absolute, relative * (np.abs(pilot.point) + z * pilot.errors))
        return float(z**2 * np.max(np.diag(pilot.covariance) / tolerance.astype(float) ** 2))

    with own_settings():
        origin = keys.origins(np.asarray(jax.random.key_data(key))[None])[0]
        sample = SampleLoss(program, jax.device_put(numbers), origin, start.dtype)
        pilot = run_pilot(sample, np.asarray(start, float), needed, max_samples, layout.labels())
    # The rule's first batch has the pilot's keys, so none of them is wasted.
    model, rule = _newton_model(of_vector, unravel, pilot), sequential(min_samples=pilot.size)
    options: Any = {"max_samples": max_samples, "throw": throw, "progress": progress}
    return estimate(model, rule, key, eps=eps, rtol=rtol, delta=delta, **options)


def _newton_model(
    loss: Callable[[jax.Array, jax.Array], jax.Array],
    unravel: Callable[[jax.Array], PyTree],
    pilot: Pilot,
) -> Model:
    """Return a model whose draws θ - H⁻¹g have the minimiser as their mean, up to second order."""

    def step(key: jax.Array, state: NewtonState) -> tuple[PyTree, NewtonState]:
        move = -state.stretch * (state.inverse_hessian @ jax.grad(loss)(state.point, key))
        after = state._replace(steps=state.steps + move, count=state.count + 1)
        return unravel(state.point + move), after

    def adapt(state: NewtonState) -> NewtonState:
        return state._replace(
            point=state.point + state.steps / state.count,
            stretch=jnp.ones_like(state.stretch),
            steps=jnp.zeros_like(state.steps),
        )

    # The mean square of the Hessian's relative error is about the mean leverage of a row.
    stretch = np.sqrt(1 + np.mean(pilot.relative_noise[0] ** 2))
    fields = pilot.point, pilot.inverse_hessian, stretch, np.zeros_like(pilot.point), 0
    init = NewtonState(*(np.asarray(field, float_dtype()) for field in fields))
    return Model(step, init, adapt=adapt, draws="mean")


def _read_params(params: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree], Layout]:
    """Return the parameters as one vector, a function that restores the tree, and their layout."""
    trained = jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype()), trainable(params))
    leaves, structure = jax.tree.flatten(trained)
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    if not 0 < layout.size <= MOST_PARAMETERS:
        raise ValueError(
            f"find_minimum takes 1 to {MOST_PARAMETERS} parameters, since it computes their "
            f"Hessian; params has {layout.size:,}. For more, use optim.fit."
        )
    return (*ravel_pytree(trained), layout)
