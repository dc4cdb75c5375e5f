"""Make a `Program`, either by tracing a function or by rewriting another program.

A slot is the number that names one value of a program. A constant is either a literal, which is
compiled into the code, or a parameter, which is passed in at run time. A function that is left
"whole" becomes a single operation, which the compiler's passes do not look inside.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.sharding import NamedSharding

from mdjax._base.arrays import Array, Number, PyTree
from mdjax._base.threefry import HASH, hash_words
from mdjax._base.trees import is_key, select
from mdjax._compiler import limits
from mdjax._compiler.faults import CompilerFault, blamed
from mdjax._compiler.numbers import Numbers, is_a_librarys, is_a_users
from mdjax._compiler.program import (
    Aval,
    Operation,
    Program,
    Slot,
    avals_of,
    needed_for,
    run_scan,
    run_switch,
    run_while,
)
from mdjax._compiler.signatures import CALLS, describe_jaxpr, hashed, without_debug_checks

# XLA has fast forms of these powers, if it can see the exponent.
SIMPLE_EXPONENTS = (-2, -1, -0.5, 0.5, 1, 2, 3)
_PLACEMENTS = ("mesh_cast", "reshard", "sharding_constraint")
_CONTROL_FLOW = ("cond", "scan", "while")
_TRACES = itertools.count(1)

Slots = tuple[Slot, ...]


def trace(
    function: Callable[..., Sequence[Array]], *inputs: Number | Aval, numbers: Numbers | None = None
) -> tuple[Program, list[Array]]:
    """Trace a function from arrays to a list of arrays. Return its program and parameters."""
    closed, builder = _users_jaxpr(function, inputs), Builder(numbers=numbers)
    equations = _checked_equations(closed)
    with blamed():
        if limits.has_own_settings(equations):
            return _whole(closed, inputs, "as_written")
        if _has_refs(closed):  # Reads and writes of a jax.Ref must stay in order.
            return _whole(closed, inputs, "call")
        return builder.read(closed, outermost=True), list(builder.parameters.values())


def trace_whole(
    function: Callable[..., Sequence[Array]], *inputs: Number | Aval
) -> tuple[Program, list[Array]]:
    """Trace a function into a single operation that runs exactly what JAX traced.

    The arrays that the function closes over become parameters. Unlike in `trace`, its scalar
    literals do not.
    """
    return _whole(_users_jaxpr(function, inputs), inputs, "as_written")


def trace_either_way(
    function: Callable[..., Sequence[Array]], *inputs: Number | Aval, numbers: Numbers | None = None
) -> tuple[Program, list[Array]]:
    """Trace a function with `trace`, or with `trace_whole` if the compiler fails on it.

    Use this for a function that no pass rewrites, which loses nothing by being left whole.
    """
    try:
        return trace(function, *inputs, numbers=numbers)
    except CompilerFault:
        return trace_whole(function, *inputs)


def without_old_traces(*, shared: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which JAX cannot reuse the traces that it cached outside it.

    The context sets XLA metadata, which changes no result but is part of JAX's cache key. All
    contexts with `shared=True` set the same value, so they reuse one another's traces.
    """
    return set_xla_metadata(mdjax_trace=0 if shared else next(_TRACES))


def _users_jaxpr(function: Callable[..., Any], inputs: Sequence[PyTree]) -> core.ClosedJaxpr:
    """Trace a user's function with the current values of the variables that it reads.

    Matrix products have the highest precision, unless the user has chosen another.
    """
    # By default a GPU rounds both factors of a matrix product to 11 bits. The error is the same in
    # every draw, so it would not average out.
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        usual = _jaxpr_of(function, inputs)
        inner = (x for y in limits.equations(usual.jaxpr) for x in core.jaxprs_in_params(y.params))
        if not any(map(is_a_users, inner)):
            return usual
        # JAX keeps its trace of a loop's body or a jit, even after a global that it reads changes.
        with without_old_traces():
            fresh = _jaxpr_of(function, inputs)
    # Prefer the trace without metadata if the two agree. It compiles to the same code in every
    # process, which JAX's compilation cache needs.
    return usual if hashed(describe_jaxpr(usual)) == hashed(describe_jaxpr(fresh)) else fresh


def _checked_equations(closed: core.ClosedJaxpr) -> list[core.JaxprEqn]:
    if any(_is_ref(var) for var in closed.jaxpr.constvars):
        raise TypeError(
            "This function uses a jax.Ref made outside it. mdjax makes many draws at once and "
            "repeats some of them, so draws cannot share a Ref. Close over the Ref's value, "
            "ref[...], or keep the value in the state."
        )
    equations = list(limits.equations(closed.jaxpr))
    if any(eqn.primitive.name == "rng_uniform" for eqn in equations):
        raise TypeError(
            "This function calls lax.rng_uniform, which takes no key. Different draws could then "
            "get the same random number, and no draw could be reproduced. "
            "Use jax.random.uniform with the key."
        )
    return equations


