"""Represent a user's function as a list of operations, with its numbers taken out.

Each value of a program is named by an integer, its slot. For example, `lambda x: a * x` is one
operation that reads the slots of `a` and `x` and writes a third slot. Here `a` is a parameter,
whose value is passed in at run time. Two closures that differ only in such numbers give equal
programs, so they share one compilation. A literal is a number that stays in the program.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax import lax
from jax.extend import core

from mdjax._base.arrays import Array
from mdjax._compiler.signatures import describe_aval, describe_params, digest, digests, hashed

Slot = int
Aval: TypeAlias = jax.core.ShapedArray | jax.ShapeDtypeStruct  # a shape and a dtype

ELEMENTWISE = frozenset(
    """
    abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp
    convert_element_type copy cos div eq erf erf_inv erfc exp exp2 expm1 floor ge gt hash
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tan tanh xor
    """.split()
)


class Operation(NamedTuple):
    name: str
    primitive: Any  # A JAX primitive, or a function (*operands, **params) -> results.
    params: dict[str, Any]  # Loops and branches keep their nested programs under "bodies".
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    has_effects: bool = False

    @property
    def bodies(self) -> tuple[Program, ...]:
        return self.params.get("bodies", ())

    @property
    def read(self) -> list[Slot]:
        """The input slots, without those that a function which runs as written never uses."""
        if self.name != "as_written":
            return [*self.inputs]
        jaxpr = self.params["jaxpr"].jaxpr
        used = {id(x) for x in (*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars))}
        return [slot for slot, x in zip(self.inputs, jaxpr.invars, strict=True) if id(x) in used]

    def __call__(self, *operands: Array) -> list[Array]:
        if not isinstance(self.primitive, core.Primitive):
            return list(self.primitive(*operands, **self.params))
        result = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return list(result) if self.primitive.multiple_results else [result]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A list of operations on slots, each of which is written once.

    A nested program, which is the body of a loop or a branch, has no parameters.
    """

    operations: tuple[Operation, ...]
    avals: tuple[Aval, ...]
    literals: dict[Slot, Array]
    parameters: tuple[Slot, ...]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]

    def bind(self, parameters: Sequence[Array]) -> dict[Slot, Array]:
        """Return the values of the literals and the parameters, by slot."""
        return self.literals | dict(zip(self.parameters, parameters, strict=True))

    def only(self, *positions: int) -> Program:
        """Return a program that computes only the outputs at these positions."""
        outputs = tuple(self.outputs[i] for i in positions)
        operations = needed_for(self.operations, outputs)
        return dataclasses.replace(self, operations=operations, outputs=outputs)

    def types_read_by(self, op: Operation) -> list[Aval]:
        return [self.avals[slot] for slot in op.inputs]

    def __call__(self, parameters: Sequence[Array], *inputs: Array) -> list[Array]:
        known = self.bind(parameters) | dict(zip(self.inputs, inputs, strict=True))
        values = execute(self.operations, known)
        return [values[slot] for slot in self.outputs]

    @functools.cached_property
    def signature(self) -> tuple[Any, ...]:
        return (
            tuple(
                (op.name, describe_params(op.primitive, op.params), op.inputs, op.outputs)
                for op in self.operations
            ),
            tuple(describe_aval(aval) for aval in self.avals),
            tuple((slot, digest(value)) for slot, value in self.literals.items()),
            (self.parameters, self.inputs, self.outputs),
        )

    def __hash__(self) -> int:
        return hash((len(self.avals), self.outputs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature


Traced = Sequence[tuple[Program | None, list[Any]]]  # programs, each with its parameters


def fingerprint(traced: Traced) -> str:
    """Return a hash of the programs and of the current values of their parameters."""
    return hashed([(x and x.signature, digests(numbers)) for x, numbers in traced])


def avals_of(variables: Iterable[Any]) -> list[Aval]:
    """Return the abstract values (shapes and dtypes) of a jaxpr's variables."""
    return [variable.aval for variable in variables]


def execute(operations: Iterable[Operation], known: dict[Slot, Array]) -> dict[Slot, Array]:
    values = dict(known)
    for op in operations:
        values.update(zip(op.outputs, op(*(values[slot] for slot in op.inputs)), strict=True))
    return values


def needed_for(operations: Sequence[Operation], outputs: Iterable[Slot]) -> tuple[Operation, ...]:
    """Return the operations that the outputs depend on, and those with side effects."""
    wanted, needed = set(outputs), []
    for op in reversed(operations):
        if op.has_effects or wanted.intersection(op.outputs):
            wanted.update(op.inputs)
            needed.append(op)
    return tuple(reversed(needed))


def downstream(
    operations: Sequence[Operation], sources: Iterable[Slot]
) -> tuple[tuple[Operation, ...], tuple[Operation, ...], set[Slot]]:
    """Split the operations by whether they depend on the slots `sources`.

    Return the operations that depend on them or have side effects, then the other operations, and
    then the set of the sources and all the slots that the first group writes.
    """
    reached, inside, outside = set(sources), [], []
    for op in operations:
        if op.has_effects or reached.intersection(op.inputs):
            reached.update(op.outputs)
            inside.append(op)
        else:
            outside.append(op)
    return tuple(inside), tuple(outside), reached


def walk(operations: Iterable[Operation | core.JaxprEqn]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and parameters of each operation, including those nested at any depth."""
    for op in operations:
        yield op.name if isinstance(op, Operation) else op.primitive.name, op.params
        for body in op.params.get("bodies", ()):
            yield from walk(body.operations)
        for jaxpr in core.jaxprs_in_params(op.params):
            yield from walk(jaxpr.eqns)


def calls_back(operations: Iterable[Operation]) -> bool:
    """Return whether any of the operations runs Python code on the host."""
    return any(name.endswith("callback") for name, _ in walk(operations))


def run_scan(
    *operands: Array, bodies: tuple[Program], constants: int, carries: int, **options: Any
) -> list[Array]:
    """Run a scan. Its operands and its body's inputs are constants, carries, then sequences."""

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = bodies[0]((), *operands[:constants], *carry, *row)
        return results[:carries], results[carries:]

    edge = constants + carries
    carry, rows = lax.scan(step, list(operands[constants:edge]), list(operands[edge:]), **options)
    return [*carry, *rows]


def run_while(*operands: Array, bodies: tuple[Program, Program], constants: int) -> list[Array]:
    """Run a while loop whose test and body both take the constants, then the carries."""
    test, body = (functools.partial(program, (), *operands[:constants]) for program in bodies)
    return lax.while_loop(lambda c: test(*c)[0], lambda c: body(*c), list(operands[constants:]))


def run_switch(index: Any, *operands: Array, bodies: tuple[Program, ...]) -> list[Array]:
    return lax.switch(index, [functools.partial(body, ()) for body in bodies], *operands)
