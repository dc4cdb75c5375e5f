"""Trace a model's functions into programs over flat arrays."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.diagnostics import DiagnosticWarning
from mdjax._base.layout import Layout
from mdjax._base.threefry import STANDARD, UNROLLED
from mdjax._base.trees import float_dtype, is_key, is_traced
from mdjax._compiler import contracts
from mdjax._compiler.program import Program, digest, trace
from mdjax._model import Model

_WORD = jax.ShapeDtypeStruct((), np.uint32)


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """The engine sees a state as a list of plain arrays, so keys travel as their data."""

    structure: Any
    key_types: tuple[str | None, ...]

    def unflatten(self, leaves: Sequence[Any], generator: Any = STANDARD) -> Any:
        return self.structure.unflatten(
            leaf
            if impl is None
            else jax.random.wrap_key_data(leaf, impl=generator if impl == STANDARD else impl)
            for leaf, impl in zip(leaves, self.key_types, strict=True)
        )


@dataclasses.dataclass(frozen=True)
class ModelCode:
    """All of a model that decides what is compiled."""

    step: Program  # (key high, key low, *state) -> (draw, conditional variance, *state)
    adapt: Program | None  # (*state) -> (*state)
    theory: Program | None  # (start, size) -> variance
    has_conditional: bool
    draw: Layout
    state: StateLayout


class Parameters(NamedTuple):
    """The numbers that each program closes over."""

    step: list[Any]
    adapt: list[Any]
    theory: list[Any]


class TracedModel(NamedTuple):
    code: ModelCode
    parameters: Parameters
    init: list[Any]


def trace_model(model: Model) -> TracedModel:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an mdjax.Model; got {model!r}. Wrap a function in "
            "mdjax.Model(step, init) or mdjax.iid(sample)."
        )
    traced = _trace(model)
    step = traced.code.step
    if not any(slot in op.inputs for op in step.operations for slot in step.inputs[:2]):
        _check_keyless(model, traced)
    return traced


def _check_keyless(model: Model, traced: TracedModel) -> None:
    """A step that ignores its key is fine if it is constant, but not if it means to be random."""
    numbers = traced.parameters.step
    if not is_traced(numbers) and [*map(digest, numbers)] != [
        *map(digest, _trace(model).parameters.step)
    ]:
        raise TypeError(
            "step takes random numbers from NumPy or Python, which are frozen when it is "
            "compiled. Use jax.random with the key it receives, or use mdjax.AskTell."
        )
    if any(op.primitive.name.startswith("random_") for op in traced.code.step.operations):
        warnings.warn(
            "step ignores the key it receives, so every seed and every regenerated batch repeats "
            "the same random numbers. Draw from that key.",
            DiagnosticWarning,
            stacklevel=5,
        )


def _trace(model: Model) -> TracedModel:
    # Some code, such as jax.random.poisson, insists on the standard key type. It gives the same
    # bits, and raises the error again if the fault lay elsewhere.
    with contextlib.suppress(Exception):
        return _trace_with(model, UNROLLED)
    return _trace_with(model, STANDARD)


def _trace_with(model: Model, generator: Any) -> TracedModel:
    given, structure = jax.tree.flatten(model.init)
    state_layout = StateLayout(
        structure, tuple(str(jax.random.key_impl(x)) if is_key(x) else None for x in given)
    )
    init = [contracts.as_array(leaf, "init") for leaf in given]
    layouts = []

    def step(high: jax.Array, low: jax.Array, *leaves: jax.Array) -> list[Any]:
        # XLA fuses this select into the hash, where it would store a stack of the two words.
        words = jnp.where(lax.iota(np.int32, 2) == 0, high, low)
        key = jax.random.wrap_key_data(words, impl=generator)
        state = state_layout.unflatten(leaves, generator)
        pair = contracts.call(model.step, "step(key, state)", key, state)
        contracts.require_pair(pair)
        after = contracts.state_leaves(
            pair[1], state, "step must return (draw, state), in that order"
        )
        draw, layout = contracts.flatten_draw(pair[0])
        layouts.append(layout)
        variance = draw
        if model.conditional_variance is not None:
            value = contracts.call(model.conditional_variance, "conditional_variance(state)", state)
            variance = layout.spread(value, "conditional_variance(state)")
        return [draw, variance, *after]

    # As in lax.scan, a Python scalar takes the dtype that the step gives it.
    program, step_parameters = trace(step, _WORD, _WORD, *init)
    for _ in init:
        dtypes = [program.avals[slot].dtype for slot in program.outputs[2:]]
        if dtypes == [jax.typeof(leaf).dtype for leaf in init]:
            break
        init = [_widen(leaf, dtype) for leaf, dtype in zip(init, dtypes, strict=True)]
        program, step_parameters = trace(step, _WORD, _WORD, *init)
    init = [_strongly_typed(leaf) for leaf in init]
    contracts.require_dtypes(program, init, "step")

    def adapt(*leaves: jax.Array) -> list[Any]:
        state = state_layout.unflatten(leaves, generator)
        adapted = contracts.call(model.adapt, "adapt(state)", state)
        after = contracts.state_leaves(adapted, state, "adapt must return the state")
        return [
            jnp.asarray(new, old.dtype) if jax.typeof(new).weak_type else new
            for new, old in zip(after, leaves, strict=True)
        ]

    def theory(start: jax.Array, size: jax.Array) -> list[Any]:
        name = "theoretical_variance(start, size)"
        return [
            layouts[-1].spread(contracts.call(model.theoretical_variance, name, start, size), name)
        ]

    number = jax.ShapeDtypeStruct((), float_dtype())
    adapter, adapt_parameters = trace(adapt, *init) if model.adapt else (None, [])
    formula, theory_parameters = (
        trace(theory, number, number) if model.theoretical_variance else (None, [])
    )
    if adapter is not None:
        contracts.require_dtypes(adapter, init, "adapt")
    has_conditional = model.conditional_variance is not None
    code = ModelCode(program, adapter, formula, has_conditional, layouts[-1], state_layout)
    return TracedModel(code, Parameters(step_parameters, adapt_parameters, theory_parameters), init)


def _widen(leaf: Any, dtype: Any) -> Any:
    aval = jax.typeof(leaf)
    with jax.numpy_dtype_promotion("standard"):
        if jnp.result_type(leaf, dtype) != dtype or aval.dtype == dtype:
            return leaf
    return leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf).astype(dtype)


def _strongly_typed(leaf: Any) -> Any:
    dtype = jax.typeof(leaf).dtype
    return jnp.asarray(leaf, dtype) if is_traced(leaf) else np.asarray(leaf, dtype)
