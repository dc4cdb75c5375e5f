"""Confidence bounds and step counts that the loss test and the gradient test share.

All the bounds assume that a sample mean is Gaussian.
"""

import jax
import jax.numpy as jnp

from mdjax._base.normal import two_sided_z
from mdjax.optim._state import MAX_STEPS
from mdjax.optim._window import GradientMoments

# In units of the tolerance, a test is designed to tell a true value of 1 - GAP from one of 1. It
# never passes while its estimate is above 1 - GAP/2.
GAP = 0.6
# Székely and Bakirov's inequality holds for error probabilities up to this one.
_LARGEST_DELTA = 0.215


def error_radius(moments: GradientMoments, delta: jax.Array) -> jax.Array:
    """Bound |mean - true gradient| at one fixed sample size, with error probability delta.

    Among Gaussian vectors of the same total variance, a one-dimensional one has the heaviest tail
    (Székely and Bakirov), so the scalar quantile z is valid for every covariance. Their inequality
    needs delta <= 0.215, so a larger delta gets the z of 0.215.
    """
    return two_sided_z(jnp.minimum(delta, _LARGEST_DELTA)) * jnp.sqrt(moments.noise)


def sequential_margin(
    variance: jax.Array, n: jax.Array, delta: jax.Array, gap: jax.Array
) -> jax.Array:
    """Return the margin m(n) of a bound that holds at every sample size n at once.

    With probability 1 - delta, |true gradient| <= |mean| + gap/2 + m(n) for all n.

    Let u be the true gradient's direction. Then |mean| >= u·mean = |true gradient| + W(n)/n, where
    the random walk W has a variance of at most v = `variance` per step. The probability that
    Brownian motion ever falls below the line -(a + b·n) is exp(-2ab/v). Take b = gap/2 and solve
    for a. This is Wald's sequential test between two norms that lie `gap` apart.
    """
    return -jnp.log(delta) * variance / gap / n.astype(gap.dtype)


def share(delta: jax.Array, k: jax.Array) -> jax.Array:
    """Return the part of delta for test k = 1, 2, ...: 3/4, 5/36, 7/144, ..., which sum to 1."""
    k = k.astype(delta.dtype)
    return delta * (2 * k + 1) / (k * (k + 1)) ** 2


def later_by(count: jax.Array, more: jax.Array) -> jax.Array:
    """Add two step counts, and cap the sum at `MAX_STEPS`."""
    more = more if jnp.issubdtype(more.dtype, jnp.integer) else to_count(more)
    return count + jnp.minimum(more, MAX_STEPS - count)


def to_count(x: jax.Array) -> jax.Array:
    """Round a float up to a step count, capped at `MAX_STEPS`."""
    return jnp.where(x < float(MAX_STEPS), jnp.ceil(x).astype(jnp.int32), MAX_STEPS)
