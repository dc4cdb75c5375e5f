"""Advance the chains with NumPyro's NUTS, on all cores or on one accelerator.

The step size and the metric are arguments of the compiled code, so the warm-up and the sampling
share one compilation. Each step's key depends only on its chain and its step number.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree, UInt32
from mdjax._base.trees import FROM_0, float_dtype, for_each_row, lenient_promotion, take
from mdjax._compiler.analyses.costs import FACTORISATIONS
from mdjax._compiler.program import calls_back, walk
from mdjax._run.machine import Effort, Executable, Machine, Placement, Threads, compiled, types_of
from mdjax.mcmc._density import Code, Density

_MOST_STEPS = 512  # The most steps that a chain takes in one call of the compiled code.
_MOST_NUMBERS = 2**22  # The most numbers that one such call records, over all chains.


class Metric(NamedTuple):
    """The inverse mass matrix A Aᵀ, for A = diag(scale) (I + U diag(stretches - 1) Uᵀ)."""

    scale: Float[Array, "*chains parameters"]
    directions: Float[Array, "*chains rank parameters"]  # The orthonormal columns of U.
    stretches: Float[Array, "*chains rank"]

    def stretched(self, vector: jax.Array) -> jax.Array:
        """Multiply the vector by I + U diag(stretches - 1) Uᵀ."""
        along = jnp.matmul(self.directions, vector, precision="highest") * (self.stretches - 1)
        return vector + jnp.matmul(along, self.directions, precision="highest")


class StepSize(NamedTuple):
    """The state of NumPyro's dual averaging, with the fields in NumPyro's order.

    `current`, `average` and `centre` are logarithms of step sizes.
    """

    current: Float[Array, "*chains"]
    average: Float[Array, "*chains"]
    # The running average of the target acceptance rate less the actual rate.
    shortfall: Float[Array, "*chains"]
    steps: Float[Array, "*chains"]
    centre: Float[Array, "*chains"]

    @staticmethod
    def starting_at(log_size: np.ndarray) -> StepSize:
        zeros = np.zeros_like(log_size)
        return StepSize(log_size, log_size, zeros, zeros, log_size)


class Point(NamedTuple):
    position: Float[Array, "*chains parameters"]
    potential: Float[Array, "*chains"]
    gradient: Float[Array, "*chains parameters"]


class Chains(NamedTuple):
    point: Point
    step_size: StepSize
    metric: Metric


class Steps(NamedTuple):
    """The record of consecutive NUTS steps.

    A run keeps `position` and `gradient` only during the warm-up, and `draw` only after it. The
    unused fields have a last axis of length 0.
    """

    draw: Float[Array, "*steps components"]
    position: Float[Array, "*steps parameters"]
    gradient: Float[Array, "*steps parameters"]
    potential: Float[Array, "*steps"]
    energy: Float[Array, "*steps"]
    acceptance: Float[Array, "*steps"]
    leapfrogs: Int[Array, "*steps"]
    divergent: Bool[Array, "*steps"]


class Order(NamedTuple):
    """The instructions for one call of the compiled code."""

    first: UInt32[Array, ""]  # The number of the first step, counted from the start of the run.
    count: Int[Array, ""]  # How many steps each chain takes.
    depth: Int[Array, ""]  # The greatest depth of a NUTS tree.
    adapts: Bool[Array, ""]  # Whether the step size is tuned during these steps.
    target_accept: Float[Array, ""]

    @staticmethod
    def of(first: int, count: int, depth: int, adapts: bool, target_accept: float) -> Order:
        counts = np.uint32(first), np.int32(count), np.int32(depth)
        return Order(*counts, np.bool_(adapts), np.asarray(target_accept, float_dtype()))


class Sampler:
    """The compiled NUTS steps, and the threads that run them.

    On a CPU each chain is a separate task, so no chain waits for another's longer trajectory. On an
    accelerator all chains advance in lockstep.
    """

    def __init__(
        self, density: Density, key: jax.Array, like: Chains, deepest: int, machine: Machine
    ) -> None:
        chains = len(like.point.position)
        self._placement = Placement(machine.chosen_devices(all_hosts=False)[:1])
        self._in_lockstep = self._placement.devices[0].platform != "cpu"
        self._groups = (
            [np.s_[:]] if self._in_lockstep else [np.s_[i : i + 1] for i in range(chains)]
        )
        # NumPy derives the chains' keys from the user's, because `jax.random.split` would have to
        # be compiled.
        self.seeds = np.random.SeedSequence(np.asarray(jax.random.key_data(key)).tolist())
        self._keys = self.seeds.generate_state(2 * chains).reshape(chains, 2)
        width = density.layout.size + 2 * len(density.origin)
        self.most_steps = int(np.clip(_MOST_NUMBERS // (chains * width), 1, _MOST_STEPS))

        def program(function: Any, static: PyTree, shared: PyTree, rows: PyTree) -> Executable:
            types = types_of(((density.data, shared, take(rows, self._groups[0])), ()))
            static = function, (density.code, *static)
            return compiled(_for_chains, static, types, self._placement, Effort.BRISK)

        order, sizes = Order.of(0, 0, 0, False, 0), (deepest, self.most_steps)
        self._programs = {
            "evaluate": program(_evaluate, (), (), (like.point.position,)),
            "advance": program(_advance, sizes, (order,), (self._keys, like)),
        }
        machine.on_compile(self._programs)
        self._data = self._placement.share(density.data)

        operations = [op for program in density.code for op in program.operations]
        # LAPACK needs a core of its own, and Python runs one callback at a time.
        factorises = any(name in FACTORISATIONS for name, _ in walk(operations))
        threads = machine.threads_for(self._placement.devices) - factorises
        self.threads = Threads(1 if calls_back(operations) else max(threads, 1))

    def evaluate(self, positions: np.ndarray) -> Point:
        return self._map("evaluate", (), (positions,))

    def advance(self, chains: Chains, order: Order) -> tuple[Chains, Steps, int]:
        """Take the steps. Return the new chains, the record, and the count of gradients."""
        chains, steps = self._map("advance", (order,), (self._keys, chains))
        steps = take(steps, np.s_[:, : order.count])
        if self._in_lockstep:
            return chains, steps, len(self._keys) * int(steps.leapfrogs.max(0).sum())
        return chains, steps, int(steps.leapfrogs.sum())

    def _map(self, name: str, shared: PyTree, rows: PyTree) -> Any:
        arguments = [(self._data, shared, take(rows, group)) for group in self._groups]
        pending = [self.threads.submit(_run, self._programs[name], x) for x in arguments]
        results = [each.result() for each in pending]
        return jax.tree.map(lambda *x: np.concatenate(x), *results)


def _run(program: Executable, arguments: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, program.result()(arguments, ()))


def _for_chains(
    function: Any, static: PyTree, data: PyTree, shared: PyTree, rows: PyTree
) -> PyTree:
    return for_each_row(functools.partial(function, *static, data, *shared), *rows)


def _evaluate(code: Code, data: PyTree, position: jax.Array) -> Point:
    return Point(position, *code.potential(data[0], position))


@lenient_promotion()
def _advance(
    code: Code,
    deepest: int,
    rows: int,
    data: PyTree,
    order: Order,
    key_words: UInt32[Array, "2"],
    chain: Chains,
) -> tuple[Chains, Steps]:
    from numpyro.infer import hmc_util

    metric, key = chain.metric, jax.random.wrap_key_data(key_words, impl="threefry2x32")
    _, adapt = hmc_util.dual_averaging()
    unit_mass = jnp.ones_like(metric.scale)

    def leapfrog(size: jax.Array, _: Any, state: Any) -> tuple[Array, ...]:
        # The momentum is in whitened coordinates, so NumPyro sees a unit mass matrix.
        position, momentum, _, gradient = state
        momentum -= size / 2 * metric.stretched(metric.scale * gradient)
        moved = _evaluate(code, data, position + size * metric.scale * metric.stretched(momentum))
        momentum -= size / 2 * metric.stretched(metric.scale * moved.gradient)
        return moved.position, momentum, moved.potential, moved.gradient

    def step(number: jax.Array, point: Point, size: StepSize) -> tuple[Point, StepSize, Steps]:
        for_momentum, for_tree = jax.random.split(jax.random.fold_in(key, number))
        momentum = jax.random.normal(for_momentum, unit_mass.shape, unit_mass.dtype)
        tree = hmc_util.build_tree(
            leapfrog,
            hmc_util.euclidean_kinetic_energy,
            (point.position, momentum, point.potential, point.gradient),
            unit_mass,
            jnp.exp(size.current),
            for_tree,
            max_tree_depth=(order.depth, deepest),
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        adapted = StepSize(*adapt(order.target_accept - acceptance, size))
        size = jax.tree.map(functools.partial(jnp.where, order.adapts), adapted, size)
        point = Point(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
        record = Steps(
            draw=code.report(data[1], point.position)[0],
            position=point.position,
            gradient=point.gradient,
            potential=point.potential,
            energy=tree.z_proposal_energy,
            acceptance=acceptance,
            leapfrogs=tree.num_proposals.astype(np.int32),
            divergent=tree.diverging,
        )
        return point, size, record

    def recorded(row: jax.Array, carry: Any) -> tuple[Point, StepSize, Steps]:
        point, size, new = step(order.first + row.astype(np.uint32), *carry[:2])
        write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0, **FROM_0)
        return point, size, jax.tree.map(write, carry[2], new)

    components = code.report.avals[code.report.outputs[0]].shape[0]
    empty = no_steps((rows,), components, len(unit_mass), unit_mass.dtype, jnp)
    start = chain.point, chain.step_size, empty
    point, size, steps = lax.fori_loop(np.int32(0), order.count, recorded, start)
    return Chains(point, size, metric), steps


def no_steps(
    shape: tuple[int, ...], components: int, parameters: int, dtype: Any, xp: Any = np
) -> Steps:
    """Return a record of this shape that is filled with zeros."""
    vectors = [xp.zeros((*shape, width), dtype) for width in (components, parameters, parameters)]
    numbers = [xp.zeros(shape, kind) for kind in (dtype, dtype, dtype, np.int32, bool)]
    return Steps(*vectors, *numbers)
