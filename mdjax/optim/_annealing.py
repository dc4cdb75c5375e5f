"""`anneal=True`: cut the learning rate where a run would have ended, until a cut gains nothing.

A cut changes neither the schedule of checks nor the delta that all tests share, so the guarantee is
the same as without annealing. The first two checks after a cut compare an averaged iterate from
before the cut with one from after it. If either test passes, the cut gained no more than the
tolerance, and the run ends.
"""

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax.optim._state import LossControl, Notes, Status, holds

_CUT = 4.0  # Each cut divides the updates by this factor.
_MOST_CUTS = 12
_LOOKS_ACROSS_A_CUT = 2


def check_optimizer(state: PyTree) -> None:
    kinds = {"schedule-free": optax.contrib.ScheduleFreeState, "SAM": optax.contrib.SAMState}
    for name, kind in kinds.items():
        if holds(kind, state):
            raise ValueError(
                f"A {name} optimizer keeps its own copy of the parameters, so anneal=True cannot "
                "scale its updates. Leave anneal out."
            )


def start(control: LossControl) -> LossControl:
    return control._replace(cuts=jnp.int32(0), looks_since_cut=jnp.int32(0))


def scaled(updates: PyTree, control: LossControl) -> PyTree:
    """Scale the inner optimizer's updates by all the cuts so far."""
    assert control.cuts is not None
    factor = jnp.power(jnp.float32(1 / _CUT), control.cuts.astype(jnp.float32))
    return jax.tree.map(lambda update: update * factor.astype(update.dtype), updates)


def after_a_draw(before: LossControl, control: LossControl) -> LossControl:
    """Cut the rate and resume training, if a test has just ended with a reason to do so.

    The reasons are a pass, a stall before the first cut, and a clear rise in the loss.
    """
    if control.cuts is None or control.looks_since_cut is None:
        return control
    has_ended = (before.status == Status.CONFIRMING.value) & (control.status != before.status)
    has_ended &= control.status != Status.OUT_OF_STEPS.value
    looks = control.looks_since_cut + has_ended.astype(jnp.int32)
    spans_a_cut = (control.cuts > 0) & (looks <= _LOOKS_ACROSS_A_CUT)
    is_level = (control.status == Status.CONVERGED.value) | (
        (control.status == Status.STALLED.value) & (control.cuts == 0)
    )
    cuts = has_ended & (is_level | has_risen(control)) & ~spans_a_cut & (control.cuts < _MOST_CUTS)
    # The next average must not be blended with one from the higher rate.
    cut = Notes.of(control)._replace(blend=0, proofs=0).into(control)
    cut = cut._replace(
        status=jnp.int32(Status.SCREENING), cuts=control.cuts + 1, looks_since_cut=jnp.int32(0)
    )
    return optax.tree.where(cuts, cut, control._replace(looks_since_cut=looks))


def has_risen(control: LossControl) -> jax.Array:
    """Return whether the latest check found a rise above both `loss_tol` and its error margin."""
    return (control.change > control.loss_tol) & (control.bound < 2 * control.change)
