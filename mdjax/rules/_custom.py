"""A rule made from a user's half-width function, which is traced and checked before the run."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax import schedules
from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.moments import Moments, merge
from mdjax._base.trees import float_dtype, is_traced, lenient_promotion, repeat, take
from mdjax._compiler.builder import trace_either_way
from mdjax._compiler.numbers import Numbers
from mdjax._compiler.options import QUICK, compile_with
from mdjax._compiler.program import Program, fingerprint, needed_for
from mdjax._compiler.signatures import digest
from mdjax._compiler.tracing import contracts
from mdjax._model import require_function
from mdjax._status import Status, status_where
from mdjax.rules._batches import Batches
from mdjax.rules._protocol import (
    Batch,
    Decision,
    Final,
    Pool,
    Problem,
    Rule,
    Target,
    Traits,
    UserCode,
)

_FINALS = {"regenerate": Final.REWIND, "fresh": Final.FRESH, "none": Final.NONE}
_PAPERS = schedules.power(5)
_VARIANCES = ("conditional_variance", "theoretical_variance")
_DELTAS = (1e-6, 1e-3, 0.01, 0.05, 0.2)  # The deltas at which a rule is checked before the run.
_TRIALS = 8  # The number of made-up batches in that check. Their draws lie between 0 and 1.
_ROUNDING = 1e-4  # The relative growth of a width with delta that is put down to rounding.


def custom(
    half_width: Callable[[Any, Any, jax.Array], Any],
    *,
    init: PyTree = None,
    update: Callable[[Any, Any], Any] | None = None,
    schedule: Callable[[int], float] = _PAPERS,
    final: Literal["regenerate", "fresh", "none"] = "regenerate",
) -> Rule:
    """Stop at the first batch whose `half_width(memory, batch, delta)` is within the tolerance.

    Write `half_width` and `update` in JAX, for a single component of a draw. All that they see is
    therefore scalar, and `delta` is already divided among the components. The coverage is only as
    good as your half-width.

    `batch` has these float attributes: its number `t`, counted from 1; its size `n`; the total
    number of draws so far, `drawn`; its `mean`, `std`, `skewness`, `kurtosis`, lag-one
    `autocorrelation`, `low` and `high`; and its `conditional_variance` and `theoretical_variance`,
    if the model provides them.

    Args:
        half_width: returns the half-width of the confidence interval, or infinity to keep sampling.
            It must not grow with `delta`. A batch of one draw never stops the run.
        init: the memory before the first batch, which may be any pytree of numbers.
        update: a function `(memory, batch) -> memory`, which sees each batch before `half_width`
            does.
        schedule: a function from t to the total number of draws by the end of batch t.
        final: where the estimate comes from. "regenerate" draws the last batch again, from the
            state before it. "fresh" draws a new batch of that size, from the state after it. Both
            are unbiased. "none" takes the mean of all draws so far, which stopping biases.

    Examples:
        >>> def paper(memory, batch, delta):
        ...     z = -jax.scipy.special.ndtri(delta / 2)
        ...     return z * (batch.std + 1 / batch.t) / jnp.sqrt(batch.n)
        >>> model, rule = mdjax.models.arch1(), mdjax.rules.custom(paper)
        >>> print(mdjax.estimate(model, rule, jax.random.key(0), eps=0.01).tau)
        9
    """
    require_function(half_width, "half_width")
    if update is not None:
        require_function(update, "update")
    if not isinstance(final, str) or final not in _FINALS:
        raise ValueError(f'final must be "regenerate", "fresh" or "none"; got {final!r}.')
    options = [
        getattr(half_width, "__name__", "function"),
        *[f"schedule={getattr(schedule, '__name__', schedule)}"] * (schedule != _PAPERS),
        *[f"final={final!r}"] * (final != "regenerate"),
    ]
    functions = half_width, update, init
    return Custom(Batches.of(schedule), _FINALS[final], ", ".join(options), functions)


class CustomMemory(NamedTuple):
    own: list[Array]  # The leaves of the user's memory, with one row for each component.
    pooled: Moments | None  # The moments of all draws, kept only if there is no final batch.


@dataclasses.dataclass(frozen=True, repr=False)
class Custom(Rule):
    batches: Batches
    final: Final
    options: str = dataclasses.field(compare=False)
    given: Any  # The user's functions and initial memory, which `bind` replaces with a `Formula`.

    def __repr__(self) -> str:
        return f"custom({self.options})"

    def __hash__(self) -> int:
        return hash((self.batches, self.final))  # `given` may hold unhashable arrays.

    @property
    def traits(self) -> Traits:
        needs = self.given.variances if isinstance(self.given, Formula) else ()
        return Traits(self.batches, self.final, takes=("rtol", "std_tol"), needs=needs)

    def bind(self, problem: Problem) -> tuple[Rule, UserCode]:
        formula, code = trace_formula(*self.given)
        return dataclasses.replace(self, given=formula), code

    def start(self, cells: int, components: int) -> CustomMemory:
        pooled = Moments.empty(components) if self.final is Final.NONE else None
        return CustomMemory(repeat(self.given.init, components), pooled)

    def observe(self, memory: CustomMemory, batch: Batch, target: Target) -> CustomMemory:
        update = functools.partial(self.given.updated, target.numbers)
        own = jax.vmap(update)(memory.own, self._summary(batch))
        return CustomMemory(own, memory.pooled and merge(memory.pooled, batch.moments))

    def decide(self, memory: CustomMemory, batch: Batch, target: Target) -> Decision:
        of_cell = jax.vmap(functools.partial(self.given.width, target.numbers), (0, 0, None))
        deltas = jnp.concatenate([target.delta[:, 0], target.delta[:, 0] / 2])
        widths = jax.vmap(of_cell, (None, None, 0))(memory.own, self._summary(batch), deltas)
        width, surer = jnp.split(widths, 2)

        seen = memory.pooled or batch.moments
        tolerance, counts = target.tolerance(seen.mean, width, seen.std), batch.moments.n >= 2
        is_invalid = counts & (~(width >= 0) | has_grown(surer, width))
        decision = Decision(
            stop=(width <= tolerance) & (tolerance > 0) & counts,
            half_width=width,
            std=width * jnp.sqrt(seen.n) / target.z,
            failure=status_where(is_invalid, Status.INVALID_WIDTH),
        )
        if memory.pooled is None:
            return decision
        return decision._replace(std=seen.std, mean=seen.mean, pool=Pool(seen))

    def _summary(self, batch: Batch) -> Summary:
        moments, ones = batch.moments, np.ones(len(batch.moments.n), float_dtype())
        return Summary(
            t=batch.t * ones,
            drawn=self.batches.drawn(batch.t) * ones,
            conditional_variance=moments.row("conditional"),
            theoretical_variance=batch.theoretical_variance,
            **{name: getattr(moments, name) for name in Summary._fields if hasattr(Moments, name)},
        )


class Summary(NamedTuple):
    """What the user's functions see of one component of a batch. `custom` lists the fields."""

    t: Float[Array, "*each"]
    n: Float[Array, "*each"]
    drawn: Float[Array, "*each"]
    mean: Float[Array, "*each"]
    std: Float[Array, "*each"]
    skewness: Float[Array, "*each"]
    kurtosis: Float[Array, "*each"]
    autocorrelation: Float[Array, "*each"]
    low: Float[Array, "*each"]
    high: Float[Array, "*each"]
    conditional_variance: Float[Array, "*each"]
    theoretical_variance: Float[Array, "*each"]


