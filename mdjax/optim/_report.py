"""Reading a run's progress from its optimizer state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.trees import is_traced
from mdjax.optim import _checks
from mdjax.optim._state import VERSION, StopState, Tree, find_states
from mdjax.optim._status import EXPLANATIONS, Status, is_running


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Report:
    """What a run has shown so far. Under `vmap` every field gains the batch axes.

    Attributes:
        status: The phase, or how the run ended, as the integer of a `Status`.
        bound: If `ok`, the certified bound on the gradient norm at the current parameters.
            Otherwise the bound reached at an earlier averaged iterate, by the last failed
            confirmation or screening batch, with no guarantee. Infinite before the first.
        eps: The absolute tolerance in force. With `rtol` it is final once measuring ends.
        steps: Gradients used. It stops counting when the run ends.
        held_steps: Those of `steps` spent measuring and confirming instead of training.
        attempts: Confirmations begun.
        loss: The mean of `value=` over the steps behind `bound`; NaN if none was passed.
        loss_half_width: Half the width of its normal interval at level `1 - delta`.
    """

    status: jax.Array
    bound: jax.Array
    eps: jax.Array
    steps: jax.Array
    held_steps: jax.Array
    attempts: jax.Array
    loss: jax.Array
    loss_half_width: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether the parameters are certified."""
        return self.status == Status.CONVERGED.value

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            return f"{np.size(self.status)} runs: {tally}"
        status = Status(int(self.status))
        kind = "certified" if self.ok else "not certified"
        lines = [
            f"{status.name}: {EXPLANATIONS[status]}.",
            f"  gradient norm bound {self.bound:.3g} ({kind}), tolerance {self.eps:.3g}",
            f"  steps {int(self.steps):,} ({int(self.held_steps):,} held), "
            f"confirmations {int(self.attempts)}",
        ]
        if np.isfinite(self.loss):
            lines.append(f"  loss {self.loss:.6g} ± {self.loss_half_width:.2g}")
        return "\n".join(lines)


def stopped(opt_state: Tree) -> jax.Array:
    """Whether the parameters are certified. It is never true for a failed run, so cap your loop.

    `opt_state` may be any pytree around the wrapper's state, such as the state of `optax.chain` or
    `optax.MultiSteps`, or a flax `TrainState`. If it holds several, as `optax.partition` can, all
    must have stopped; each guarantee then refers to the parameters at the time it was earned.
    """
    return _all_converged(_find(opt_state))


def report(opt_state: Tree) -> Report:
    """The phase, bound, steps and loss of the run whose state lies inside `opt_state`."""
    state, *others = _find(opt_state)
    if others:
        raise ValueError(
            f"Found {1 + len(others)} states of stop_when_converged. Pass the part of opt_state "
            "that holds the one you want."
        )
    return _summarise(state)


# These two are compiled so that a Python loop can afford them at every step.
@jax.jit
def _all_converged(states: list[StopState]) -> jax.Array:
    return jnp.stack([_status(state) == Status.CONVERGED.value for state in states]).all(axis=0)


@jax.jit
def _summarise(state: StopState) -> Report:
    control = state.control.unpack()
    open_steps = jnp.where(is_running(control.status), state.window.size, 0)
    screening = control.status == Status.SCREENING.value
    has_loss = jnp.isfinite(control.loss_half_width)
    return Report(
        status=_status(state),
        bound=control.bound,
        eps=control.eps,
        steps=control.steps + open_steps,
        held_steps=control.held_steps + jnp.where(screening, 0, open_steps),
        attempts=control.attempts,
        loss=jnp.where(has_loss, control.loss, jnp.nan),
        loss_half_width=jnp.where(has_loss, control.loss_half_width, jnp.nan),
    )


def _status(state: StopState) -> jax.Array:
    return jnp.where(state.version == VERSION, state.control.unpack().status, Status.INVALID.value)


def _find(opt_state: Tree) -> list[StopState]:
    states = find_states(opt_state)
    if not states:
        raise ValueError(
            "Found no state of stop_when_converged here. Wrap the optimizer with it and pass the "
            "optimizer's state; restore a checkpoint into the structure that init returns."
        )
    for state in states:
        _checks.check_version(state)
    # The rest may hold leaves that jit rejects, or lie on other devices.
    return [state._replace(inner_state=None) for state in states]
