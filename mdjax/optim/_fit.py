"""A compiled training loop around the stopping rule."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mdjax._base.checks import read_key
from mdjax._base.progress import progress_bar
from mdjax._base.trees import is_traced
from mdjax.optim import _checks, _wrapper
from mdjax.optim._report import Report, report
from mdjax.optim._state import StopState, Tree, find_states
from mdjax.optim._status import Status, is_running

Loss = Callable[[Tree, jax.Array], jax.Array]
Carry = tuple[Tree, StopState]

_SLICE_SECONDS = 0.2  # how long Ctrl-C and the progress bar may have to wait


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitResult:
    """The outcome of `fit`. Check `ok`: if it is false, `params` are just where the run ended."""

    params: Tree
    report: Report

    @property
    def ok(self) -> jax.Array:
        """Whether `params` are certified."""
        return self.report.ok

    @property
    def status(self) -> jax.Array:
        """How the run ended, as the integer of a `Status`."""
        return self.report.status

    def __str__(self) -> str:
        return str(self.report)


def fit(
    loss: Loss,
    params: Tree,
    optimizer: optax.GradientTransformation | optax.MultiSteps,
    key: jax.Array,
    *,
    eps: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
    rtol: ArrayLike | None = None,
    min_steps: int = 64,
    max_steps: int = 1_000_000,
    progress: bool | None = None,
) -> FitResult:
    """Minimise the mean of `loss(params, key)` until its gradient is certified small.

    The tolerances and the guarantee are those of `stop_when_converged`. It works under `jit` and
    `vmap`. A call with the same `loss` and `optimizer` objects and new values compiles nothing.

    Args:
        loss: A pure function that draws its minibatch from `key` and returns a scalar. Step i
            gets `jax.random.fold_in(key, i)`.
        params: The initial parameters.
        optimizer: An optax optimizer, not yet wrapped. If it takes extra arguments, it gets
            `value`, `grad` and `value_fn`.
        key: A JAX random key.
        max_steps: The most gradients to take, confirmations included.
        progress: Whether to show a bar. By default, on a terminal or in a notebook after a second.
            There is none under `jit` or `vmap`.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, key), got {loss!r}.")
    _checks.check_optimizer(optimizer)
    _checks.check_settings(eps, rtol, delta, min_steps)
    _checks.check_count("max_steps", max_steps, least=1)
    _checks.check_params(params)
    key = read_key(key)
    # Strong dtypes, or a Python float would change type after one slice and compile twice.
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    state = _wrapper.initial_state(optimizer, params, eps, rtol, delta, min_steps)
    if find_states(state.inner_state):
        raise ValueError("fit wraps the optimizer itself: pass it without stop_when_converged.")

    advance = functools.partial(_advance, loss, optimizer, key)
    params, state = _run(advance, (params, state), int(max_steps), progress)
    outcome = report(state)
    status = jnp.where(is_running(outcome.status), Status.OUT_OF_STEPS.value, outcome.status)
    return FitResult(params, dataclasses.replace(outcome, status=status))


def _run(
    advance: functools.partial[Carry], carry: Carry, max_steps: int, progress: bool | None
) -> Carry:
    """Advance in short slices, so that the host can show progress and take Ctrl-C."""
    if not is_traced((carry, advance.args)):
        # A tracer in a closure, such as a vmapped learning rate, shows only in the output.
        carry = advance(carry, 1)
    if is_traced((carry, advance.args)):
        return advance(carry, max_steps)

    done, length = 0, 1
    with progress_bar(progress, unit="step") as bar:
        while True:
            packed, open_steps = jax.device_get((carry[1].control, carry[1].window.size))
            control = packed.unpack()
            running = is_running(control.status)
            steps = int(control.steps) + (int(open_steps) if running else 0)
            bar.set_postfix_str(f"bound {control.bound:.3g} of {control.eps:.3g}", refresh=False)
            bar.update(steps - done)
            done = steps
            if not running or done >= max_steps:
                return carry
            began = time.perf_counter()
            carry = jax.block_until_ready(advance(carry, min(done + length, max_steps)))
            speedup = _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
            length = max(1, int(length * min(speedup, 8)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(loss: Loss, optimizer: Any, key: jax.Array, carry: Carry, until: int) -> Carry:
    """Train until the run ends or has used `until` steps."""
    value = jax.eval_shape(loss, carry[0], key)
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss must return one float, such as a minibatch mean, but gave {value}.")

    def steps(state: StopState) -> jax.Array:
        return state.control.unpack().steps + state.window.size

    def unfinished(carry: Carry) -> jax.Array:
        return is_running(carry[1].control.unpack().status) & (steps(carry[1]) < until)

    def train(carry: Carry) -> Carry:
        params, state = carry
        step_key = jax.random.fold_in(key, steps(state))

        def value_fn(params: Tree) -> jax.Array:
            return loss(params, step_key)

        value, grads = jax.value_and_grad(value_fn)(params)
        updates, state = _wrapper.step(
            optimizer, grads, state, params, value=value, grad=grads, value_fn=value_fn
        )
        return optax.apply_updates(params, updates), state

    # Some optimizers keep state in another dtype after their first step than at init.
    settled = jax.eval_shape(train, carry)
    carry = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), carry, settled)
    return jax.lax.while_loop(unfinished, train, carry)