@dataclasses.dataclass(frozen=True)
class Formula:
    """The user's two functions as traced programs, with the initial memory."""

    half_width: Program  # (*summary, delta, *memory) -> width
    update: Program  # (*summary, *memory) -> (*memory)
    init: list[np.ndarray] = dataclasses.field(compare=False)
    init_digests: tuple[bytes, ...]

    @functools.cached_property
    def variances(self) -> tuple[str, ...]:
        """The names of the model's variance functions that the user's functions read."""

        def reads(program: Program, name: str) -> bool:
            read = [x for op in needed_for(program.operations, program.outputs) for x in op.read]
            return program.inputs[Summary._fields.index(name)] in (*read, *program.outputs)

        return tuple(x for x in _VARIANCES if reads(self.half_width, x) or reads(self.update, x))

    def updated(self, numbers: PyTree, memory: list[Array], batch: Summary) -> list[Array]:
        with jax.disable_jit(False):  # Rules are traced under `lean_tracing`, which disables jit.
            return self.update(numbers[1], *batch, *memory)

    def width(self, numbers: PyTree, memory: list[Array], batch: Summary, delta: Array) -> Array:
        with jax.disable_jit(False):
            return self.half_width(numbers[0], *batch, delta, *memory)[0]


def has_grown(at_smaller_delta: Array, width: Array) -> Array:
    return width > at_smaller_delta * (1 + _ROUNDING)