def rewrite(program: Program, rule: Callable[[Builder, Operation], Slots | None]) -> Program:
    """Return a copy of `program` in which `rule` may replace each operation.

    `rule` returns the slots that replace the operation's results, or None to keep the operation.
    """
    builder = Builder(program)
    renamed: dict[Slot, Slot] = {}
    for op in program.operations:
        op = op._replace(inputs=tuple(renamed.get(slot, slot) for slot in op.inputs))
        if (results := rule(builder, op)) is None:
            builder.append(op)
        else:
            renamed.update(zip(op.outputs, results, strict=True))
    return builder.finish(program.inputs, [renamed.get(slot, slot) for slot in program.outputs])


def within_bodies(program: Program, change: Callable[[Program], Program]) -> Program:
    """Apply `change` to the bodies of the program's own loops and branches."""
    operations = tuple(
        op._replace(params=op.params | {"bodies": tuple(map(change, op.bodies))})
        if op.bodies
        else op
        for op in program.operations
    )
    return dataclasses.replace(program, operations=operations)


class Builder:
    def __init__(self, original: Program | None = None, numbers: Numbers | None = None) -> None:
        """Start a program with the slots of `original`, but with none of its operations."""
        self._numbers = numbers or Numbers()
        self.operations: list[Operation] = []
        self.producers: dict[Slot, Operation] = {}
        self.avals: list[Aval] = list(original.avals) if original else []
        self.literals: dict[Slot, Array] = dict(original.literals) if original else {}
        self.parameters: dict[Slot, Array] = dict.fromkeys(original.parameters) if original else {}

    def slot(self, aval: Aval) -> Slot:
        self.avals.append(aval)
        return len(self.avals) - 1

    def append(self, op: Operation) -> None:
        self.operations.append(op)
        self.producers.update(dict.fromkeys(op.outputs, op))

    def add(self, op: Operation, inputs: Sequence[Slot], avals: Sequence[Aval]) -> Slots:
        """Append a copy of `op` that reads `inputs`. Return its new output slots, of `avals`."""
        outputs = tuple(map(self.slot, avals))
        self.append(op._replace(inputs=tuple(inputs), outputs=outputs))
        return outputs

    def emit(self, function: Callable[..., Sequence[Array]], *inputs: Slot) -> Slots:
        """Append the operations of a function that closes over no arrays."""
        types = [jax.ShapeDtypeStruct(self.avals[i].shape, self.avals[i].dtype) for i in inputs]
        return self._inline(_jaxpr_of(function, types), inputs)

    def finish(self, inputs: Sequence[Slot], outputs: Sequence[Slot]) -> Program:
        return Program(
            operations=needed_for(self.operations, outputs),
            avals=tuple(self.avals),
            literals=self.literals,
            parameters=tuple(self.parameters),
            inputs=tuple(inputs),
            outputs=tuple(outputs),
        )

    def read(self, closed: core.ClosedJaxpr, *, outermost: bool = False) -> Program:
        inputs = tuple(self.slot(var.aval) for var in closed.jaxpr.invars)
        return self.finish(inputs, self._inline(closed, inputs, outermost=outermost))

    def _constant(self, aval: Aval, value: Any, *, variable: bool) -> Slot:
        if is_key(value):  # The sampling loop takes only plain arrays, so pass the key's data.
            words, impl = jax.random.key_data(value), jax.random.key_impl(value)
            slot = self._constant(jax.typeof(words), words, variable=True)
            return self.emit(lambda words: [jax.random.wrap_key_data(words, impl=impl)], slot)[0]
        slot = self.slot(aval)
        if not isinstance(value, jax.Array | jax.core.Tracer):
            value = np.asarray(value, aval.dtype)
        (self.parameters if variable else self.literals)[slot] = value
        return slot

    def _inline(
        self, closed: core.ClosedJaxpr, inputs: Sequence[Slot], *, outermost: bool = False
    ) -> Slots:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[var] = self._constant(var.aval, value, variable=True)
            self._numbers.own.append(value)

        def read(atom: Any, *, is_exponent: bool = False) -> Slot:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            aval: Any = atom.aval
            self._numbers.own.append(atom.val)
            if self._numbers.lifts(atom.val) or aval.ndim:
                return self._constant(aval, atom.val, variable=True)
            # Numbers inside a nested jit are already fixed by that jit.
            variable = outermost and jnp.issubdtype(aval.dtype, jnp.floating)
            variable = variable and not (is_exponent and atom.val in SIMPLE_EXPONENTS)
            return self._constant(aval, atom.val, variable=variable)

        for eqn in without_debug_checks(jaxpr):
            operands = tuple(
                read(atom, is_exponent=eqn.primitive.name == "pow" and position == 1)
                for position, atom in enumerate(eqn.invars)
            )
            slots.update(zip(eqn.outvars, self._equation(eqn, operands), strict=True))
        return tuple(read(atom) for atom in jaxpr.outvars)

    def _equation(self, eqn: core.JaxprEqn, operands: Slots) -> Slots:
        # Shardings are dropped. mdjax gives each device whole draws, so a draw is made on one
        # device whatever the caller's mesh is.
        name, params = eqn.primitive.name, eqn.params
        if name in _PLACEMENTS:
            return operands
        params = {k: None if isinstance(v, NamedSharding) else v for k, v in params.items()}
        op = Operation(name, eqn.primitive, params, operands, (), bool(eqn.effects))
        if not limits.is_understood(name, params):
            # Rename the operation so that no pass recognises it. Control flow keeps its name, since
            # the passes recognise loops and branches by their `bodies`.
            op = op if name in _CONTROL_FLOW else op._replace(name=f"{name}*")
        elif name == "jit" and params["name"] == HASH and _is_elementwise(params["jaxpr"]):
            op = Operation("hash", hash_words, {}, operands, ())
        elif CALLS.get(name) in params and _can_inline(name, params):
            own = len(self._numbers.own)
            results = self._inline(params[CALLS[name]], operands)
            if name == "jit" and is_a_librarys(params["jaxpr"]):
                del self._numbers.own[own:]
            return results
        elif name in _CONTROL_FLOW and not eqn.effects:
            op = {"scan": self._scan, "while": self._while, "cond": self._switch}[name](op, eqn)
        return self.add(op, op.inputs, avals_of(eqn.outvars))

    def _bodies(self, jaxprs: Sequence[core.ClosedJaxpr]) -> tuple[tuple[Program, ...], Slots]:
        """Convert the jaxprs of a loop or a branch into nested programs.

        Return those programs, and the slots in this builder of the arrays that they close over.
        Every nested program takes all of those arrays as its first inputs.
        """
        builders = [Builder(numbers=self._numbers) for _ in jaxprs]
        bodies = [builder.read(jaxpr) for builder, jaxpr in zip(builders, jaxprs, strict=True)]
        lifted = {
            (i, slot): self._constant(builder.avals[slot], value, variable=True)
            for i, builder in enumerate(builders)
            for slot, value in builder.parameters.items()
        }
        for i, (builder, body) in enumerate(zip(builders, bodies, strict=True)):
            extra = [s if j == i else builder.slot(self.avals[h]) for (j, s), h in lifted.items()]
            builder.parameters = {}
            bodies[i] = builder.finish((*extra, *body.inputs), body.outputs)
        return tuple(bodies), tuple(lifted.values())

    def _scan(self, op: Operation, eqn: core.JaxprEqn) -> Operation:
        # Sequences and carries are told apart by their ranks inside and outside the body, because
        # the parameters in which JAX describes them differ between its releases.
        inner = op.params["jaxpr"].jaxpr
        taken = zip(avals_of(eqn.invars), avals_of(inner.invars), strict=True)
        given = zip(avals_of(eqn.outvars), avals_of(inner.outvars), strict=True)
        sequences = sum(a.ndim > b.ndim for a, b in taken)
        carries = sum(a.ndim == b.ndim for a, b in given)
        bodies, lifted = self._bodies([op.params["jaxpr"]])
        inputs = (*lifted, *op.inputs)
        params = {name: op.params[name] for name in ("length", "reverse", "unroll")}
        params |= {"constants": len(inputs) - carries - sequences, "carries": carries}
        return Operation("scan", run_scan, params | {"bodies": bodies}, inputs, ())

    def _while(self, op: Operation, eqn: core.JaxprEqn) -> Operation:
        """Convert a while loop so that its test and its body both take all the constants.

        JAX gives each of the two only its own constants.
        """
        of_test, of_body = op.params["cond_nconsts"], op.params["body_nconsts"]
        jaxprs = [op.params["cond_jaxpr"], op.params["body_jaxpr"]]
        if jaxprs[0].out_avals[0].ndim:
            bodies, lifted = self._bodies(_turn_together(eqn))
        else:
            (test, body), lifted = self._bodies(jaxprs)
            avals = avals_of(eqn.invars)
            test = _with_unused(test, len(lifted) + of_test, avals[of_test : of_test + of_body])
            bodies = (test, _with_unused(body, len(lifted), avals[:of_test]))
        params = {"bodies": bodies, "constants": len(lifted) + of_test + of_body}
        return Operation("while", run_while, params, (*lifted, *op.inputs), ())

    def _switch(self, op: Operation, eqn: core.JaxprEqn) -> Operation:
        if op.params.get("branches_platforms") is not None:
            # JAX picks this branch by platform when it lowers the code, and the other platforms'
            # branches may fail to lower.
            return op
        bodies, lifted = self._bodies(op.params["branches"])
        inputs = (op.inputs[0], *lifted, *op.inputs[1:])
        return Operation("switch", run_switch, {"bodies": bodies}, inputs, ())


