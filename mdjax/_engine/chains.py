"""Each chain's state between stretches: its start, its adaptation and its snapshots."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool
from mdjax._base.count import Count
from mdjax._base.moments import two_sum
from mdjax._base.threefry import STANDARD
from mdjax._base.trees import float_dtype, lenient_promotion, once_if, repeat, select
from mdjax._compiler import vectorising
from mdjax._compiler.faults import blamed
from mdjax._compiler.program import Program
from mdjax._compiler.tracing import Parameters
from mdjax._engine import keys
from mdjax._engine.sampler import ChainState, Moved, Request, Sampler


class Chains(NamedTuple):
    """Arrays lead with (seeds, chains)."""

    current: ChainState
    after: list[Array]  # the model's state after the latest batch and its adaptation
    before: list[Array]  # its state before that batch, if the rule rewinds; or a second start

    @staticmethod
    def initial(sampler: Sampler, init: list[Array], *, rewinds: bool) -> Chains:
        """Of one seed, before the model's `start`."""
        rounding = [np.zeros(init[i].shape, init[i].dtype) for i in sampler.stages.summed]
        current = ChainState(init, rounding, np.zeros(sampler.components, float_dtype()))
        return repeat(Chains(current, init, init if rewinds else []), sampler.chains)


class Verdict(NamedTuple):
    """What the ledger made of each seed's stretch, and what it wants next."""

    kept: Bool[Array, " seeds"]  # If not, the stretch is to be drawn again.
    completed: Bool[Array, " seeds"]  # It ended a batch of the main path.
    opens: Bool[Array, " seeds"]  # The next one begins a batch,
    final: Bool[Array, " seeds"]  # which is a final batch.


@blamed()
@lenient_promotion()
def start(sampler: Sampler, parameters: Parameters, origin: Count, chains: Chains) -> Chains:
    """After the model's `start`."""
    program = sampler.code.start
    assert program is not None

    def started(origin: Count) -> list[Array]:
        words = origin[:, None] + keys.START_STREAM + Count.of(np.arange(sampler.chains))
        key = jax.random.wrap_key_data(jnp.stack([words.high, words.low], -1), impl=STANDARD)
        return over_chains(program, parameters.start, key, *chains.after)

    state = started(origin)
    before = started(origin + keys.FINAL_STREAM) if sampler.restarts else chains.before and state
    return Chains(chains.current._replace(state=state), state, before)


@blamed()
@lenient_promotion()
def carry(
    sampler: Sampler,
    parameters: Parameters,
    chains: Chains,
    request: Request,
    moved: Moved,
    verdict: Verdict,
) -> Chains:
    """From where a stretch began to where the next begins."""
    current, after, before = chains
    state, rounding = list(current.state), []
    for i, leaf in zip(sampler.stages.carried, moved.carried, strict=True):
        state[i] = leaf
    for i, term, lost in zip(sampler.stages.summed, moved.terms, current.rounding, strict=True):
        state[i], lost = two_sum(state[i], term + lost)
        rounding.append(jnp.where(jnp.isfinite(lost), lost, 0))
    current = select(verdict.kept, ChainState(state, rounding, moved.last_draw), current)

    adapted = current.state
    if (adapt := sampler.code.adapt) is not None and adapted:
        turns = request.turns(np.arange(sampler.chains, dtype=np.int32), sampler.chains)
        drew = (turns < request.size[:, None]) | (turns >= request.idle_chains[:, None])
        due = verdict.completed[:, None] & drew

        def adapt_those_due(state: list[Array]) -> list[Array]:
            return select(due, over_chains(adapt, parameters.adapt, *state, only=due), state)

        adapted = once_if(due.any(), adapt_those_due, adapted)
    if before and not sampler.restarts:
        before = select(verdict.completed, after, before)
    after = select(verdict.completed, adapted, after)

    opening = select(verdict.final, before, after) if before else after
    reset = ChainState(opening, [jnp.zeros_like(x) for x in rounding], current.last_draw)
    return Chains(select(verdict.opens, reset, current), after, before)


def over_chains(
    program: Program, parameters: list[Array], *inputs: Any, only: Any = None
) -> list[Array]:
    """Run a program on every chain of every seed. It may be meant for `only` some."""
    seeds, chains = inputs[0].shape[:2]
    rows = [x.reshape(seeds * chains, *x.shape[2:]) for x in inputs]
    results = vectorising.over_rows(
        program, parameters, rows, only if only is None else only.ravel()
    )
    return [x.reshape(seeds, chains, *x.shape[1:]) for x in results]