def trace_formula(
    half_width: Callable[..., Any], update: Callable[..., Any] | None, init: PyTree
) -> tuple[Formula, UserCode]:
    if is_traced(init):
        raise TypeError("A rule's init must be plain numbers, not values traced by jit or vmap.")
    structure: Any
    given, structure = jax.tree.flatten(init)
    given, fields = [contracts.as_array(x, "init") for x in given], len(Summary._fields)
    number, numbers = jax.ShapeDtypeStruct((), float_dtype()), Numbers()

    def updated(*leaves: jax.Array) -> list[Array]:
        batch, memory = Summary(*leaves[:fields]), structure.unflatten(leaves[fields:])
        after = contracts.call(update, "update(memory, batch)", memory, batch) if update else memory
        return contracts.state_leaves(after, memory, "update must return the memory")

    def width(*leaves: jax.Array) -> list[Array]:
        batch, memory = Summary(*leaves[:fields]), structure.unflatten(leaves[fields + 1 :])
        name = "half_width(memory, batch, delta)"
        return [_scalar(contracts.call(half_width, name, memory, batch, leaves[fields]))]

    # As in lax.scan, a Python scalar takes the dtype that `update` gives it.
    types = jax.eval_shape(updated, *[number] * fields, *given)
    first = [np.array(x, like.dtype) for x, like in zip(given, types, strict=True)]
    updater, of_update = trace_either_way(updated, *[number] * fields, *first, numbers=numbers)
    contracts.require_dtypes(updater, first, "update")
    program, of_width = trace_either_way(width, *[number] * (fields + 1), *first, numbers=numbers)

    formula = Formula(program, updater, first, tuple(map(digest, first)))
    identity = fingerprint([(program, of_width), (updater, of_update), (None, first)])
    closed = of_width, of_update
    widths = [] if is_traced(closed) else [*map(str, _try_out(formula, closed).ravel())]
    return formula, UserCode(closed, identity, [*numbers.own, *first], widths)


def _scalar(value: Any) -> jax.Array:
    is_number = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not is_number or jnp.size(value) != 1 or jnp.result_type(value).kind not in "fiu":
        raise TypeError(
            "half_width(memory, batch, delta) must return one real number; got "
            f"{jax.typeof(value).str_short() if is_number else repr(value)}. It is called for each "
            "component of a draw, and mdjax compares it with the tolerance."
        )
    return jnp.reshape(jnp.asarray(value, float_dtype()), ())


def _try_out(formula: Formula, numbers: PyTree) -> np.ndarray:
    """Return the rule's half-widths for some made-up batches and deltas.

    It raises `ValueError` if all of them are negative or NaN, or if one grows with delta.
    """
    t = np.arange(1.0, _TRIALS + 1)
    n, std = 8 * t**4, 0.25 + 0.05 / t
    rows = t, n, n.cumsum(), 0.4 + 0.1 / t, std, 0.3, 2.5, 0.01, 0.01, 0.99, 0.07, 0.06
    batches = Summary(*np.array(np.broadcast_arrays(*rows), float_dtype()))

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), numbers)
    widths = _compiled_trial(formula, *map(tuple, shapes), batches.t.dtype)
    table = np.asarray(widths(numbers, batches))
    if not (table >= 0).any():
        raise ValueError(
            f"half_width(memory, batch, delta) gave {table[-1, 3]:g} for delta={_DELTAS[3]} and "
            f"{_text(take(batches, -1))}, and was negative or NaN for every other trial batch too. "
            "It must return 0 or more. The two-sided normal quantile is -ndtri(delta / 2)."
        )
    if len(growths := np.argwhere(has_grown(table[:, :-1], table[:, 1:]))):
        row, column = growths[-1]
        raise ValueError(
            "half_width(memory, batch, delta) grows with delta: it gave "
            f"{table[row, column]:.3g} at {_DELTAS[column]} and {table[row, column + 1]:.3g} at "
            f"{_DELTAS[column + 1]}. delta is the probability that the interval misses the mean, "
            "such as 0.05, so a larger delta must not give a wider interval."
        )
    return table


@functools.lru_cache(maxsize=32)
def _compiled_trial(
    formula: Formula, of_width: tuple[Any, ...], of_update: tuple[Any, ...], dtype: np.dtype
) -> jax.stages.Compiled:
    """Compile the trial ahead of time, so that it gives numbers even under the caller's trace."""

    @lenient_promotion()
    def widths(numbers: PyTree, batches: Summary) -> jax.Array:
        def step(memory: list[Array], batch: Summary) -> tuple[list[Array], jax.Array]:
            memory = formula.updated(numbers, memory, batch)
            at = functools.partial(formula.width, numbers, memory, batch)
            return memory, jax.vmap(at)(np.array(_DELTAS, dtype))

        return jax.lax.scan(step, formula.init, batches)[1]

    batches = Summary(*np.zeros((len(Summary._fields), _TRIALS), dtype))
    return compile_with(jax.jit(widths).lower(([*of_width], [*of_update]), batches), QUICK)


def _text(batch: Summary) -> str:
    return f"a batch of {batch.n:,.0f} with mean {batch.mean:.2g} and std {batch.std:.2g}"
