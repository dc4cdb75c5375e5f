"""A differentiable function of the means, by the delta method.

Each draw x also counts as g(m) + ∇g(m)·(x - m), with m the means so far, so a rule that bounds
the error of that mean bounds the error of g. No covariance matrix is needed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, PyTree
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments, ratio
from mdjax._base.status import Status
from mdjax._base.trees import array_module, float_dtype
from mdjax._compiler import contracts
from mdjax._compiler.building import trace
from mdjax._compiler.program import Program
from mdjax.rules._protocol import Batch, Decision, Rule, Target, View
from mdjax.statistics._around import Around, without_blind

_UNROLLED = 16  # components, up to which a sum of products fuses better than a matrix product
_PROBES = 12  # recent batches, whose means show how the pooled ones may err together
_FEWEST_PROBES = 3
_MOST_BEND = 0.25  # of the linear change, over two standard errors
_ROUNDINGS = 16
_PATIENCE = 2.0**22


class Tangent(NamedTuple):
    centre: Float[Array, " components"]
    value: Float[Array, " values"]  # This and the gradient are 0 where either is not finite.
    gradient: Float[Array, "values components"]


@dataclasses.dataclass(frozen=True)
class Linearised(View):
    def derive(self, lens: Tangent, draws: Array) -> Any:
        xp, offsets = array_module((lens, draws)), draws - lens.centre
        if len(draws) <= _UNROLLED:
            return lens.value + sum(lens.gradient[:, i] * x for i, x in enumerate(offsets))
        precise = {"precision": "highest"} if xp is jnp else {}
        return lens.value + xp.einsum("vc...,c...->v...", lens.gradient, offsets, **precise)


def trace_function(function: Callable[..., Any], draw: Layout) -> tuple[Program, list[Any], Layout]:
    """A program from the means to the value and its Jacobian, its numbers, and that shape."""
    layouts = []

    def flat(means: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = contracts.call(function, "statistic(means)", draw.unflatten(means))
        leaves = jax.tree.leaves(value)
        kinds = [jnp.result_type(contracts.as_array(x, "The statistic")) for x in leaves]
        if not sum(map(jnp.size, leaves)) or not all(
            jnp.issubdtype(k, jnp.floating) for k in kinds
        ):
            raise TypeError(
                f"statistic must be differentiable and return real floats; got {value!r}. For a "
                "quantile, use mdjax.statistics.quantile(p)."
            )
        vector, layout = contracts.flatten_draw(value)
        layouts.append(layout)
        return vector, vector

    def with_jacobian(means: jax.Array) -> list[jax.Array]:
        try:
            jacobian, value = jax.jacrev(flat, has_aux=True)(means)
        except ValueError:  # A while_loop has no reverse derivative.
            jacobian, value = jax.jacfwd(flat, has_aux=True)(means)
        return [value, jacobian]

    program, numbers = trace(with_jacobian, jax.ShapeDtypeStruct((draw.size,), float_dtype()))
    return program, numbers, layouts[-1]


class _Memory(NamedTuple):
    inner: PyTree
    tangent: Tangent
    blind: Bool[Array, " values"]  # values with no finite tangent
    bent: Bool[
        Array, " values"
    ]  # values too far from their tangent over the means' own uncertainty
    recent: Float[Array, "batches 1+components"]  # a size, then the means


@dataclasses.dataclass(frozen=True, repr=False)
class Smooth(Around):
    function: Program
    view: Linearised = dataclasses.field()

    def start(self, cells: int, components: int) -> _Memory:
        def zeros(*shape: int) -> np.ndarray:
            return np.zeros(shape, float_dtype())

        values, raw = self.view.size, components - self.view.size
        tangent, unknown = (
            Tangent(zeros(raw), zeros(values), zeros(values, raw)),
            zeros(values) == 0,
        )
        inner = self.inner.start(cells, components)
        return _Memory(inner, tangent, unknown, unknown, zeros(_PROBES, 1 + raw))

    def lens(self, memory: _Memory) -> Tangent:
        return memory.tangent

    def observe(self, memory: _Memory, batch: Batch, target: Target) -> _Memory:
        inner = self.inner.observe(memory.inner, without_blind(batch, memory.blind), target)
        raw, moments = len(memory.tangent.centre), batch.moments
        means = self.inner.decide(inner, batch, target).mean
        assert means is not None
        value, gradient = self.function(target.numbers, means[:raw])
        blind = ~(jnp.isfinite(value) & jnp.isfinite(gradient).all(1))
        tangent = Tangent(
            means[:raw], jnp.where(blind, 0, value), jnp.where(blind[:, None], 0, gradient)
        )
        latest = jnp.append(moments.n[0], moments.mean[:raw])
        recent = jnp.concatenate([latest[None], memory.recent[:-1]])
        bent = blind | (batch.t < _FEWEST_PROBES) | self._bends(tangent, recent, target)
        return _Memory(self.inner.project(inner, tangent), tangent, blind, bent, recent)

    def decide(self, memory: _Memory, batch: Batch, target: Target) -> Decision:
        decision, tangent = self.inner.decide(memory.inner, batch, target), memory.tangent
        bent = jnp.pad(memory.bent, (len(tangent.centre), 0))
        # Chains that have not mixed say nothing about the function.
        first = bent & ~jnp.any(decision.obstacle)
        return decision._replace(
            stop=decision.stop & ~bent,
            mean=jnp.concatenate([tangent.centre, tangent.value]),
            obstacle=jnp.where(first, np.int32(Status.SINGULAR), decision.obstacle),
            patience=jnp.where(first.any(), _PATIENCE, decision.patience),
        )

    def finish(self, memory: _Memory, final: Moments, counts: Array, target: Target) -> jax.Array:
        means = final.mean[: len(memory.tangent.centre)]
        return jnp.concatenate([means, self.function(target.numbers, means)[0]])

    def _bends(self, tangent: Tangent, recent: jax.Array, target: Target) -> jax.Array:
        sizes, centre = recent[:, :1], tangent.centre
        steps = 2 * (recent[:, 1:] - centre) * jnp.sqrt(ratio(sizes, sizes.sum()))
        points = centre + jnp.concatenate([steps, -steps])
        values = jax.vmap(lambda point: self.function(target.numbers, point)[0])(points)
        linear = ((points - centre)[:, None] * tangent.gradient).sum(-1)
        magnitude = jnp.abs(tangent.value) + jnp.abs(tangent.gradient * centre).sum(-1)
        rounding = _ROUNDINGS * np.finfo(centre.dtype).eps * magnitude
        bend = jnp.abs(values - tangent.value - linear).mean(0)
        return ~(bend <= _MOST_BEND * jnp.abs(linear).mean(0) + rounding)


def around(rule: Rule, function: Program, value: Layout) -> Rule:
    if not rule.takes_statistic:
        raise ValueError(
            f"rules.{rule} takes no statistic. Use rules.planned(), or steady_state() for a Markov "
            "chain."
        )
    return Smooth(rule, function, Linearised(value.size))
