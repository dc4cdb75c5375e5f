"""A compiled training loop around the stopping rule."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mdjax._base.checks import read_key
from mdjax._base.progress import progress_bar
from mdjax._base.trees import is_traced
from mdjax._compiler.building import trace_whole
from mdjax._compiler.program import Program
from mdjax._compiler.purity import require_pure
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
    `vmap`. Each call traces `loss` anew, and compiles nothing if only arrays have changed.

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

    carry, train, numbers = _trace_training(loss, optimizer, key, (params, state))
    advance = functools.partial(_advance, train, numbers, key)
    params, state = _run(advance, carry, int(max_steps), progress)
    outcome = report(state)
    status = jnp.where(is_running(outcome.status), Status.OUT_OF_STEPS.value, outcome.status)
    return FitResult(params, dataclasses.replace(outcome, status=status))


def _run(
    advance: functools.partial[Carry], carry: Carry, max_steps: int, progress: bool | None
) -> Carry:
    """Advance in short slices, so that the host can show progress and take Ctrl-C."""
    if not is_traced((carry, advance.args)):
        # Inside jit, even a call on concrete values gives tracers.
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


def _trace_training(
    loss: Loss, optimizer: Any, key: jax.Array, carry: Carry
) -> tuple[Carry, Program, list[Any]]:
    """The carry in its settled dtypes, and one step of training with what it now closes over."""
    leaves, structure = jax.tree.flatten(carry)

    def train(key: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        params, state = jax.tree.unflatten(structure, leaves)
        step_key = jax.random.fold_in(key, _steps(state))

        def value_fn(params: Tree) -> jax.Array:
            value = loss(params, step_key)
            if not _is_one_float(value):
                shown = jax.eval_shape(lambda: value)
                raise ValueError(
                    f"loss must return one float, such as a minibatch mean, but gave {shown}."
                )
            return value

        value, grads = jax.value_and_grad(value_fn)(params)
        updates, state = _wrapper.step(
            optimizer, grads, state, params, value=value, grad=grads, value_fn=value_fn
        )
        return jax.tree.leaves((optax.apply_updates(params, updates), state))

    traced = trace_whole(train, key, *leaves)
    # Some optimizers keep state in another dtype after their first step than at init.
    dtypes = [traced[0].avals[slot].dtype for slot in traced[0].outputs]
    settled = [jnp.asarray(leaf, dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
    if [*map(jax.typeof, settled)] != [*map(jax.typeof, leaves)]:
        traced = trace_whole(train, key, *settled)
    require_pure(
        [traced],
        lambda: [trace_whole(train, key, *settled)],
        name="loss",
        remedy="Draw the minibatch with jax.random, from the key that loss receives.",
    )
    # Placed once, or every slice would copy NumPy data to the device again.
    numbers = [jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in traced[1]]
    return jax.tree.unflatten(structure, settled), traced[0], numbers


def _is_one_float(value: Any) -> bool:
    is_number = isinstance(value, float | jax.Array | np.ndarray | np.generic)
    return (
        is_number and jnp.ndim(value) == 0 and jnp.issubdtype(jnp.result_type(value), jnp.floating)
    )


def _steps(state: StopState) -> jax.Array:
    return state.control.unpack().steps + state.window.size


@functools.partial(jax.jit, static_argnums=0)
def _advance(train: Program, numbers: list[Any], key: jax.Array, carry: Carry, until: int) -> Carry:
    """Train until the run ends or has used `until` steps."""
    structure = jax.tree.structure(carry)

    def unfinished(carry: Carry) -> jax.Array:
        return is_running(carry[1].control.unpack().status) & (_steps(carry[1]) < until)

    def step(carry: Carry) -> Carry:
        return jax.tree.unflatten(structure, train(numbers, key, *jax.tree.leaves(carry)))

    return jax.lax.while_loop(unfinished, step, carry)
