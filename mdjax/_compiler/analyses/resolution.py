"""Find where a step needs more precision than its random numbers have.

For example, a float32 uniform has 23 bits, so `u < 1e-9` holds with probability 1.2e-7. The
analysis follows the values nearest to 0 and to 1 through elementwise functions to a comparison. It
also reports random numbers that are drawn in a type narrower than float32.
"""

from __future__ import annotations

import functools
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mdjax._base.trees import is_traced
from mdjax._compiler.program import Aval, Operation, Program, Slot
from mdjax._compiler.signatures import on_host

_STEP = 2.0**-23  # The spacing of the values of a float32 uniform.
# The number of values that are followed at each end of [0, 1). An event that covers more values
# than this has an error of under 1% in its probability.
_ENDS = 128
# A fine grid of distances from an end, which stands in for a continuous uniform.
_FINE = np.geomspace(2.0**-60, _ENDS * _STEP, 4096)
_LARGEST_THRESHOLD = 256  # Constants with more elements than this are not followed.
_TOLERATED = 0.01


class Coarseness(NamedTuple):
    message: str
    bias: float  # The rough bias in standard deviations of a draw, or infinity if it is unknown.


class _Curve(NamedTuple):
    """An elementwise function of one uniform, evaluated near both ends of [0, 1).

    `values` has the results for the `_ENDS` outermost float32 values at each end, and then for the
    distances in `_FINE` from each end.
    """

    values: np.ndarray


def coarseness(step: Program, parameters: list[Any]) -> tuple[Coarseness, ...]:
    known = {
        slot: on_host(value)
        for slot, value in step.bind(parameters).items()
        if not is_traced(value) and np.size(value) <= _LARGEST_THRESHOLD
    }
    with np.errstate(all="ignore"):
        return tuple(dict.fromkeys(_search(step, known)))


def _search(program: Program, known: dict[Slot, Any]) -> Iterator[Coarseness]:
    values, producers = dict(known), {}
    for op in program.operations:
        producers.update(dict.fromkeys(op.outputs, op.name))
        operands = [values.get(slot) for slot in op.inputs]
        if op.name == "bitcast_convert_type" and producers.get(op.inputs[0]) == "or":
            # JAX makes a uniform float in [1, 2) by an `or` followed by a bitcast.
            dtype = program.avals[op.outputs[0]].dtype
            if dtype == np.float32:
                grid = np.arange(_ENDS) * _STEP
                values[op.outputs[0]] = _Curve(1 + np.r_[grid, 1 - _STEP - grid, _FINE, 1 - _FINE])
            elif jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
                yield _narrow(dtype)
        elif op.bodies:
            start = int(op.name == "switch")
            fixed = operands[start : op.params.get("constants", len(operands))]
            for body in op.bodies:
                given = zip(body.inputs, fixed, strict=False)
                yield from _search(body, body.literals | {s: x for s, x in given if x is not None})
        elif op.name in _COMPARISONS:
            yield from _misjudged(op, operands)
        elif (result := _evaluate(program, op, operands)) is not None:
            values[op.outputs[0]] = result


def _evaluate(program: Program, op: Operation, operands: list[Any]) -> Any:
    curves = sum(isinstance(x, _Curve) for x in operands)
    if op.name not in _FUNCTIONS or curves > 1 or any(x is None for x in operands):
        return None
    dtype = program.avals[op.outputs[0]].dtype
    if any(jnp.issubdtype(a.dtype, jnp.complexfloating) for a in program.types_read_by(op)):
        return None
    if not jnp.issubdtype(dtype, jnp.floating) and (curves or op.name == "convert_element_type"):
        return None
    if any(np.size(x) != 1 for x in operands if not isinstance(x, _Curve)):
        return _elements(op, operands[0], program.avals[op.inputs[0]])
    arrays = [x.values if isinstance(x, _Curve) else np.asarray(x, float).ravel() for x in operands]
    result = _FUNCTIONS[op.name](*arrays)
    return _Curve(result) if curves else result


def _elements(op: Operation, known: Any, aval: Aval) -> Any:
    """Return the elements of a known array that an operation passes on, in any shape.

    Return None if the operation does more than select or rearrange them.
    """
    if op.name != "slice":
        return known if _FUNCTIONS[op.name] is _same else None
    if np.size(known) != aval.size:
        return None
    strides = op.params["strides"] or [1] * len(aval.shape)
    parts = map(slice, op.params["start_indices"], op.params["limit_indices"], strides)
    return np.reshape(known, aval.shape)[tuple(parts)]


def _misjudged(op: Operation, operands: list[Any]) -> Iterator[Coarseness]:
    if any(x is None for x in operands) or sum(isinstance(x, _Curve) for x in operands) != 1:
        return
    sides = [
        x.values if isinstance(x, _Curve) else np.asarray(x, float).reshape(-1, 1) for x in operands
    ]
    on_grid, between = np.split(_COMPARISONS[op.name](*sides), [2 * _ENDS], axis=1)
    for grid, fine in zip(np.split(on_grid, 2, axis=1), np.split(between, 2, axis=1), strict=True):
        # The event is the outcome near this end that differs from the outcome further in.
        drawn = (grid != fine[:, -1:]).sum(1) * _STEP
        exact = np.where(fine != fine[:, -1:], _FINE, 0).max(1)
        for p, q in zip(exact, drawn, strict=True):
            if p > 2.0**-50 and abs(q - p) > _TOLERATED * p:
                yield Coarseness(
                    f"step tests for an event of probability {p:.2g} with a float32 random number. "
                    f"Such a number has 23 bits, so the event is drawn with probability {q:.2g}. "
                    'Use jax.random.bernoulli(key, p, mode="high"), jax_enable_x64, or '
                    "mdjax.models.importance_sampling.",
                    np.inf,
                )
                return


def _narrow(dtype: np.dtype) -> Coarseness:
    bits = jnp.finfo(dtype).nmant
    message = (
        f"step draws random numbers in {dtype}, which take only {2**bits:,} values and are biased "
        "by half the gap between two values. Draw them in float32, and convert them afterwards."
    )
    return Coarseness(message, 12**0.5 / 2 ** (bits + 1))


def _same(x: np.ndarray) -> np.ndarray:
    return x


@functools.lru_cache(maxsize=16)
def _erf_inv(values: bytes) -> np.ndarray:
    """Return the inverse error function of the float64 numbers in `values`.

    The result is cached because every normal random number asks for the same values. SciPy is not
    used, because importing it would delay the first call.
    """
    x, quantile = np.frombuffer(values), np.vectorize(statistics.NormalDist().inv_cdf)
    is_inside = np.abs(x) < 1
    size = -quantile((1 - np.where(is_inside, np.abs(x), 0)) / 2) / np.sqrt(2)
    return np.sign(x) * np.where(is_inside, size, np.where(np.abs(x) == 1, np.inf, np.nan))


_COMPARISONS: dict[str, Any] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_FUNCTIONS: dict[str, Any] = {
    "abs": np.abs,
    "add": np.add,
    "div": np.divide,
    "erf_inv": lambda x: _erf_inv(x.tobytes()),
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "max": np.maximum,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "sub": np.subtract,
} | dict.fromkeys(
    ["broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"], _same
)
