"""One step of `fit`: the user's loss, the wrapped optimizer, and a note of the training loss."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._compiler.builder import trace_whole
from mdjax._compiler.program import Program
from mdjax._compiler.tracing.outside import Outside
from mdjax._compiler.tracing.purity import require_pure
from mdjax.optim._best import Losses
from mdjax.optim._report import report
from mdjax.optim._state import State, Status, holds, steps_of
from mdjax.optim._trainable import combine


class Carry(NamedTuple):
    params: PyTree
    state: State
    losses: Losses  # The training losses since `_best.review` last scored an average.
    # These two come from the latest training step, since a test's points may be far from any
    # iterate.
    loss: Float[Array, ""]
    aux: PyTree


class Traced(NamedTuple):
    """A traced step, whose inputs are the key and the leaves of the carry and of the batch."""

    program: Program
    numbers: list[Array]  # The arrays that the step closes over.
    fingerprint: str


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    loss: Callable[..., Any]
    whole: PyTree  # The user's parameters, including the parts that are not trained.
    optimizer: Any  # The optimizer, already wrapped by `stop_when_converged`.
    has_aux: bool
    has_data: bool

    def evaluate(self, params: PyTree, batch: PyTree, key: jax.Array) -> tuple[jax.Array, PyTree]:
        arguments = [batch, key][: 1 + _takes_a_key(self.loss)] if self.has_data else [key]
        value = self.loss(combine(params, self.whole), *arguments)
        is_pair = isinstance(value, tuple | list) and len(value) == 2
        if self.has_aux and not is_pair:
            raise ValueError("With has_aux=True, loss must return a pair (value, aux).")
        value, aux = value if self.has_aux else (value, None)
        advice = " To return metrics too, pass has_aux=True." * (is_pair and not self.has_aux)
        return require_one_float(value, advice), aux

    def step(self, key: jax.Array, carry: Carry, batch: PyTree) -> Carry:
        params, state = carry.params, carry.state
        key = jax.random.fold_in(key, steps_of(state))
        (value, aux), grads = jax.value_and_grad(self.evaluate, has_aux=True)(params, batch, key)

        def value_fn(params: PyTree) -> jax.Array:
            return self.evaluate(params, batch, key)[0]

        extras = {"value": value, "grad": grads, "value_fn": value_fn}
        if holds(optax.contrib.SAMState, state):
            extras["grad_fn"] = lambda params, _: jax.grad(value_fn)(params)
        updates, after = self.optimizer.update(grads, state, params, **extras)
        trains = report(state).status == Status.SCREENING.value
        value = value.astype(carry.loss.dtype)
        latest = optax.tree.where(trains, (value, aux), (carry.loss, carry.aux))
        losses = carry.losses.adding(value, trains & jnp.isfinite(value))
        return Carry(optax.apply_updates(params, updates), after, losses, *latest)

    def start(self, params: PyTree, key: jax.Array, batch: PyTree) -> tuple[Carry, Traced]:
        """Return the first carry, in the dtypes that it has after a step, and the traced step."""
        outside, state, aux = Outside([self.loss]), self.optimizer.init(params), None
        if self.has_aux:
            aux = optax.tree.zeros_like(jax.eval_shape(self.evaluate, params, batch, key)[1])
        dtype = state.control.floats.dtype
        carry = Carry(params, state, Losses.none(dtype), jnp.zeros((), dtype), aux)
        leaves, structure = jax.tree.flatten(carry)

        def flat(key: jax.Array, leaves: list[jax.Array], batch: PyTree) -> list[jax.Array]:
            return jax.tree.leaves(self.step(key, jax.tree.unflatten(structure, leaves), batch))

        def traced(leaves: list[jax.Array]) -> tuple[Program, list[Array]]:
            given, layout = jax.tree.flatten((key, leaves, batch))
            # Training keeps JAX's own precision of matrix products, as a loop by hand would.
            with jax.default_matmul_precision(jax.default_matmul_precision.value or "default"):
                return trace_whole(lambda *given: flat(*jax.tree.unflatten(layout, given)), *given)

        program, numbers = traced(leaves)
        # Some optimizers keep state in another dtype after their first step than at init.
        dtypes = [program.avals[slot].dtype for slot in program.outputs]
        settled = [jnp.asarray(leaf, dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
        if [*map(jax.typeof, settled)] != [*map(jax.typeof, leaves)]:
            program, numbers = traced(settled)
        remedy = (
            "Draw them with jax.random, from a key that loss receives, or pass batches as data."
        )
        fingerprint = require_pure(
            [(program, numbers)], lambda: [traced(settled)], outside, name="loss", remedy=remedy
        )
        # Put NumPy data on the device once, or every call of the compiled loop would copy it.
        numbers = [jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in numbers]
        return jax.tree.unflatten(structure, settled), Traced(program, numbers, fingerprint)


def _takes_a_key(loss: Callable[..., Any]) -> bool:
    """Return whether `loss(params, batch, ...)` has a third argument that takes a random key."""
    try:
        arguments = inspect.signature(loss).parameters.values()
    except (TypeError, ValueError):
        return False
    third = [x for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)][2:3]
    return any(x.default is x.empty or x.name in ("key", "rng") for x in third)


def require_one_float(value: Any, advice: str = "") -> jax.Array:
    """Check what a loss has returned."""
    is_number = isinstance(value, float | jax.Array | np.ndarray | np.generic)
    is_scalar = is_number and jnp.ndim(value) == 0
    if not (is_scalar and jnp.issubdtype(jnp.result_type(value), jnp.floating)):
        raise ValueError(
            "loss must return one float, such as a minibatch mean, but gave "
            f"{jax.eval_shape(lambda: value)}.{advice}"
        )
    return jnp.asarray(value)