def _can_inline(name: str, params: dict[str, Any]) -> bool:
    """Return whether a call's body can replace the call.

    A body that uses a `jax.Ref` cannot. Nor can the recomputation in a checkpointed gradient, which
    XLA would merge with the original computation.
    """
    return not (params.get("differentiated") or _has_refs(params[CALLS[name]]))


def _is_ref(var: Any) -> bool:
    return isinstance(var.aval, jax.ref.AbstractRef)


def _has_refs(closed: core.ClosedJaxpr | core.Jaxpr) -> bool:
    return any(_is_ref(var) for eqn in getattr(closed, "jaxpr", closed).eqns for var in eqn.outvars)


def _whole(
    closed: core.ClosedJaxpr, inputs: Sequence[Number | Aval], name: str
) -> tuple[Program, list[Array]]:
    impls = [jax.random.key_impl(x) if is_key(x) else None for x in closed.consts]
    numbers = [jax.random.key_data(x) if is_key(x) else x for x in closed.consts]

    def call(numbers: list[Array], *arrays: Array) -> Any:
        consts = [
            x if impl is None else jax.random.wrap_key_data(x, impl=impl)
            for x, impl in zip(numbers, impls, strict=True)
        ]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *arrays)

    builder, jaxpr = Builder(), _jaxpr_of(call, [numbers, *inputs])
    slots = tuple(map(builder.slot, jaxpr.in_avals))
    builder.parameters = dict.fromkeys(slots[: len(numbers)])
    op = Operation(name, _run_jaxpr, {"jaxpr": jaxpr}, (), (), bool(jaxpr.effects))
    outputs = builder.add(op, slots, jaxpr.out_avals)
    return builder.finish(slots[len(numbers) :], outputs), numbers


