"""The phases of a run and the ways it can end."""

import enum

import jax


class Status(enum.IntEnum):
    """Where a run stands. Only `CONVERGED` carries the guarantee.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.Status(int(mdjax.optim.report(state).status)).name)
        SCREENING
    """

    # These numbers are stored in optimizer states: never renumber them.
    MEASURING = 0
    SCREENING = 1
    CONFIRMING = 2
    CONVERGED = 3
    OUT_OF_STEPS = 4
    NON_FINITE = 5
    PARAMS_MOVED = 6
    INVALID = 7
    STALLED = 8


EXPLANATIONS = {
    Status.MEASURING: (
        "measuring the initial gradient norm for rtol. If this lasts, that norm is about zero: "
        "pass eps as well"
    ),
    Status.SCREENING: "training",
    Status.CONFIRMING: "holding the parameters to test them on fresh gradients",
    Status.CONVERGED: "the bound is within the tolerance",
    Status.OUT_OF_STEPS: (
        "out of steps. Allow more or loosen the tolerance. A gradient norm stays high if the step "
        "size is too large, weight decay is outside the loss, or a mask or zero step size freezes "
        "parameters: loss_tol minds none of these. If the run began at an optimum, rtol needs eps"
    ),
    Status.NON_FINITE: (
        "a gradient or parameter was NaN, infinite or too large to square. Lower the step size, "
        "or put optax.apply_if_finite round the optimizer"
    ),
    Status.PARAMS_MOVED: (
        "the parameters changed while they were being held. Move whatever changes them inside "
        "stop_when_converged"
    ),
    Status.INVALID: (
        "a setting is out of range or changed during the run, or the state has another format "
        "version. Use finite, positive tolerances, rtol < 1 and 0 < delta < 1, and keep them "
        "constant: inject_hyperparams cannot schedule them"
    ),
    Status.STALLED: "the loss has levelled off, but could still fall by more than loss_tol",
}
STANDS_STILL = (
    "The parameters hardly move. The step size is zero or tiny, as at the end of a schedule: "
    "lengthen the schedule, or give it a floor"
)
GOES_ASTRAY = (
    "The parameters move, but not downhill. Clipping, weight decay outside the loss or a "
    "constraint holds them back: loosen it, or loss_tol"
)


def is_running(status: jax.Array) -> jax.Array:
    """Whether the run can still earn a certificate."""
    return status < Status.CONVERGED.value


def is_training(status: jax.Array) -> jax.Array:
    """Whether the inner optimizer moves the parameters."""
    # After a failure the wrapper steps aside: frozen parameters would look like convergence.
    return (status == Status.SCREENING.value) | (status > Status.CONVERGED.value)
