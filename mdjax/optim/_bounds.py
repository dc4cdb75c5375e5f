"""The bounds and counts that both tests rest on. All bounds assume that a mean is Gaussian."""

import jax
import jax.numpy as jnp

from mdjax._base.normal import two_sided_z
from mdjax.optim._state import MAX_STEPS
from mdjax.optim._window import GradientMoments

# Of the tolerance. A test is quickest for a true value of 1 - GAP, and passes none above 1 - GAP/2.
GAP = 0.6
# Székely and Bakirov's inequality holds for error probabilities up to this one.
_LARGEST_DELTA = 0.215


def error_radius(moments: GradientMoments, delta: jax.Array) -> jax.Array:
    """A bound on |mean - true gradient| at one fixed size, wrong with probability <= delta.

    Among Gaussian vectors of one total variance, the one-dimensional has the heaviest tail
    (Székely and Bakirov), so the scalar z serves every covariance. Beyond their range z would
    shrink too far, so a larger delta gets the z of its edge.
    """
    return two_sided_z(jnp.minimum(delta, _LARGEST_DELTA)) * jnp.sqrt(moments.noise)


def sequential_margin(
    variance: jax.Array, n: jax.Array, delta: jax.Array, gap: jax.Array
) -> jax.Array:
    """The m(n) with |true gradient| <= |mean| + gap/2 + m(n) at all n at once, but for delta.

    Let u be the true gradient's direction. Then |mean| >= u·mean = |true gradient| + W(n)/n, where
    the random walk W has at most v = `variance` a step. Brownian motion ever falls below the
    line -(a + b·n) with probability exp(-2ab/v). Take b = gap/2 and solve for a: this is Wald's
    sequential test between two norms that lie `gap` apart.
    """
    return -jnp.log(delta) * variance / gap / n.astype(gap.dtype)


def share(delta: jax.Array, k: jax.Array) -> jax.Array:
    """The part of delta that test k = 1, 2, ... may spend: 3/4, 5/36, 7/144, ..., in all 1."""
    k = k.astype(delta.dtype)
    return delta * (2 * k + 1) / (k * (k + 1)) ** 2


def later_by(count: jax.Array, more: jax.Array) -> jax.Array:
    """The sum of two counts, saturating."""
    more = more if jnp.issubdtype(more.dtype, jnp.integer) else to_count(more)
    return count + jnp.minimum(more, MAX_STEPS - count)


def to_count(x: jax.Array) -> jax.Array:
    """A float rounded up to a count, saturating."""
    return jnp.where(x < float(MAX_STEPS), jnp.ceil(x).astype(jnp.int32), MAX_STEPS)
