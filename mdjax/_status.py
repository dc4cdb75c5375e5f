"""How a run ended."""

import enum

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool


class Status(enum.IntEnum):
    """How a run ended, or that it is unfinished. Only `OK` carries a guarantee.

    The numbers are stored in files, so they never change.

    Examples:
        >>> print(mdjax.Status(0).name, mdjax.Status.OK.message)
        OK The tolerance was met.
    """

    OK = 0
    MAX_SAMPLES = 1
    NON_FINITE = 2
    OUT_OF_BOUNDS = 3
    INVALID_TOLERANCE = 4
    INVALID_VARIANCE = 5
    UNRESOLVABLE = 6
    SCHEDULE_ENDED = 7
    RUNNING = 8
    FINISHING = 9
    NOT_MIXED = 10
    SINGULAR = 11
    CORRELATED = 12
    MAX_TIME = 13
    INVALID_WIDTH = 14

    @property
    def message(self) -> str:
        """A description of the cause and its remedy."""
        return _MESSAGES[self]


def status_where(condition: Bool[Array, "..."], status: Status) -> jax.Array:
    """Return the status's number where `condition` holds, and 0 (`OK`) elsewhere."""
    return jnp.where(condition, np.int32(status), np.int32(0))


_UNFINISHED = "To finish it, repeat the call with resume=result, or with the same checkpoint."
_MESSAGES = {
    Status.OK: "The tolerance was met.",
    Status.MAX_SAMPLES: (
        "The tolerance needs more draws than max_samples allows. Loosen the tolerance, or raise "
        "max_samples and pass resume=result. If you gave only rtol and the answer may be zero, "
        "give eps too."
    ),
    Status.MAX_TIME: (
        "The tolerance needs more time than max_time allows. Loosen the tolerance, or pass "
        "resume=result to go on."
    ),
    Status.INVALID_WIDTH: (
        "The rule's half_width(memory, batch, delta) was NaN or negative for the last batch of "
        "result.history, or grew with delta. Fix that function. While it has too few draws to give "
        "a width, it should return infinity."
    ),
    Status.NON_FINITE: (
        "A draw was NaN or infinite, or the range of the draws overflows their dtype. Fix the "
        "model, rescale its draws, or enable jax_enable_x64."
    ),
    Status.OUT_OF_BOUNDS: "A draw fell outside the rule's bounds. Widen low and high.",
    Status.INVALID_TOLERANCE: (
        "Tolerances must be positive and finite, rtol below 1, and delta between 0 and 1."
    ),
    Status.INVALID_VARIANCE: (
        "The model's conditional_variance or theoretical_variance was negative or not finite. "
        "Fix that function, or use rules.empirical()."
    ),
    Status.UNRESOLVABLE: (
        "The tolerance is finer than the floating-point type can resolve. Enable jax_enable_x64, "
        "or loosen eps or rtol. If the terms of a statistic cancel, subtract a constant from the "
        "draws before taking their powers. If an adaptive sampler crowds its points at a "
        "singularity, move the singularity to 0, where floats are finest."
    ),
    Status.SCHEDULE_ENDED: (
        "The schedule used up its 65,536 batches before the tolerance was met. Use a schedule "
        "that grows faster."
    ),
    Status.NOT_MIXED: (
        "The chains show no steady state: they disagree, drift or stick, or a few of them carry "
        "the variance. See result.r_hat and result.ess. Look for separate modes or an unstable "
        "system. If steps are rejected or diverge, shorten them or reparametrise the model. If the "
        "chains are only slow, raise max_samples and pass resume=result."
    ),
    Status.SINGULAR: (
        "The statistic is not finite at the means, or far from linear within their uncertainty, as "
        "where its gradient vanishes or a denominator may be zero. Estimate the means themselves. "
        "If it is only near such a point, raise max_samples and pass resume=result."
    ),
    Status.CORRELATED: (
        "Each draw depends on the one before, as in a Markov chain, so all replicates would share "
        "the bias of their start. Use rules.steady_state(). If the draws are dependent by design, "
        'and each has the answer as its mean, say so with Model(..., draws="points").'
    ),
    Status.RUNNING: f"The run is unfinished: its rule has not stopped yet. {_UNFINISHED}",
    Status.FINISHING: f"The run is partway through its final batch of draws. {_UNFINISHED}",
}
