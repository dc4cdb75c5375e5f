"""For `fit`: keep the best averaged iterate so far, and notice a loss that has blown up.

The run is reviewed each time that its steps have grown by a factor of about √2. A review scores the
current average by the mean training loss since the previous review, which needs no extra gradient.

The value of a surrogate loss, such as REINFORCE's, may rise while training goes well. So before a
rise counts as a blow-up, `fit` estimates the true change in the loss from gradients taken along the
line from the best average to the latest.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.trees import lenient_promotion
from mdjax.optim._bounds import later_by
from mdjax.optim._holding import all_finite
from mdjax.optim._report import Report, averaged, report
from mdjax.optim._state import State, Status, is_running

# The step of the first review, and the fewest training losses that can score an average.
_FIRST_REVIEW, _FEWEST_LOSSES = 16, 8
_SURE = 4.0  # Standard errors that are added to a mean loss to bound it from above.
_RISE = 10.0  # A loss counts as risen when it is this many times `loss_tol` above the best.
_PATIENCE = 4  # Successive reviews that must see the rise, since a spike may pass.
_PROOF = 256  # Gradients spent on checking a rise, for each review that has seen it.


class Losses(NamedTuple):
    """Welford's summary of the losses of some training steps."""

    count: Float[Array, ""]
    mean: Float[Array, ""]
    squares: Float[Array, ""]  # The sum of squared deviations from the mean.

    @staticmethod
    def none(dtype: jnp.dtype) -> Losses:
        return Losses(*(jnp.zeros((), dtype) for _ in Losses._fields))

    def adding(self, loss: jax.Array, counts: jax.Array) -> Losses:
        gap, count = loss - self.mean, self.count + 1
        mean = self.mean + gap / count
        return optax.tree.where(
            counts, Losses(count, mean, self.squares + gap * (loss - mean)), self
        )

    @property
    def std(self) -> jax.Array:
        return jnp.sqrt(self.squares / jnp.maximum(self.count - 1, 1))

    def upper_bound(self, std: jax.Array) -> jax.Array:
        return jnp.where(self.count > 0, self.mean + _SURE * std / jnp.sqrt(self.count), jnp.inf)


class Best(NamedTuple):
    """The best averaged iterate so far, and the evidence that the loss has since blown up."""

    params: PyTree
    losses: Losses  # The training losses by which `params` was scored.
    recent_std: Float[Array, ""]  # The standard deviation of the losses at the latest review.
    rises: Int[Array, ""]  # Successive reviews at which the loss was far above the best.
    next_review: Int[Array, ""]
    # Whether gradients have proved a fall while the loss's value rose.
    is_surrogate: Bool[Array, ""]

    @staticmethod
    def start(params: PyTree, dtype: jnp.dtype) -> Best:
        counts = jnp.int32(0), jnp.int32(_FIRST_REVIEW)
        return Best(params, Losses.none(dtype), jnp.zeros((), dtype), *counts, jnp.bool_(False))

    @property
    def gives_up(self) -> jax.Array:
        return (self.rises >= _PATIENCE) & ~self.is_surrogate

    @property
    def proof_steps(self) -> jax.Array:
        return _PROOF * jnp.clip(self.rises, 1, _PATIENCE)

    @jax.jit
    @lenient_promotion()
    def is_far_below(self, now: Report) -> jax.Array:
        """Return whether the best loss is far below the one that the run last measured."""
        # A short run of losses may have missed the rare, large ones that a later one has seen.
        ceiling = self.losses.upper_bound(jnp.maximum(self.losses.std, self.recent_std))
        has_risen = now.loss - 2 * now.loss_half_width > ceiling + _RISE * now.tolerance
        return now.of_loss & has_risen & ~self.is_surrogate

    def compared(self, measured: Report) -> Best:
        """Mark the loss as a surrogate if `measured` shows a fall from the best to the latest."""
        # At the default delta, the bound is the size of the change plus two standard errors. So
        # this asks for a fall of four standard errors.
        has_fallen = (measured.status == Status.OUT_OF_STEPS.value) & (
            measured.bound < -1.5 * measured.loss_change
        )
        return self._replace(is_surrogate=self.is_surrogate | has_fallen)


@jax.jit
@lenient_promotion()
def review(best: Best, params: PyTree, state: State, losses: Losses) -> tuple[Best, Losses]:
    """Score the current average if a review is due, and return the new best and running losses."""
    now, candidate = report(state), averaged(state, params)
    is_due = is_running(now.status) & (now.steps >= best.next_review)
    is_scored = is_due & (losses.count >= _FEWEST_LOSSES)
    is_lower = losses.upper_bound(losses.std) < best.losses.upper_bound(best.losses.std)
    replaces = is_scored & (is_lower | best.is_surrogate) & all_finite(candidate)
    best = best._replace(
        params=optax.tree.where(replaces, candidate, best.params),
        losses=optax.tree.where(replaces, losses, best.losses),
        recent_std=jnp.where(is_scored, losses.std, best.recent_std),
        next_review=jnp.where(is_due, later_by(now.steps, now.steps // 5 * 2), best.next_review),
    )
    rises = jnp.where(is_scored, (best.rises + 1) * best.is_far_below(now), best.rises)
    afresh = Losses.none(losses.mean.dtype)
    return best._replace(rises=rises), optax.tree.where(is_scored, afresh, losses)


def ends_on_the_best(best: Best, now: Report) -> jax.Array:
    """Return whether `fit` must fall back on the best average, after a NaN or a blow-up."""
    return (now.status == Status.NON_FINITE.value) | best.is_far_below(now)


@jax.jit
def report_for(best: Best, now: Report) -> Report:
    """Return the report of a run that falls back on the best average."""
    is_finite, losses = now.status != Status.NON_FINITE.value, best.losses
    error = 2 * losses.std / jnp.sqrt(losses.count)
    return dataclasses.replace(
        now,
        status=jnp.where(is_finite, Status.BLEW_UP.value, now.status),
        bound=jnp.full_like(now.bound, jnp.inf),
        loss=jnp.where(losses.count > 0, losses.mean, jnp.nan).astype(now.loss.dtype),
        loss_half_width=error.astype(now.loss.dtype),
    )
