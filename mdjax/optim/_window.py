"""Running sums over a *window* of successive steps, for the test of the gradient norm.

The sums take the memory of three copies of the parameters. Σ is the covariance of one gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.moments import two_sum
from mdjax.optim._holding import dot, wide_copy
from mdjax.optim._state import Control, Status, Window


class Terms(NamedTuple):
    """What one step adds to the scalar sums. `r` is its gradient's residual from the mean."""

    square: Float[Array, ""]  # |r|², with mean tr Σ
    # The next two are in units of eps⁴, because a bare fourth power soon leaves float32's range.
    fourth_power: Float[Array, ""]  # |r|⁴
    overlap: Float[Array, ""]  # (r · previous r)², with mean tr Σ²
    losses: Float[Array, ""]  # 1 if the step came with a loss
    # The loss less the window's first, so that a large constant costs no precision.
    loss: Float[Array, ""]
    loss_square: Float[Array, ""]


class GradientMoments(NamedTuple):
    """A window's summary. Σ is the covariance of one gradient."""

    size: Float[Array, ""]
    norm: Float[Array, ""]  # The norm of the mean gradient.
    total_variance: Float[Array, ""]  # tr Σ
    top_variance: Float[Array, ""]  # A bound on the largest eigenvalue of Σ, valid during a test.
    loss: Float[Array, ""]
    loss_error: Float[Array, ""]  # The standard error of `loss`, or infinity without losses.

    @property
    def noise(self) -> jax.Array:
        """The mean squared error of the mean gradient, tr Σ / n."""
        return self.total_variance / self.size.astype(self.norm.dtype)


def empty(params: PyTree, dtype: jnp.dtype) -> Window:
    """Return a window with no steps. Its leaves share no buffer, so that they can be donated."""
    anchor = wide_copy(params)
    return Window(
        size=jnp.zeros((), jnp.int32),
        gradient_sum=jax.tree.map(jnp.zeros_like, anchor),
        anchor=anchor,
        scratch=jax.tree.map(jnp.zeros_like, anchor),
        sums=jnp.zeros(len(Terms._fields), dtype),
        sums_error=jnp.zeros(len(Terms._fields), dtype),
        first_loss=jnp.zeros((), dtype),
    )


def add(
    window: Window, control: Control, grads: PyTree, params: PyTree, loss: jax.Array | None
) -> Window:
    """Return the window after one more step."""
    dtype = window.sums.dtype
    confirming = control.status == Status.CONFIRMING.value
    grads = optax.tree.cast_like(grads, window.anchor)
    gradient_sum = jax.tree.map(jnp.add, window.gradient_sum, grads)
    size = optax.safe_increment(window.size)
    n = size.astype(dtype)

    # Helmert's residuals, √(n/(n-1))·(g - mean), are uncorrelated and each has covariance Σ,
    # whatever the mean is. The weight is applied to the scalars.
    residual = jax.tree.map(
        lambda g, total: g - total * (1 / n).astype(g.dtype), grads, gradient_sum
    )
    weight, previous_weight = n / jnp.maximum(n - 1, 1), (n - 1) / jnp.maximum(n - 2, 1)
    square = weight * dot(residual, residual, dtype)
    overlap = jnp.sqrt(weight * previous_weight) * dot(residual, window.scratch, dtype)
    unit = jnp.where(confirming, control.eps**2, jnp.inf)

    first_loss, excess = window.first_loss, jnp.zeros((), dtype)
    if loss is not None:
        first_loss = jnp.where(window.size == 0, loss.astype(dtype), first_loss)
        excess = loss.astype(dtype) - first_loss
    losses = jnp.asarray(loss is not None, dtype)
    terms = Terms(square, (square / unit) ** 2, (overlap / unit) ** 2, losses, excess, excess**2)

    # A plain float32 sum of positive terms would stop growing after 2²⁴ of them.
    sums, lost = two_sum(window.sums, jnp.stack(terms) + window.sums_error)
    return Window(
        size=size,
        gradient_sum=gradient_sum,
        anchor=window.anchor,
        scratch=jax.tree.map(
            lambda r, offset, p, a: jnp.where(confirming, r, offset + (p.astype(a.dtype) - a)),
            residual,
            window.scratch,
            params,
            window.anchor,
        ),
        sums=sums,
        sums_error=lost,
        first_loss=first_loss,
    )


def is_finite(window: Window) -> jax.Array:
    """Return whether every gradient so far was finite."""
    return jnp.isfinite(window.sums[Terms._fields.index("square")])


def moments(window: Window, eps: jax.Array) -> GradientMoments:
    """Summarise the window."""
    dtype = window.sums.dtype
    sums, n = Terms(*window.sums), window.size.astype(dtype)
    mean = jax.tree.map(lambda total: total / n.astype(total.dtype), window.gradient_sum)
    # Squares below `tiny` flush to zero. Adding what they could hide keeps the norm an upper bound.
    hidden = sum(
        leaf.size * float(jnp.finfo(leaf.dtype).tiny) for leaf in jax.tree.leaves(window.anchor)
    )
    residuals, pairs = jnp.maximum(n - 1, 1), jnp.maximum(n - 2, 1)
    total_variance = sums.square / residuals + hidden

    # √(tr Σ²) bounds the top eigenvalue. Its estimate misses large gradients too rare to occur
    # twice in a row, so add E|r|⁴/√n, which bounds its standard error and does see them.
    squared_frobenius = sums.overlap / pairs + sums.fourth_power / residuals / jnp.sqrt(pairs)

    losses = jnp.maximum(sums.losses, 2)
    loss_variance = jnp.maximum(sums.loss_square - sums.loss**2 / losses, 0) / (losses - 1)
    return GradientMoments(
        size=window.size,
        norm=jnp.sqrt(dot(mean, mean, dtype) + hidden),
        total_variance=total_variance,
        top_variance=jnp.fmin(total_variance, eps**2 * jnp.sqrt(squared_frobenius)),
        loss=window.first_loss + sums.loss / losses,
        loss_error=jnp.where(sums.losses >= 2, jnp.sqrt(loss_variance / losses), jnp.inf),
    )


def averaged_iterate(window: Window) -> PyTree:
    """Return the mean of the parameters over a window of training steps."""
    return jax.tree.map(
        lambda anchor, offset: anchor + offset / jnp.maximum(window.size, 1).astype(offset.dtype),
        window.anchor,
        window.scratch,
    )


def cleared(window: Window, clear: jax.Array) -> Window:
    """Empty the window if `clear`. Keep its anchor, which need only be near the parameters."""
    zeroed = jax.tree.map(lambda leaf: jnp.where(clear, 0, leaf), window._replace(anchor=None))
    return zeroed._replace(anchor=window.anchor)
