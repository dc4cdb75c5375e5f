"""The ARCH(1) series of Wu and Kawai's paper."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mdjax._base.checks import check_parameter
from mdjax._model import Model
from mdjax.random import student_t


def arch1(alpha: ArrayLike = 0.03, beta: ArrayLike = 0.3, nu: ArrayLike = 6) -> Model:
    """Return the ARCH(1) series X_k = sqrt(beta + alpha * X_{k-1}**2) * V_k, whose mean is 0.

    The series starts from X_0 = 0. The V_k are Student-t with `nu` degrees of freedom, scaled to
    unit variance. The model provides both its conditional and its theoretical variance.

    Examples:
        >>> model = mdjax.models.arch1()
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=0.01)
        >>> print(abs(result.mean) < 0.02)
        True
    """
    check_parameter(alpha, "alpha", at_least=0, below=1)
    check_parameter(beta, "beta", above=0)
    check_parameter(nu, "nu", above=2)
    # Convert to floats, so that a new value causes no recompilation even if it is an int.
    alpha, beta, nu = alpha * 1.0, beta * 1.0, nu * 1.0

    def conditional_variance(x: jax.Array) -> jax.Array:
        return jnp.add(beta, alpha * x**2)

    def step(key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jnp.sqrt(conditional_variance(x)) * (student_t(key, nu) * ((nu - 2) / nu) ** 0.5)
        return x, x

    def theoretical_variance(start: jax.Array, size: jax.Array) -> jax.Array:
        # Average Var(X_k) = beta * (1 - alpha**k) / (1 - alpha) over the batch.
        transient = alpha ** (start + 1) * (1 - alpha**size) / ((1 - alpha) * size)
        return jnp.multiply(beta / (1 - alpha), 1 - transient)

    return Model(
        step,
        init=0.0,
        conditional_variance=conditional_variance,
        theoretical_variance=theoretical_variance,
    )
