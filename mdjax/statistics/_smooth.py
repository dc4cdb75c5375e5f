"""A differentiable function of the means, by the delta method.

For a function g, each draw x gets the extra components g(m) + ∇g(m)·(x - m), where m is the means
so far. This is the *tangent* of g. A rule that bounds the error in the mean of those components
bounds the error in g, and no covariance matrix is needed.

That holds only if g is nearly linear within the uncertainty of the means. To check this, g is
evaluated at *probes*, which are points scattered round m as the means of recent batches are. Its
*bend* is its distance from the tangent there.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.layout import Layout
from mdjax._base.trees import array_module, float_dtype, select
from mdjax._compiler.builder import trace_either_way
from mdjax._compiler.numbers import Numbers
from mdjax._compiler.program import Program
from mdjax._compiler.tracing import contracts
from mdjax._diagnostics.flags import Flag
from mdjax._status import Status, status_where
from mdjax.rules._protocol import Answer, Batch, Decision, Extra, Obstacle, Target
from mdjax.statistics._derivatives import differentiate
from mdjax.statistics._part import Look, Part

# Up to this many components, XLA fuses a sum of products better than a matrix product.
_UNROLLED = 16
_PROBES = 12  # The number of recent batches whose means give the directions of the probes.
_FEWEST_PROBES = 3
# The largest bend allowed at the near probes, as a share of the tangent's change.
_MOST_BEND = 0.25
_NEAR, _FAR = 2.0, 4.0  # The distances of the near and the far probes, in standard errors.
_ROUNDINGS = 16  # A bend within this many machine epsilons is put down to rounding.
_PATIENCE = 2.0**22  # The run gives up if the function is still too bent after this many draws.


class Tangent(NamedTuple):
    centre: Float[Array, " raw"]
    # The value and its gradient are both 0 where either is not finite.
    value: Float[Array, " values"]
    gradient: Float[Array, "values raw"]


@dataclasses.dataclass(frozen=True)
class Linearised(Extra):
    means: int = 0  # The number of leading components whose means the function takes.

    def any_coefficients(self) -> Tangent:
        shapes = self.means, self.size, (self.size, self.means)
        return Tangent(*(np.zeros(shape, float_dtype()) for shape in shapes))

    def derive(self, tangent: Tangent, draws: Array) -> Array:
        draws = draws[: self.means]
        xp, offsets = array_module((tangent, draws)), draws - tangent.centre
        if len(draws) <= _UNROLLED:
            return tangent.value + sum(tangent.gradient[:, i] * x for i, x in enumerate(offsets))
        precise = {"precision": "highest"} if xp is jnp else {}
        return tangent.value + xp.einsum("vc...,c...->v...", tangent.gradient, offsets, **precise)


def trace_function(
    function: Callable[..., Any], draw: Layout
) -> tuple[Program, list[Any], Layout, list[Any]]:
    """Trace a statistic as a program from the means to the outputs of `differentiate`.

    Return the program, its parameters, the shape of the statistic's value, and the numbers that the
    user's function itself contains.
    """
    layouts = []

    def flat(means: jax.Array) -> jax.Array:
        value = contracts.call(function, "statistic(means)", draw.unflatten(means))
        leaves = jax.tree.leaves(value)
        kinds = [jnp.result_type(contracts.as_array(x, "The statistic")) for x in leaves]
        are_floats = all(jnp.issubdtype(kind, jnp.floating) for kind in kinds)
        if not (are_floats and sum(jnp.size(x) for x in leaves) > 0):
            raise TypeError(
                f"statistic must be differentiable and return real floats; got {value!r}. For a "
                "quantile, use mdjax.statistics.quantile(p)."
            )
        vector, layout = contracts.flatten_draw(value)
        layouts.append(layout)
        return vector

    means, numbers = jax.ShapeDtypeStruct((draw.size,), float_dtype()), Numbers()
    trace_either_way(lambda means: [flat(means)], means, numbers=numbers)
    program, parameters = trace_either_way(functools.partial(differentiate, flat), means)
    return program, parameters, layouts[-1], numbers.own


class SmoothMemory(NamedTuple):
    tangent: Tangent
    unready: Bool[Array, " values"]  # Whether the value or its gradient is not finite.
    # Whether the function departs too far from its tangent within the uncertainty of the means.
    bent: Bool[Array, " values"]
    recent: Float[Array, "probes columns"]  # For each recent batch, its size and then its means.


@dataclasses.dataclass(frozen=True)
class Smooth(Part):
    extra: Linearised
    function: Program

    def start(self) -> SmoothMemory:
        tangent, unknown = self.extra.any_coefficients(), np.ones(self.extra.size, bool)
        recent = np.zeros((_PROBES, 1 + self.extra.means), float_dtype())
        return SmoothMemory(tangent, unknown, unknown, recent)

    def coefficients(self, memory: SmoothMemory) -> Tangent:
        return memory.tangent

    def unready(self, memory: SmoothMemory) -> Bool[Array, " values"]:
        return memory.unready

    def observe(
        self, memory: SmoothMemory, batch: Batch, look: Look, target: Target
    ) -> SmoothMemory:
        raw, moments, means = self.extra.means, batch.moments, look().mean
        assert means is not None
        value, gradient, rounding = _evaluate(self.function, target, means[:raw])
        unready = ~(jnp.isfinite(value) & jnp.isfinite(gradient).all(1))
        tangent = Tangent(
            means[:raw], jnp.where(unready, 0, value), jnp.where(unready[:, None], 0, gradient)
        )
        latest = jnp.append(moments.n[0], moments.mean[:raw])
        recent = jnp.concatenate([latest[None], memory.recent[:-1]])
        # A value with a zero gradient gets no error bar, so the means must lie well inside the flat
        # region. It has to pass the far probes too.
        flat = (tangent.gradient == 0).all(1)
        reaches = np.array([_NEAR, _FAR], recent.dtype) / jnp.sqrt(recent[:, 0].sum())
        bends, linear = self._probe(tangent, recent, reaches, rounding, target)
        near, far = ~(bends.mean(1) <= _MOST_BEND * linear)
        bent = unready | near | (flat & far) | (batch.t < jnp.where(flat, 2, 1) * _FEWEST_PROBES)
        return SmoothMemory(tangent, unready, bent, recent)

    def retarget(self, memory: SmoothMemory, batch: Batch, target: Target) -> Target:
        idle = (memory.tangent.gradient == 0) & ~memory.unready[:, None]
        reads_constants = (idle | target.constant[: self.extra.means]).all(1)
        proved = reads_constants & ~idle.all(1) & ~memory.unready
        constant = self._is_flat(memory, batch, target) | proved
        return target._replace(constant=self.placed(constant, target.constant))

    def decide(
        self, memory: SmoothMemory, decision: Decision, batch: Batch, target: Target
    ) -> Decision:
        rounding = _evaluate(self.function.only(2), target, memory.tangent.centre)[0]
        if plan := decision.plan:
            n_final = self._final_size(memory, plan.n_final, decision.std, rounding, target)
            plan = plan._replace(n_final=n_final)
        bent = self.placed(jnp.where(decision.is_exact, memory.unready, memory.bent))
        flat = self.placed(self._is_flat(memory, batch, target))
        patience = jnp.where(bent.any(), _PATIENCE, np.inf)
        obstacle = Obstacle(status_where(bent, Status.SINGULAR), patience, np.int32(0))
        # Unmixed chains are reported first, since their means say nothing about the function.
        if earlier := decision.obstacle:
            obstacle = select(earlier.status.any() | ~bent.any(), earlier, obstacle)
        return decision._replace(
            stop=decision.stop & ~bent,
            mean=self.placed(memory.tangent.value, decision.mean),
            flags=decision.flags | Flag.FLAT.bits(flat),
            plan=plan,
            obstacle=obstacle,
            rounding=decision.rounding + self.placed(rounding),
        )

    def conclude(
        self, memory: SmoothMemory, answer: Answer, final: Batch, target: Target
    ) -> Answer:
        (value,) = _evaluate(self.function.only(0), target, answer.mean[: self.extra.means])
        return answer._replace(mean=self.placed(value, answer.mean))

    def _is_flat(self, memory: SmoothMemory, batch: Batch, target: Target) -> jax.Array:
        # A component that has not varied may yet show a rare event, and end the flat part.
        is_seen = (target.constant | (batch.moments.std > 0))[: self.extra.means].all()
        return (memory.tangent.gradient == 0).all(1) & ~memory.unready & is_seen

    def _final_size(
        self,
        memory: SmoothMemory,
        size: jax.Array,
        std: jax.Array,
        rounding: jax.Array,
        target: Target,
    ) -> jax.Array:
        """Return the size of the final batch, raised to the pilot's if it would be unsafe.

        The means of a smaller batch scatter more widely, and could land where the function is far
        from its tangent.
        """
        tangent, recent = memory.tangent, memory.recent
        reaches = _FAR * jnp.maximum(target.z / 2, 1) / jnp.sqrt(size)
        bends, linear = self._probe(tangent, recent, reaches[:, 0], rounding, target)
        tolerance = self.own(target.tolerance(self.placed(tangent.value), 0.0, std))
        # A parabola's bend grows in proportion to the distance, relative to its linear change. So
        # this limit is the pilot's, scaled from the near probes to the far ones.
        is_straight = bends.mean(1) <= _MOST_BEND * _FAR / _NEAR * linear
        safe = is_straight | (bends.max(1) <= tolerance / 2)
        return jnp.where(safe.all(1, keepdims=True), size, jnp.maximum(size, recent[:, 0].sum()))

    def _probe(
        self,
        tangent: Tangent,
        recent: jax.Array,
        reaches: jax.Array,
        rounding: jax.Array,
        target: Target,
    ) -> tuple[jax.Array, jax.Array]:
        """Return the bend at each probe, beyond rounding, and the tangent's mean absolute change.

        `reaches` are the distances of the probes, in standard deviations of one draw. The bends
        have the shape (reaches, probes, values).
        """
        centre = tangent.centre
        steps = (recent[:, 1:] - centre) * jnp.sqrt(recent[:, :1])
        points = centre + reaches[:, None, None] * jnp.concatenate([steps, -steps])
        value_at = functools.partial(_evaluate, self.function.only(0), target)
        (values,) = jax.vmap(jax.vmap(value_at))(points)
        linear = ((points - centre)[..., None, :] * tangent.gradient).sum(-1)
        magnitude = jnp.abs(tangent.value) + jnp.abs(tangent.gradient * centre).sum(-1)
        slack = jnp.maximum(_ROUNDINGS * np.finfo(centre.dtype).eps * magnitude, rounding)
        return jnp.abs(values - tangent.value - linear) - slack, jnp.abs(linear).mean(1)


def _evaluate(function: Program, target: Target, means: jax.Array) -> list[Array]:
    with jax.disable_jit(False):  # Rules are traced under `lean_tracing`, which disables jit.
        return function(target.numbers, means)
