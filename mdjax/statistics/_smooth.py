"""A differentiable function of the means, by the delta method.

Each draw x also counts as g(m) + ∇g(m)·(x - m), with m the means so far, so a rule that bounds
the error of that mean bounds the error of g. No covariance matrix is needed.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, PyTree
from mdjax._base.diagnostics import Flag
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments
from mdjax._base.status import Status
from mdjax._base.trees import array_module, float_dtype
from mdjax._compiler import contracts
from mdjax._compiler.building import trace
from mdjax._compiler.numbers import Numbers
from mdjax._compiler.program import Program
from mdjax.rules._protocol import Batch, Decision, Target, View
from mdjax.statistics._around import Around, without_blind
from mdjax.statistics._derivatives import differentiate

_UNROLLED = 16  # components, up to which a sum of products fuses better than a matrix product
_PROBES = 12  # recent batches, whose means show how the pooled ones may err together
_FEWEST_PROBES = 3
_MOST_BEND = 0.25  # of the linear change, at the near probes
_NEAR, _FAR = 2.0, 4.0  # standard errors, by which the probes scatter
_ROUNDINGS = 16
_PATIENCE, _USUAL_CHAINS = 2.0**22, 64  # draws, and more in proportion for more chains


class Tangent(NamedTuple):
    centre: Float[Array, " components"]
    value: Float[Array, " values"]  # This and the gradient are 0 where either is not finite.
    gradient: Float[Array, "values components"]


@dataclasses.dataclass(frozen=True)
class Linearised(View):
    stored_name = "Linearised"

    def derive(self, lens: Tangent, draws: Array) -> Any:
        xp, offsets = array_module((lens, draws)), draws - lens.centre
        if len(draws) <= _UNROLLED:
            return lens.value + sum(lens.gradient[:, i] * x for i, x in enumerate(offsets))
        precise = {"precision": "highest"} if xp is jnp else {}
        return lens.value + xp.einsum("vc...,c...->v...", lens.gradient, offsets, **precise)


def trace_function(
    function: Callable[..., Any], draw: Layout
) -> tuple[Program, list[Any], Layout, list[Any]]:
    """A program from the means to what `differentiate` gives, and its parameters.

    Also the value's shape, and the numbers that the function itself holds.
    """
    layouts = []

    def flat(means: jax.Array) -> jax.Array:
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
        return vector

    means, numbers = jax.ShapeDtypeStruct((draw.size,), float_dtype()), Numbers()
    trace(lambda means: [flat(means)], means, numbers=numbers)
    program, parameters = trace(functools.partial(differentiate, flat), means)
    return program, parameters, layouts[-1], numbers.own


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
        value, gradient, rounding = self.function(target.numbers, means[:raw])
        blind = ~(jnp.isfinite(value) & jnp.isfinite(gradient).all(1))
        tangent = Tangent(
            means[:raw], jnp.where(blind, 0, value), jnp.where(blind[:, None], 0, gradient)
        )
        latest = jnp.append(moments.n[0], moments.mean[:raw])
        recent = jnp.concatenate([latest[None], memory.recent[:-1]])
        # A flat value has no error to plan for, so its means must be surely inside the flat part.
        flat = (tangent.gradient == 0).all(1)
        reaches = np.array([_NEAR, _FAR], recent.dtype) / jnp.sqrt(recent[:, 0].sum())
        bends, linear = self._probe(tangent, recent, reaches, rounding, target)
        near, far = ~(bends.mean(1) <= _MOST_BEND * linear)
        bent = blind | near | (flat & far) | (batch.t < jnp.where(flat, 2, 1) * _FEWEST_PROBES)
        return _Memory(self.inner.project(inner, tangent), tangent, blind, bent, recent)

    def decide(self, memory: _Memory, batch: Batch, target: Target) -> Decision:
        tangent, raw = memory.tangent, len(memory.tangent.centre)
        proved = jnp.broadcast_to(target.constant, batch.moments.n.shape)[:raw]
        # A component that has not varied may yet show a rare event, and end the flat part.
        is_seen = (proved | (batch.moments.std[:raw] > 0)).all()
        idle = (tangent.gradient == 0) & ~memory.blind[:, None]
        flat = idle.all(1) & is_seen
        constant = flat | ((idle | proved).all(1) & ~idle.all(1) & ~memory.blind)
        target = target._replace(constant=jnp.concatenate([proved, constant]))

        decision = self.inner.decide(memory.inner, batch, target)
        rounding = self.function(target.numbers, tangent.centre)[2]
        if decision.n_final is not None:
            decision = decision._replace(
                n_final=self._final_size(memory, decision, rounding, target)
            )
        bent, flat, rounding = (jnp.pad(x, (raw, 0)) for x in (memory.bent, flat, rounding))
        # Chains that have not mixed say nothing about the function.
        first = bent & ~jnp.any(decision.obstacle)
        patience = _PATIENCE * jnp.maximum(target.chains / _USUAL_CHAINS, 1)
        return decision._replace(
            stop=decision.stop & ~bent,
            mean=jnp.concatenate([tangent.centre, tangent.value]),
            flags=decision.flags | Flag.FLAT.bits(flat),
            obstacle=jnp.where(first, np.int32(Status.SINGULAR), decision.obstacle),
            patience=jnp.where(first.any(), patience, decision.patience),
            rounding=rounding,
        )

    def finish(self, memory: _Memory, final: Moments, counts: Array, target: Target) -> jax.Array:
        means = final.mean[: len(memory.tangent.centre)]
        return jnp.concatenate([means, *self.function.only(0)(target.numbers, means)])

    def _final_size(
        self, memory: _Memory, decision: Decision, rounding: jax.Array, target: Target
    ) -> jax.Array:
        """No less than the pilot's, if the means of fewer draws could leave the tangent's reach."""
        size, tangent, recent = decision.n_final, memory.tangent, memory.recent
        assert size is not None
        reaches = _FAR * jnp.maximum(target.z / 2, 1) / jnp.sqrt(size)
        bends, linear = self._probe(tangent, recent, reaches[:, 0], rounding, target)
        value = jnp.concatenate([tangent.centre, tangent.value])
        tolerance = target.tolerance(value, 0.0, decision.std)[:, len(tangent.centre) :]
        # For a parabola, the first test is the one that the pilot passed.
        safe = (bends.mean(1) <= _MOST_BEND * _FAR / _NEAR * linear) | (
            bends.max(1) <= tolerance / 2
        )
        return jnp.where(safe.all(1, keepdims=True), size, jnp.maximum(size, recent[:, 0].sum()))

    def _probe(
        self,
        tangent: Tangent,
        recent: jax.Array,
        reaches: jax.Array,
        rounding: jax.Array,
        target: Target,
    ) -> tuple[jax.Array, jax.Array]:
        """How far the function leaves its tangent, in (reaches, probes, values), beyond rounding.

        Also the tangent's own mean change. A reach is in standard deviations of one draw.
        """
        centre = tangent.centre
        steps = (recent[:, 1:] - centre) * jnp.sqrt(recent[:, :1])
        points = centre + reaches[:, None, None] * jnp.concatenate([steps, -steps])
        value_at = functools.partial(self.function.only(0), target.numbers)
        (values,) = jax.vmap(jax.vmap(value_at))(points)
        linear = ((points - centre)[..., None, :] * tangent.gradient).sum(-1)
        magnitude = jnp.abs(tangent.value) + jnp.abs(tangent.gradient * centre).sum(-1)
        slack = jnp.maximum(_ROUNDINGS * np.finfo(centre.dtype).eps * magnitude, rounding)
        return jnp.abs(values - tangent.value - linear) - slack, jnp.abs(linear).mean(1)
