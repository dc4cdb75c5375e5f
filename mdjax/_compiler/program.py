"""A user's function as a flat list of operations, with its numbers taken out.

Two closures that differ only in the numbers they close over give equal programs, so they share
one compilation; and a closure whose numbers changed is never mistaken for its old self.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from mdjax._base.trees import is_key

# Calls whose body can stand in their place, since draws are never differentiated.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# XLA has fast forms of these powers, if it can see the exponent.
_SIMPLE_EXPONENTS = (-2, -1, -0.5, 0.5, 1, 2, 3)

Slot = int


class Operation(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    has_effects: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Operations on numbered slots, each written once."""

    operations: tuple[Operation, ...]
    avals: tuple[Any, ...]
    literals: dict[Slot, Any]
    parameters: tuple[Slot, ...]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]

    def bind(self, parameters: Sequence[Any]) -> dict[Slot, Any]:
        """The slots known before any input is."""
        return self.literals | dict(zip(self.parameters, parameters, strict=True))

    def __call__(self, parameters: Sequence[Any], *inputs: Any) -> list[Any]:
        known = self.bind(parameters) | dict(zip(self.inputs, inputs, strict=True))
        values = execute(self.operations, known)
        return [values[slot] for slot in self.outputs]

    @functools.cached_property
    def signature(self) -> tuple[Any, ...]:
        return (
            tuple(
                (op.primitive.name, _describe_params(op), op.inputs, op.outputs)
                for op in self.operations
            ),
            tuple(_describe_aval(aval) for aval in self.avals),
            tuple((slot, digest(value)) for slot, value in self.literals.items()),
            (self.parameters, self.inputs, self.outputs),
        )

    def __hash__(self) -> int:
        return hash((len(self.avals), self.outputs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature


def execute(operations: Iterable[Operation], known: dict[Slot, Any]) -> dict[Slot, Any]:
    values = dict(known)
    for op in operations:
        params = op.primitive.get_bind_params(op.params)
        result = op.primitive.bind(*(values[slot] for slot in op.inputs), **params)
        results = result if op.primitive.multiple_results else [result]
        values.update(zip(op.outputs, results, strict=True))
    return values


def needed_for(operations: Sequence[Operation], outputs: Iterable[Slot]) -> tuple[Operation, ...]:
    """The operations that the outputs depend on, and those with side effects."""
    wanted, kept = set(outputs), []
    for op in reversed(operations):
        if op.has_effects or wanted.intersection(op.outputs):
            wanted.update(op.inputs)
            kept.append(op)
    return tuple(reversed(kept))


def trace(function: Callable[..., Sequence[Any]], *inputs: Any) -> tuple[Program, list[Any]]:
    """The program of a function from arrays to a list of arrays, and its parameters."""
    # A new lambda each time, or JAX would reuse a trace made with stale closed-over values.
    closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*inputs)
    builder = _Builder()
    slots = tuple(builder.slot(var.aval) for var in closed.jaxpr.invars)
    outputs = builder.inline(closed, slots, outermost=True)
    program = Program(
        operations=needed_for(builder.operations, outputs),
        avals=tuple(builder.avals),
        literals=builder.literals,
        parameters=tuple(builder.parameters),
        inputs=slots,
        outputs=outputs,
    )
    return program, list(builder.parameters.values())


class _Builder:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.avals: list[Any] = []
        self.literals: dict[Slot, Any] = {}
        self.parameters: dict[Slot, Any] = {}

    def slot(self, aval: Any) -> Slot:
        self.avals.append(aval)
        return len(self.avals) - 1

    def constant(self, aval: Any, value: Any, *, variable: bool) -> Slot:
        slot = self.slot(aval)
        if not isinstance(value, jax.Array | jax.core.Tracer):
            value = np.asarray(value, aval.dtype)
        (self.parameters if variable else self.literals)[slot] = value
        return slot

    def inline(self, closed: Any, inputs: Sequence[Slot], *, outermost: bool) -> tuple[Slot, ...]:
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[var] = self.constant(var.aval, value, variable=True)

        def read(atom: Any, *, is_exponent: bool = False) -> Slot:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            aval: Any = atom.aval
            # Numbers inside a nested jit are already fixed by that jit.
            variable = outermost and not (is_exponent and atom.val in _SIMPLE_EXPONENTS)
            variable &= jnp.issubdtype(aval.dtype, jnp.floating)
            return self.constant(aval, atom.val, variable=variable)

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            operands = tuple(
                read(atom, is_exponent=name == "pow" and position == 1)
                for position, atom in enumerate(eqn.invars)
            )
            if name in _CALLS:
                results = self.inline(eqn.params[_CALLS[name]], operands, outermost=False)
            else:
                results = tuple(self.slot(var.aval) for var in eqn.outvars)
                operation = Operation(
                    eqn.primitive, eqn.params, operands, results, bool(eqn.effects)
                )
                self.operations.append(operation)
            slots.update(zip(eqn.outvars, results, strict=True))
        return tuple(read(atom) for atom in jaxpr.outvars)


def digest(value: Any) -> bytes:
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).digest()


def _describe_aval(aval: Any) -> tuple[Any, ...]:
    return getattr(aval, "shape", None), getattr(aval, "dtype", None)


def _describe_params(op: Any) -> tuple[Any, ...]:
    if op.primitive.name in _CALLS:
        return (_describe(op.params[_CALLS[op.primitive.name]]),)
    return tuple((name, _describe(value)) for name, value in sorted(op.params.items()))


def _describe(value: Any) -> Any:
    """Something that compares equal when two parameters of an operation mean the same."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(_describe(item) for item in value)
    return digest(value) if isinstance(value, np.ndarray) else value


def _describe_jaxpr(value: Any) -> tuple[Any, ...]:
    jaxpr = getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def names(atoms: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(
            digest(np.asarray(atom.val, _describe_aval(atom.aval)[1]))
            if isinstance(atom, core.Literal)
            else (numbers.setdefault(atom, len(numbers)), _describe_aval(atom.aval))
            for atom in atoms
        )

    return (
        tuple(digest(const) for const in getattr(value, "consts", ())),
        names([*jaxpr.constvars, *jaxpr.invars]),
        tuple(
            (eqn.primitive.name, _describe_params(eqn), names(eqn.invars), names(eqn.outvars))
            for eqn in jaxpr.eqns
        ),
        names(jaxpr.outvars),
    )
