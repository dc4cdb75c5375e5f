"""A compiled training loop around the stopping rule."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mdjax._base.arrays import Array, PyTree
from mdjax._base.checks import read_key, require_integer
from mdjax._base.trees import is_traced, once_if
from mdjax._compiler.builder import trace_whole
from mdjax._compiler.program import Program
from mdjax._compiler.tracing.outside import Outside
from mdjax._compiler.tracing.purity import require_pure
from mdjax._progress import Slices, progress_bar
from mdjax.optim._report import Report, report
from mdjax.optim._state import MAX_STEPS, State, Status, find_states, is_running, steps_of
from mdjax.optim._trainable import combine, trainable
from mdjax.optim._wrapper import TESTS, Optimizer, stop_when_converged

Loss = Callable[[PyTree, jax.Array], jax.Array]
Carry = tuple[PyTree, State]

_LAST_WORD = 16  # A run that is out of steps is measured for a sixteenth as many again.


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["params", "report"],
    meta_fields=[],
    drop_fields=["history"],
)
@dataclasses.dataclass(frozen=True)
class FitResult:
    """The outcome of `fit`. Check `ok`.

    Attributes:
        params: The certified parameters. Out of steps, the latest averaged iterate, which
            `report.bound` then describes. After another failure, where the run ended.
        report: The last `Report`.
        history: A `Report` for each change of phase or bound. Empty under `jit` or `vmap`.

    Examples:
        >>> def loss(w, key):
        ...     return (w - 3 - jax.random.normal(key)) ** 2 / 2
        >>> result = mdjax.optim.fit(loss, 0.0, optax.sgd(0.1), jax.random.key(0), loss_tol=0.01)
        >>> print(result.ok, result.history[-1].steps == result.report.steps)
        True True
    """

    params: PyTree
    report: Report
    history: tuple[Report, ...] = dataclasses.field(default=(), repr=False)

    @property
    def ok(self) -> jax.Array:
        """Whether `params` are certified."""
        return self.report.ok

    @property
    def status(self) -> jax.Array:
        """How the run ended, as the integer of a `Status`."""
        return self.report.status

    def __getitem__(self, index: Any) -> "FitResult":
        """Runs of a result from `vmap`, indexed as `ok` is."""
        report = self.report[index]
        params = jax.tree.map(lambda x: x[index] if np.ndim(x) else x, self.params)
        return FitResult(params, report)

    def __str__(self) -> str:
        return str(self.report)


def fit(
    loss: Loss,
    params: PyTree,
    optimizer: Optimizer,
    key: jax.Array,
    *,
    loss_tol: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
    rtol: ArrayLike | None = None,
    min_steps: int = 64,
    max_steps: int = 1_000_000,
    progress: bool | None = None,
) -> FitResult:
    """Minimise the mean of `loss(params, key)` until it has levelled off.

    The tolerances and the guarantee are those of `stop_when_converged`. It works under `jit` and
    `vmap`. Each call traces `loss` anew, and compiles nothing if only arrays have changed.

    Args:
        loss: A pure function that draws its minibatch from `key` and returns a scalar. Step i
            gets `jax.random.fold_in(key, i)`.
        params: The initial parameters: a pytree of floats, or an equinox module.
        optimizer: An optax optimizer, not yet wrapped. If it takes extra arguments, it gets
            `value`, `grad` and `value_fn`.
        key: A JAX random key.
        max_steps: The most steps to take, held ones included. A run that reaches it takes a
            sixteenth as many gradients again, to measure the parameters that it returns.
        progress: Whether to show a bar. By default, on a terminal or in a notebook after a second.
            There is none under `jit` or `vmap`.

    Examples:
        >>> def loss(w, key):
        ...     return (w - 3 - jax.random.normal(key)) ** 2 / 2
        >>> result = mdjax.optim.fit(loss, 0.0, optax.sgd(0.1), jax.random.key(0), loss_tol=0.01)
        >>> print(result.ok, round(float(result.params)))
        True 3
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, key), got {loss!r}.")
    tx = stop_when_converged(
        optimizer, loss_tol=loss_tol, eps=eps, delta=delta, rtol=rtol, min_steps=min_steps
    )
    max_steps = require_integer(max_steps, "max_steps", at_least=1, below=MAX_STEPS + 1)
    key = read_key(key)
    # Strong dtypes, or a Python float would change type after one slice and compile twice.
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), trainable(params))
    if not jax.tree.leaves(start):
        raise ValueError("params has no arrays: pass the parameters to train.")
    if find_states(jax.eval_shape(optimizer.init, start)):
        raise ValueError("fit wraps the optimizer itself: pass it without stop_when_converged.")

    def whole_loss(trained: PyTree, key: jax.Array) -> jax.Array:
        return loss(combine(trained, params), key)

    carry, train, numbers = _trace_training(whole_loss, tx, key, (start, tx.init(start)))
    advance = functools.partial(_advance, train, numbers, key)
    carry, history = _run(advance, carry, max_steps, progress)
    trained, outcome = carry[0], report(carry[1])
    if is_traced(outcome) or is_running(outcome.status):
        extra = min(max(max_steps // _LAST_WORD, 64), MAX_STEPS - max_steps)
        trained, outcome = _last_word(advance, carry, max_steps, extra)
    return FitResult(combine(trained, params), outcome, (*history, outcome) if history else ())


def _run(
    advance: functools.partial[Carry], carry: Carry, until: int, progress: bool | None
) -> tuple[Carry, list[Report]]:
    """Advance in short slices, so that the host can show progress and take Ctrl-C."""
    if not is_traced((carry, advance.args)):
        # Inside jit, even a call on concrete values gives tracers.
        carry = advance(carry, until=1, pause=True)
    if is_traced((carry, advance.args)):
        return advance(carry, until=until, pause=False), []

    history: list[Report] = []
    slices = Slices()
    with progress_bar(progress, unit="step") as bar:
        while True:
            now = jax.device_get(report(carry[1]))
            if not history or (now.status, now.bound) != (history[-1].status, history[-1].bound):
                history.append(now)
            bar.set_postfix_str(f"bound {now.bound:.3g} of {now.tolerance:.3g}", refresh=False)
            bar.update(slices.reached(int(now.steps)))
            if not is_running(now.status) or now.steps >= until:
                return carry, history
            carry = advance(carry, until=min(slices.next_end(), until), pause=True)


def _last_word(
    advance: functools.partial[Carry], carry: Carry, steps: int, extra: int
) -> tuple[PyTree, Report]:
    """For a run that is out of steps: its best parameters, and a bound measured at them."""
    before = report(carry[1])
    unfinished = is_running(before.status)
    best, held = _hold_for_last_word(carry, unfinished, extra)
    after = report(_run(advance, held, steps + extra, progress=False)[0][1])
    faulty = after.status > Status.OUT_OF_STEPS.value
    measured = dataclasses.replace(
        after,
        status=jnp.where(faulty, after.status, Status.OUT_OF_STEPS.value),
        steps=before.steps,
        held_steps=before.held_steps,
    )
    return best, optax.tree.where(unfinished, measured, before)


@jax.jit
def _hold_for_last_word(carry: Carry, unfinished: jax.Array, steps: int) -> tuple[PyTree, Carry]:
    def hold(_: Any) -> tuple[PyTree, Carry]:
        params, state = carry
        best, *held = TESTS[type(state)].last_hold(state, params, jnp.int32(steps))
        return best, tuple(held)

    return once_if(unfinished, hold, (carry[0], carry))


def _trace_training(
    loss: Loss, tx: Any, key: jax.Array, carry: Carry
) -> tuple[Carry, Program, list[Any]]:
    """The carry in its settled dtypes, and one step of training with what it now closes over."""
    leaves, structure = jax.tree.flatten(carry)

    def train(key: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        params, state = jax.tree.unflatten(structure, leaves)
        step_key = jax.random.fold_in(key, steps_of(state))

        def value_fn(params: PyTree) -> jax.Array:
            value = loss(params, step_key)
            if not _is_one_float(value):
                shown = jax.eval_shape(lambda: value)
                raise ValueError(
                    f"loss must return one float, such as a minibatch mean, but gave {shown}."
                )
            return value

        value, grads = jax.value_and_grad(value_fn)(params)
        updates, state = tx.update(grads, state, params, value=value, grad=grads, value_fn=value_fn)
        return jax.tree.leaves((optax.apply_updates(params, updates), state))

    outside = Outside([loss])
    traced = trace_whole(train, key, *leaves)
    # Some optimizers keep state in another dtype after their first step than at init.
    dtypes = [traced[0].avals[slot].dtype for slot in traced[0].outputs]
    settled = [jnp.asarray(leaf, dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
    if [*map(jax.typeof, settled)] != [*map(jax.typeof, leaves)]:
        traced = trace_whole(train, key, *settled)
    require_pure(
        [traced],
        lambda: [trace_whole(train, key, *settled)],
        outside,
        name="loss",
        remedy="Draw the minibatch with jax.random, from the key that loss receives.",
    )
    # Placed once, or every slice would copy NumPy data to the device again.
    numbers = [jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in traced[1]]
    return jax.tree.unflatten(structure, settled), traced[0], numbers


def _is_one_float(value: Any) -> bool:
    is_number = isinstance(value, float | jax.Array | np.ndarray | np.generic)
    is_scalar = is_number and jnp.ndim(value) == 0
    return is_scalar and jnp.issubdtype(jnp.result_type(value), jnp.floating)


@functools.partial(jax.jit, static_argnames=("train", "pause"))
def _advance(
    train: Program, numbers: list[Array], key: jax.Array, carry: Carry, *, until: int, pause: bool
) -> Carry:
    """Train until the run ends or has used `until` steps. It may `pause` at any news."""
    structure, first = jax.tree.structure(carry), report(carry[1])

    def unfinished(carry: Carry) -> jax.Array:
        now = report(carry[1])
        same = (now.status == first.status) & ~(jnp.abs(now.bound - first.bound) > 0)
        return is_running(now.status) & (now.steps < until) & (same | (not pause))

    def step(carry: Carry) -> Carry:
        return jax.tree.unflatten(structure, train(numbers, key, *jax.tree.leaves(carry)))

    return jax.lax.while_loop(unfinished, step, carry)
