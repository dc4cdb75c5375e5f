"""The loop over batches: plan, draw a stretch, record it.

Each lane keeps its own place, so one seed may be in its final batch while the next is still on
its main path, and the loop can pause and resume between any two stretches.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.count import Count
from mdjax._base.trees import float_dtype, lenient_promotion, select
from mdjax._compiler.hoisting import Stages, split
from mdjax._compiler.tiling import Tiling
from mdjax._compiler.tracing import ModelCode, Parameters
from mdjax._engine import keys
from mdjax._engine.ledger import Cells, Goal, Ledger, plan, record
from mdjax._engine.sampler import Cursor, Request, draw_stretch
from mdjax._engine.tally import Frame
from mdjax.rules._protocol import Final, Rule

_SHORTEST_STRETCH = 4  # chunks: about what one look at the rule costs


class Path(NamedTuple):
    """All that a seed needs to go on, apart from its cells."""

    ledger: Ledger
    cursor: Cursor
    frame: Frame
    after: list[Any]  # the model's state after the latest batch and its adaptation
    before: list[Any]  # its state before that batch, if the rule rewinds


class Lanes(NamedTuple):
    """One row a seed."""

    origin: Count
    path: Path
    cells: Cells


@dataclasses.dataclass(frozen=True)
class Driver:
    """A model's code under a rule. Equal drivers share their compiled programs."""

    code: ModelCode
    rule: Rule
    history: int  # batches to keep a record of

    @functools.cached_property
    def stages(self) -> Stages:
        wanted = self.history > 0 or self.rule.needs == "conditional_variance"
        return split(self.code.step, conditional=self.code.has_conditional and wanted)

    def start(self, init: list[Any], cells: int) -> Path:
        components = self.code.draw.size
        rounding = [np.zeros(init[i].shape, init[i].dtype) for i in self.stages.summed]
        return Path(
            ledger=Ledger.start(self.rule, cells, components, self.history),
            cursor=Cursor(init, rounding, np.zeros(components, float_dtype())),
            frame=Frame.initial(components),
            after=init,
            before=init if self.rule.final is Final.REWIND else [],
        )

    @lenient_promotion()
    def advance(
        self, tiling: Tiling, parameters: Parameters, goal: Goal, lanes: Lanes, fuel: Any = None
    ) -> Lanes:
        """Run until every cell has ended, or about `fuel` chunks have been drawn."""

        def unfinished(carry: tuple[Lanes, Any]) -> jax.Array:
            lanes, spent = carry
            return lanes.cells.open.any() & (True if fuel is None else spent < fuel)

        def turn(carry: tuple[Lanes, Any]) -> tuple[Lanes, Any]:
            lanes, chunks = self._turn(tiling, parameters, goal, carry[0])
            return lanes, carry[1] + chunks + 1

        return lax.while_loop(unfinished, turn, (lanes, np.int32(0)))[0]

    def _turn(
        self, tiling: Tiling, parameters: Parameters, goal: Goal, lanes: Lanes
    ) -> tuple[Lanes, jax.Array]:
        rule, path = self.rule, lanes.path
        ledger, cells, left = jax.vmap(functools.partial(plan, rule, goal))(
            path.ledger, lanes.cells
        )
        t, active = ledger.batch.t, cells.open.any(-1)

        opens_batch = active & ledger.position.equals(Count.of(0))
        start = path.after
        if rule.final is Final.REWIND:
            start = select(ledger.finishing, path.before, start)
        reset = Cursor(start, [jnp.zeros_like(x) for x in path.cursor.rounding], 0.0)
        cursor = select(opens_batch, reset, path.cursor)

        size, chunks = _stretch_sizes(left, tiling)
        stream = select(ledger.finishing, lanes.origin + keys.FINAL_STREAM, lanes.origin)
        centre = ledger.batch.moments.mean if rule.needs_absolute_moment else None
        request = Request(stream + rule.batches.end(t) + ledger.position, size, opens_batch, centre)
        moments, moved, frame = draw_stretch(
            self.code.step, self.stages, tiling, parameters.step, cursor, path.frame, request
        )
        kept = (frame.retries == 0) & (size > 0)
        cursor = select(kept, moved, cursor)
        moments, size = select(kept, (moments, size), jax.tree.map(jnp.zeros_like, (moments, size)))

        theory = jax.vmap(functools.partial(self._theoretical_variance, parameters))(t)
        ledger, cells = jax.vmap(functools.partial(record, rule, goal.target))(
            ledger, cells, moments, Count.of_word(size), theory
        )

        completed = ledger.batch.t > t
        before = select(completed, path.after, path.before) if path.before else []
        adapted = cursor.state
        if self.code.adapt is not None and adapted:
            adapted = jax.vmap(functools.partial(self.code.adapt, parameters.adapt))(*adapted)
        path = Path(ledger, cursor, frame, select(completed, adapted, path.after), before)
        return Lanes(lanes.origin, path, cells), chunks

    def _theoretical_variance(self, parameters: Parameters, t: jax.Array) -> jax.Array:
        if self.code.theory is None:
            return jnp.full(self.code.draw.size, jnp.nan, float_dtype())
        start, size = self.rule.batches.end(t), self.rule.batches.size(t + 1)
        return self.code.theory(parameters.theory, start.to_float(), size.to_float())[0]


def _stretch_sizes(left: Count, tiling: Tiling) -> tuple[jax.Array, jax.Array]:
    """Draws for each lane, and chunks for all: up to the first lane's goal, so that few idle."""
    longest = tiling.stretch * tiling.chunk
    wanted = left.capped(longest)
    soonest = jnp.min(wanted, where=wanted > 0, initial=longest)
    chunks = jnp.maximum(-(-soonest // tiling.chunk), _SHORTEST_STRETCH)
    size = jnp.minimum(wanted, chunks * tiling.chunk)
    return size, -(-size.max() // tiling.chunk)
