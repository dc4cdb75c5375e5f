"""Each chain's state between stretches: its start, its adaptation and its snapshots."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.count import Count
from mdjax._base.moments import two_sum
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import float_dtype, lenient_promotion, once_if, repeat, select
from mdjax._compiler.faults import blamed
from mdjax._compiler.program import Program
from mdjax._compiler.vectors import interpreter
from mdjax._loop import keys
from mdjax._loop.draws.sampler import Sampler
from mdjax._loop.stretch import Request, Verdict


class ChainState(NamedTuple):
    """Where each chain stands inside a batch. Arrays lead with an axis of chains."""

    state: list[Array]
    rounding: list[Array]  # what each summed leaf of the state has lost so far
    last_draw: Float[Array, "chains components"]


class Moved(NamedTuple):
    """What a stretch did to each chain."""

    carried: list[Array]  # the new values of these leaves
    terms: list[Array]  # what is to be added to the summed ones
    last_draw: Float[Array, "chains components"]


class Chains(NamedTuple):
    current: ChainState
    after: list[Array]  # the model's state after the latest batch and its adaptation
    before: list[Array]  # its state before that batch, if the rule rewinds; or a second start

    @staticmethod
    def initial(sampler: Sampler, init: list[Array], *, rewinds: bool) -> Chains:
        """Of one seed, before the model's `start`."""
        state = repeat(init, sampler.chains)
        rounding = [np.zeros(state[i].shape, state[i].dtype) for i in sampler.stages.summed]
        last_draw = np.zeros((sampler.chains, sampler.components), float_dtype())
        return Chains(ChainState(state, rounding, last_draw), state, state if rewinds else [])


class Carrier(NamedTuple):
    """All of a sampler that `carry` depends on, so that many models share its code."""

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
    """After the model's `start`, which runs twice if a final batch has chains of its own."""
    count = chains.current.last_draw.shape[1]
    offsets = keys.START_STREAM + Count.of(np.arange(count))
    offsets = jax.tree.map(
        lambda *parts: np.concatenate(parts), offsets, *[offsets + keys.FINAL_STREAM] * restarts
    )
    words, init = origin[:, None] + offsets, chains.after
    key = jax.random.wrap_key_data(jnp.stack([words.high, words.low], -1), impl=STANDARD)
    both = _over_chains(
        program, parameters, key, *(jnp.concatenate([x] * (1 + restarts), 1) for x in init)
    )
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
    """From where a stretch began to where the next begins."""
    current, after, before = chains
    state, rounding = list(current.state), []
    for i, leaf in zip(carrier.carried, moved.carried, strict=True):
        state[i] = leaf
    for i, term, lost in zip(carrier.summed, moved.terms, current.rounding, strict=True):
        state[i], lost = two_sum(state[i], term + lost)
        rounding.append(jnp.where(jnp.isfinite(lost), lost, 0))
    current = select(verdict.kept, ChainState(state, rounding, moved.last_draw), current)

    adapted = current.state
    if verdict.thresholds is not None:  # Such a model keeps it in its last leaf.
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

    opening = select(verdict.final, before, after) if before else after
    reset = ChainState(opening, [jnp.zeros_like(x) for x in rounding], current.last_draw)
    return Chains(select(verdict.opens, reset, current), after, before)


def _over_chains(
    program: Program,
    parameters: list[Array],
    *inputs: Array,
    only: Bool[Array, "seeds chains"] | None = None,
) -> list[Array]:
    """Run a program on every chain of every seed. It may be meant for `only` some."""
    seeds, chains = inputs[0].shape[:2]
    rows = [x.reshape(seeds * chains, *x.shape[2:]) for x in inputs]
    results = interpreter.over_rows(
        program, parameters, rows, only if only is None else only.ravel()
    )
    return [x.reshape(seeds, chains, *x.shape[1:]) for x in results]