def _run_jaxpr(*operands: Array, jaxpr: Any) -> Any:
    return core.jaxpr_as_fun(jaxpr)(*operands)


def _with_unused(program: Program, position: int, avals: list[Aval]) -> Program:
    extra = tuple(range(len(program.avals), len(program.avals) + len(avals)))
    inputs = program.inputs[:position] + extra + program.inputs[position:]
    return dataclasses.replace(program, avals=(*program.avals, *avals), inputs=inputs)


def _turn_together(eqn: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    """Return a scalar test and a body for a while loop whose test the user has vmapped.

    The loop runs while any element's test holds. Elements that have finished keep their values.
    """
    of_test = eqn.params["cond_nconsts"]
    constants = of_test + eqn.params["body_nconsts"]

    def going(*operands: Array) -> Any:
        test = core.jaxpr_as_fun(eqn.params["cond_jaxpr"])
        return test(*operands[:of_test], *operands[constants:])[0]

    def body(*operands: Array) -> list[Array]:
        after = core.jaxpr_as_fun(eqn.params["body_jaxpr"])(*operands[of_test:])
        return select(going(*operands), list(after), list(operands[constants:]))

    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals_of(eqn.invars)]
    return [_jaxpr_of(lambda *operands: [going(*operands).any()], types), _jaxpr_of(body, types)]


def _is_elementwise(closed: core.ClosedJaxpr) -> bool:
    """Return whether a call of the Threefry hash works element by element.

    It does unless the user's `vmap` has added an axis to only some of its operands.
    """
    moves = any(
        eqn.primitive.name in ("transpose", "broadcast_in_dim") for eqn in closed.jaxpr.eqns
    )
    return not moves and len({var.aval.shape for var in closed.jaxpr.invars}) == 1


def _jaxpr_of(function: Callable[..., Any], inputs: Sequence[PyTree]) -> core.ClosedJaxpr:
    # Wrap the function in a new lambda, or JAX would reuse a trace with stale closed-over values.
    return jax.make_jaxpr(lambda *arrays: function(*arrays))(*inputs)
