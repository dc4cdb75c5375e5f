"""For `fit`: keep the best averaged iterate so far, and notice a loss that has blown up.

The run is reviewed each time that its steps have grown by about √2. An average is scored by the
training loss since the review before, which costs no gradient.

The value of a surrogate loss, such as REINFORCE's, may rise while training goes well. So a rise is
checked against the gradients on the way from the best average to the latest.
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

_FIRST_REVIEW, _FEWEST_LOSSES = 16, 8  # steps
_SURE = 4.0  # standard errors
_RISE = 10.0  # times `loss_tol`
_PATIENCE = 4  # reviews in a row at which the loss has risen, since a spike may pass
_PROOF = 256  # steps for each of those reviews, in which the gradients may show a fall


class Losses(NamedTuple):
    """Welford's summary of the losses of some training steps."""

    count: Float[Array, ""]
    mean: Float[Array, ""]
    squares: Float[Array, ""]  # of their deviations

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
    params: PyTree
    losses: Losses  # that scored it
    recent_std: Float[Array, ""]  # of the losses at the latest review
    rises: Int[Array, ""]  # reviews in a row at which the loss was far above those
    next_review: Int[Array, ""]
    is_surrogate: Bool[Array, ""]  # whether the gradients have shown that a rise was a fall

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
        """Whether the loss that the run's tests last measured is far above this one's."""
        # A short run of losses may have missed the rare, large ones that a later one has seen.
        ceiling = self.losses.upper_bound(jnp.maximum(self.losses.std, self.recent_std))
        has_risen = now.loss - 2 * now.loss_half_width > ceiling + _RISE * now.tolerance
        return now.of_loss & has_risen & ~self.is_surrogate

    def compared(self, measured: Report) -> Best:
        """After a measurement of the change in the loss from this average to the latest."""
        # The bound is the change's size plus two standard errors, so this asks for four.
        has_fallen = (measured.status == Status.OUT_OF_STEPS.value) & (
            measured.bound < -1.5 * measured.loss_change
        )
        return self._replace(is_surrogate=self.is_surrogate | has_fallen)


@jax.jit
@lenient_promotion()
def review(best: Best, params: PyTree, state: State, losses: Losses) -> tuple[Best, Losses]:
    """Return the best so far, and the losses to go on from."""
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
    """Whether the run's own parameters are worthless beside the best."""
    return (now.status == Status.NON_FINITE.value) | best.is_far_below(now)


@jax.jit
def report_for(best: Best, now: Report) -> Report:
    """The report of a run that ends on the best."""
    is_finite, losses = now.status != Status.NON_FINITE.value, best.losses
    error = 2 * losses.std / jnp.sqrt(losses.count)
    return dataclasses.replace(
        now,
        status=jnp.where(is_finite, Status.BLEW_UP.value, now.status),
        bound=jnp.full_like(now.bound, jnp.inf),
        loss=jnp.where(losses.count > 0, losses.mean, jnp.nan).astype(now.loss.dtype),
        loss_half_width=error.astype(now.loss.dtype),
    )
