"""Trace a model's functions into programs over flat arrays.

A model runs "as written" if the compiler fails on it, or if it has `rewrite=False`. Each of its
programs is then a single operation, which runs exactly what JAX traced.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.layout import Layout
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import float_dtype, is_key, is_traced, lenient_promotion
from mdjax._compiler.analyses.constants import constant_components
from mdjax._compiler.analyses.reading import Reading
from mdjax._compiler.builder import trace, trace_whole
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.numbers import Numbers
from mdjax._compiler.program import Program, Traced
from mdjax._compiler.tracing import contracts, purity
from mdjax._compiler.tracing.outside import Outside
from mdjax._model import MappedModel, Model, TailModel

Tracer = Callable[..., tuple[Program, list[Array]]]


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """How to rebuild a model's state from the list of plain arrays that the sampling loop keeps.

    That list has the raw data of each PRNG key, and `key_types` names the key's implementation.
    """

    structure: Any
    key_types: tuple[str | None, ...]

    def unflatten(self, leaves: Sequence[Array]) -> Any:
        return self.structure.unflatten(
            leaf if impl is None else jax.random.wrap_key_data(leaf, impl=impl)
            for leaf, impl in zip(leaves, self.key_types, strict=True)
        )


@dataclasses.dataclass(frozen=True)
class ModelCode:
    """The parts of a traced model that determine what is compiled."""

    step: Program  # (key, *state) -> (draw, conditional variance, *state)
    adapt: Program | None  # (*state) -> (*state)
    theory: Program | None  # (start, size) -> variance
    start: Program | None  # (key, *state) -> (*state)
    has_conditional: bool
    draw: Layout
    state: StateLayout
    integers: tuple[bool, ...]  # Whether each leaf of a draw is an integer.
    partitionable: bool  # `jax_threefry_partitionable`, which decides the bits that a key gives.
    is_mapped: bool  # Whether the model is a `MappedModel`.
    # The number of extra components after the draw's own. A `TailModel` that draws for tails has
    # two, the unweighted quantity and its weight.
    hidden: int
    rewrite: bool = True  # False if the model runs as written.


class Parameters(NamedTuple):
    """The numbers that each program closes over."""

    step: list[Array]
    adapt: list[Array]
    theory: list[Array]
    start: list[Array]
    # If the step runs as written, this has a mask of the draw's constant components, which cannot
    # be read from such a program.
    constant: list[Array]


class TracedModel(NamedTuple):
    source: Model
    code: ModelCode
    parameters: Parameters
    init: list[Array]
    reading: Reading
    numbers: Numbers
    fingerprint: str = ""
    fault: str = ""  # The compiler's error message, if an error is why the model runs as written.

    @property
    def may_change_its_law(self) -> bool:
        """Whether the model adapts, and its author has not said how that affects the draws."""
        return self.source.draws is None and self.reading.adapts

    def programs(self) -> Traced:
        code = self.code
        programs = (code.step, code.adapt, code.theory, code.start)
        return [*zip(programs, self.parameters, strict=False), (None, self.init)]


def trace_model(model: Model) -> TracedModel:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an mdjax.Model; got {model!r}. Wrap a function in "
            "mdjax.Model(step, init) or mdjax.iid(sample). To sweep over a function that returns "
            "a model, give params."
        )
    try:
        traced = _trace_purely(model, trace)
    except CompilerFault as fault:
        traced = _trace_purely(model, lambda *arguments, numbers: trace_whole(*arguments))
        return as_written(traced)._replace(fault=str(fault) if model.rewrite else "")
    return traced if model.rewrite else as_written(traced)


def as_written(traced: TracedModel) -> TracedModel:
    """Trace the model again, to run as written.

    The result keeps the fingerprint (the hash of code and numbers) of `traced`, so that either
    version can continue a run that the other began.
    """
    whole = _trace(traced.source, trace_whole, traced.numbers)
    constant: Any = np.zeros(whole.code.draw.size + whole.code.hidden, bool)
    # The mask only saves draws, so a failure to compute it is harmless.
    with contextlib.suppress(Exception), lenient_promotion():
        constant = constant_components(
            traced.code.step, traced.parameters.step, traced.reading.fixed
        )
    return traced._replace(
        code=dataclasses.replace(whole.code, rewrite=False),
        parameters=whole.parameters._replace(constant=[constant]),
    )


def with_lifted(traced: TracedModel, positions: frozenset[int]) -> TracedModel:
    """Trace the model again, turning the literals at these positions into parameters."""
    tracer = functools.partial(trace, numbers=Numbers(positions))
    again = _trace(traced.source, tracer, traced.numbers)
    return traced._replace(code=again.code, parameters=again.parameters)


def _trace_purely(model: Model, tracer: Tracer) -> TracedModel:
    def once() -> TracedModel:
        numbers = Numbers()
        return _trace(model, functools.partial(tracer, numbers=numbers), numbers)

    outside = Outside(getattr(model, field.name) for field in dataclasses.fields(model))
    traced = once()
    fingerprint = purity.require_pure(
        traced.programs(),
        lambda: once().programs(),
        outside,
        name="The model",
        remedy="Use jax.random with the key that it receives, or use mdjax.AskTell.",
    )
    return traced._replace(fingerprint=f"{fingerprint}{'' if traced.code.partitionable else '-'}")


def _trace(model: Model, trace: Tracer, numbers: Numbers) -> TracedModel:
    given, structure = jax.tree.flatten(model.init)
    state_layout = StateLayout(
        structure, tuple(str(jax.random.key_impl(x)) if is_key(x) else None for x in given)
    )
    init = [contracts.as_array(leaf, "init") for leaf in given]
    layouts: list[Layout] = []
    integers: list[bool] = []
    hidden = 2 if isinstance(model, TailModel) and model.draws_tails else 0
    key_type = jax.ShapeDtypeStruct((), _key_dtype())

    def step(key: jax.Array, *leaves: jax.Array) -> list[Array]:
        state = state_layout.unflatten(leaves)
        pair = contracts.call(model.step, "step(key, state)", key, state)
        contracts.require_pair(pair)
        after = contracts.state_leaves(
            pair[1], state, "step must return (draw, state), in that order"
        )
        shown, *others = pair[0] if hidden else [pair[0]]
        draw, layout = contracts.flatten_draw(shown)
        layouts.append(layout)
        integers[:] = [
            jnp.issubdtype(jnp.result_type(x), jnp.integer) for x in jax.tree.leaves(shown)
        ]
        draw = jnp.concatenate([draw, jnp.stack(others)]) if hidden else draw
        variance = draw
        if model.conditional_variance is not None:
            value = contracts.call(model.conditional_variance, "conditional_variance(state)", state)
            variance = layout.spread(value, "conditional_variance(state)")
        return [draw, variance, *after]

    # As in lax.scan, a Python scalar takes the dtype that the step gives it.
    program, step_parameters = trace(step, key_type, *init)
    for _ in init:
        dtypes = [program.avals[slot].dtype for slot in program.outputs[2:]]
        if dtypes == [jax.typeof(leaf).dtype for leaf in init]:
            break
        init = [_widen(leaf, dtype) for leaf, dtype in zip(init, dtypes, strict=True)]
        program, step_parameters = trace(step, key_type, *init)
    init = [_strongly_typed(leaf) for leaf in init]
    contracts.require_dtypes(program, init, "step")

    def changed(
        name: str, signature: str, leaves: Sequence[jax.Array], *key: jax.Array
    ) -> list[Array]:
        state = state_layout.unflatten(leaves)
        new_state = contracts.call(getattr(model, name), signature, *key, state)
        after = contracts.state_leaves(new_state, state, f"{name} must return the state")
        return [
            jnp.asarray(new, old.dtype) if jax.typeof(new).weak_type else new
            for new, old in zip(after, leaves, strict=True)
        ]

    def adapt(*leaves: jax.Array) -> list[Array]:
        return changed("adapt", "adapt(state)", leaves)

    def start(key: jax.Array, *leaves: jax.Array) -> list[Array]:
        return changed("start", "start(key, state)", leaves, key)

    def theory(start: jax.Array, size: jax.Array) -> list[Array]:
        name = "theoretical_variance(start, size)"
        return [
            layouts[-1].spread(contracts.call(model.theoretical_variance, name, start, size), name)
        ]

    number = jax.ShapeDtypeStruct((), float_dtype())
    adapter, adapt_parameters = trace(adapt, *init) if model.adapt else (None, [])
    formula, theory_parameters = (
        trace(theory, number, number) if model.theoretical_variance else (None, [])
    )
    starter, start_parameters = trace(start, key_type, *init) if model.start else (None, [])
    for name, changer in (("adapt", adapter), ("start", starter)):
        if changer is not None:
            contracts.require_dtypes(changer, init, name)
    code = ModelCode(
        step=program,
        adapt=adapter,
        theory=formula,
        start=starter,
        has_conditional=model.conditional_variance is not None,
        draw=layouts[-1],
        state=state_layout,
        integers=tuple(integers),
        partitionable=jax.threefry_partitionable.value,
        is_mapped=isinstance(model, MappedModel),
        hidden=hidden,
    )
    parameters = Parameters(
        step_parameters, adapt_parameters, theory_parameters, start_parameters, []
    )
    reading = Reading.of(program, step_parameters, adapter, state_layout.key_types, model.draws)
    return TracedModel(model, code, parameters, init, reading, numbers)


@functools.cache
def _key_dtype() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl=STANDARD)).dtype


def _widen(leaf: Any, dtype: np.dtype) -> Any:
    aval = jax.typeof(leaf)
    with jax.numpy_dtype_promotion("standard"):
        if jnp.result_type(leaf, dtype) != dtype or aval.dtype == dtype:
            return leaf
    return leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf).astype(dtype)


def _strongly_typed(leaf: Any) -> Any:
    dtype = jax.typeof(leaf).dtype
    return jnp.asarray(leaf, dtype) if is_traced(leaf) else np.asarray(leaf, dtype)
