"""Control variates that the user supplies, with coefficients learned while sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.moments import ratio
from mdjax._base.trees import float_dtype, is_traced, select
from mdjax._model import Model, require_function
from mdjax.models._common import in_units, real, scalar

# The first fit waits for this many draws for each coefficient. Its noise then adds about a tenth to
# the variance.
_DRAWS_PER_COEFFICIENT = 10


class RegressionState(NamedTuple):
    coefficients: Float[Array, " controls"]
    intercept: Float[Array, ""]
    units: Float[Array, " controls"]  # A typical deviation of each control, or 0 until one is seen.
    magnitudes: Float[Array, " controls"]  # The sums of absolute deviations, which set the units.
    # The sum of x x', where x is 1 followed by each control's deviation divided by its unit.
    gram: Float[Array, "1+controls 1+controls"]
    gradient: Float[Array, " 1+controls"]  # The sum of x times the residual of the current fit.


def with_controls(sample: Callable[[jax.Array], tuple[Any, Any]], means: Any) -> Model:
    """Estimate the mean of a value, with control variates whose means you know.

    Each draw is value - coefficients . (controls - means). The coefficients,
    `result.state.coefficients`, start at 0 and are refitted by least squares after each batch.
    Constant and collinear controls are harmless. The means must be exact: an error in one, times
    its coefficient, is a bias that nothing detects.

    Args:
        sample: a function `key -> (value, controls)`. The value is a scalar, and the controls are
            an array or list shaped like `means`.
        means: the known means of the controls, as a number or a vector.

    Examples:
        >>> def sample(key):
        ...     u = jax.random.uniform(key)
        ...     return jnp.exp(u), u
        >>> model = mdjax.models.with_controls(sample, means=0.5)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=1e-3)
        >>> print(f"{result.mean:.1f}")
        1.7
    """
    require_function(sample, "sample")
    means, remainders = _read_means(means)

    def step(key: jax.Array, state: RegressionState) -> tuple[jax.Array, RegressionState]:
        value, controls = _read_sample(sample(key), means.size)
        deviations = controls - means - remainders
        correction = (state.coefficients * deviations).sum()
        x = jnp.append(1.0, in_units(deviations, state.units))
        return value - correction, state._replace(
            magnitudes=state.magnitudes + jnp.abs(deviations),
            gram=state.gram + jnp.outer(x, x),
            gradient=state.gradient + x * (value - state.intercept - correction),
        )

    def adapt(state: RegressionState) -> RegressionState:
        n = state.gram[0, 0]
        units = jnp.where(state.units > 0, state.units, state.magnitudes / n)
        # Sums made before a control had a unit hold zeros for it, so they must start again.
        restarted = state._replace(
            intercept=state.intercept + state.gradient[0] / n,
            units=units,
            gram=jnp.zeros_like(state.gram),
            gradient=jnp.zeros_like(state.gradient),
        )
        state = select(n >= _DRAWS_PER_COEFFICIENT * (means.size + 1), _refit(state, means), state)
        return select((units != state.units).any(), restarted, state)

    zeros = np.zeros((means.size + 1,) * 2, float_dtype())
    each = zeros[0, 1:]
    return Model(
        step,
        RegressionState(each, zeros[0, 0], each, each, zeros, zeros[0]),
        adapt=adapt,
        draws="mean",
    )


def _refit(state: RegressionState, means: Any) -> RegressionState:
    """Refit the coefficients by least squares on all draws so far.

    It solves for a correction to the current fit, which avoids cancellation between large values.
    """
    eps = jnp.finfo(state.gram.dtype).eps
    moments, gradient = state.gram / state.gram[0, 0], state.gradient / state.gram[0, 0]
    centres = moments[0, 1:]
    covariance = moments[1:, 1:] - jnp.outer(centres, centres)
    stds = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    # Leave out a control that has been constant, exactly or up to rounding.
    varies = (stds > jnp.abs(centres) / 16) & (stds * state.units > 4 * eps * jnp.abs(means))
    scales = jnp.where(varies, ratio(1.0, stds), 0)

    correlation = covariance * jnp.outer(scales, scales)
    inverse = jnp.linalg.pinv(correlation, rtol=100 * eps, hermitian=True)
    slopes = scales * _times(inverse, scales * (gradient[1:] - centres * gradient[0]))
    change = jnp.append(gradient[0] - (centres * slopes).sum(), slopes)
    return state._replace(
        coefficients=state.coefficients + ratio(slopes, state.units),
        intercept=state.intercept + change[0],
        gradient=state.gradient - _times(state.gram, change),
    )


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")


def _read_means(given: Any) -> tuple[Any, Any]:
    """Return the means as a float vector, and the remainders that rounding took from them.

    Ignoring the remainders would bias the estimate.
    """
    dtype = float_dtype()
    exact: Any
    if any(map(np.iscomplexobj, jax.tree.leaves(given))):
        raise TypeError(f"means must be real numbers; got {given!r}.")
    if is_traced(given):
        exact = jnp.asarray(given, dtype)
    else:
        try:
            exact = np.asarray(given, np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"means must be a number or a vector; got {given!r}.") from None
        if not (np.abs(exact) <= np.finfo(dtype).max).all():
            raise ValueError(f"means must be finite in {dtype}; got {given!r}.")
    if exact.ndim > 1 or exact.size == 0:
        raise ValueError(f"means must be a number or a non-empty vector; got shape {exact.shape}.")
    rounded = exact.astype(dtype)
    return rounded.ravel(), (exact - rounded).astype(dtype).ravel()


def _read_sample(pair: Any, size: int) -> tuple[jax.Array, jax.Array]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"sample must return a pair (value, controls); got {pair!r}.")
    value, given = pair
    parts = given if isinstance(given, tuple | list) else [given]
    controls = [real(jnp.asarray(part), "sample, as its controls,").ravel() for part in parts]
    if (count := sum(part.size for part in controls)) != size:
        raise ValueError(
            f"sample returns {count} controls, but means has {size}. Give one mean for each."
        )
    return scalar(value, "sample, as its value,"), jnp.concatenate(controls)
