"""A model's chains: the code that they run, and how their state starts, advances and is rewound."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool
from mdjax._base.count import Count
from mdjax._base.moments import two_sum
from mdjax._base.trees import float_dtype, lenient_promotion, once_if, repeat, select
from mdjax._compiler.faults import blamed
from mdjax._compiler.program import Program
from mdjax._compiler.stages import Stages, stages_of
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing.models import ModelCode
from mdjax._compiler.vectors import interpreter
from mdjax._loop import keys
from mdjax._loop.blocks import block_shape
from mdjax._loop.loop import Moved, Pace, Request, Verdict
from mdjax._loop.state import Chains, ChainState
from mdjax.rules._protocol import Extra


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A model's code, with the settings that decide what is recorded about its draws.

    Equal samplers share compiled programs.
    """

    code: ModelCode
    chains: int
    conditional: bool  # whether to add up the model's conditional variance
    by_chain: bool = False  # whether the rule compares whole chains
    extra: Extra = dataclasses.field(default_factory=Extra)
    restarts: bool = False  # whether a final batch has chains of its own
    may_be_a_chain: bool = False  # whether the code suggests that the model may be a Markov chain
    fixed: frozenset[int] = frozenset()  # indices of the state's leaves that never change
    slots: int = 0  # the number of draws of each chain that `keep_draws` has room to store

    @functools.cached_property
    def stages(self) -> Stages:
        code = self.code
        return stages_of(
            code.step,
            conditional=self.conditional,
            partitionable=code.partitionable,
            rewrite=code.rewrite,
        )

    @property
    def in_sequence(self) -> bool:
        """Whether it matters which draw of a chain follows which."""
        return self.chains > 1 or not self.stages.independent

    @property
    def watched(self) -> bool:
        """Whether to test for dependence that the draws could have and the rule assumes away."""
        return self.in_sequence and (not self.by_chain or (self.restarts and self.may_be_a_chain))

    @property
    def components(self) -> int:
        return self.code.draw.size + self.code.hidden + self.extra.size

    @property
    def blocks(self) -> tuple[int, int, int]:
        return block_shape(self.chains, self.code.draw.size)

    def blank_chains(self, init: list[Array], *, rewinds: bool) -> Chains:
        """Return the chains of one seed, before the model's `start` has run."""
        state = repeat(init, self.chains)
        rounding = [np.zeros(state[i].shape, state[i].dtype) for i in self.stages.summed]
        last_draw = np.zeros((self.chains, self.components), float_dtype())
        return Chains(ChainState(state, rounding, last_draw), state, state if rewinds else [])

    def pace(self, tiling: Tiling, workers: int = 1) -> Pace:
        rows = min(tiling.smaller, default=tiling.chunk)
        chunk = rows * (self.chains if self.chains > 1 else workers)
        chunks = tiling.stretch * tiling.chunk // rows
        pace = Pace.of(chunk, chunks, tiling.cheap if workers > 1 else 0)
        if not tiling.is_costly:
            return pace
        whole = np.array([tiling.chunk, *tiling.smaller, 1][:2], np.int32) * (chunk // rows)
        return pace._replace(whole=whole, is_costly=np.True_)


class Carrier(NamedTuple):
    """The parts of a `Sampler` that `carry` needs, so that models can share its compiled code."""

    adapt: Program | None
    carried: tuple[int, ...]
    summed: tuple[int, ...]
    restarts: bool

    @staticmethod
    def of(sampler: Sampler) -> Carrier:
        stages = sampler.stages
        return Carrier(sampler.code.adapt, stages.carried, stages.summed, sampler.restarts)


@blamed()
@lenient_promotion()
def start(
    program: Program, restarts: bool, parameters: list[Array], origin: Count, chains: Chains
) -> Chains:
    """Return the chains after running the model's `start` on each of them.

    If the final batch has chains of its own, `start` runs a second time, with other keys.
    """
    count = chains.current.last_draw.shape[1]
    offsets = keys.START_STREAM + Count.of(np.arange(count))
    streams = offsets, *[offsets + keys.FINAL_STREAM] * restarts
    offsets = jax.tree.map(lambda *parts: np.concatenate(parts), *streams)
    key, init = keys.as_keys(origin[:, None] + offsets), chains.after
    copies = [jnp.concatenate([x] * len(streams), 1) for x in init]
    both = _over_chains(program, parameters, key, *copies)
    state, second = [x[:, :count] for x in both], [x[:, -count:] for x in both]
    return Chains(chains.current._replace(state=state), state, chains.before and second)


@blamed()
@lenient_promotion()
def carry(
    carrier: Carrier,
    parameters: list[Array],
    chains: Chains,
    request: Request,
    moved: Moved,
    verdict: Verdict,
) -> Chains:
    """Return the chains as the next stretch should find them.

    An accepted stretch advances their state. The model's `adapt` runs when a batch of the main path
    ends. When a batch begins, the chains take the state from which that batch should start.
    """
    current, after, before = chains
    state, rounding = list(current.state), []
    for i, leaf in zip(carrier.carried, moved.carried, strict=True):
        state[i] = leaf
    for i, term, lost in zip(carrier.summed, moved.terms, current.rounding, strict=True):
        state[i], lost = two_sum(state[i], term + lost)
        rounding.append(jnp.where(jnp.isfinite(lost), lost, 0))
    current = select(verdict.accepted, ChainState(state, rounding, moved.last_draw), current)

    adapted = current.state
    # A model with weighted draws keeps the tail thresholds in the last leaf of its state.
    if verdict.thresholds is not None:
        adapted = [*adapted[:-1], jnp.broadcast_to(verdict.thresholds[:, None], adapted[-1].shape)]
    if (adapt := carrier.adapt) is not None and adapted:
        count = current.last_draw.shape[1]
        waits = request.waits(np.arange(count, dtype=np.int32), count)
        drew = (waits < request.size[:, None]) | (waits >= request.idle_chains[:, None])
        due = verdict.completed[:, None] & drew

        def adapt_those_due(state: list[Array]) -> list[Array]:
            return select(due, _over_chains(adapt, parameters, *state, only=due), state)

        adapted = once_if(due.any(), adapt_those_due, adapted)
    if before and not carrier.restarts:
        before = select(verdict.completed, after, before)
    after = select(verdict.completed, adapted, after)

    next_start = select(verdict.final, before, after) if before else after
    reset = ChainState(next_start, [jnp.zeros_like(x) for x in rounding], current.last_draw)
    return Chains(select(verdict.opens, reset, current), after, before)


def _over_chains(
    program: Program,
    parameters: list[Array],
    *inputs: Array,
    only: Bool[Array, "seeds chains"] | None = None,
) -> list[Array]:
    """Run a program on every chain of every seed. `only` marks those whose results are wanted."""
    seeds, chains = inputs[0].shape[:2]
    rows = [x.reshape(seeds * chains, *x.shape[2:]) for x in inputs]
    meant = None if only is None else only.ravel()
    results = interpreter.over_rows(program, parameters, rows, meant)
    return [x.reshape(seeds, chains, *x.shape[1:]) for x in results]
