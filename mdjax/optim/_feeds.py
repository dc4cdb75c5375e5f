"""The two ways in which `fit` repeats its step: in a compiled loop, or once for each batch."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mdjax._base.arrays import Array, PyTree
from mdjax._compiler.program import Program, fingerprint
from mdjax.optim._report import Report, report
from mdjax.optim._state import is_running
from mdjax.optim._step import Carry, Traced, Trainer

_END = object()


class Place(NamedTuple):
    """How far a stream of batches has been read."""

    first: str = ""  # a digest of its first batch, by which it is recognised
    used: int = 0


class FromKeys:
    """For a loss that draws its own minibatch."""

    place = Place()

    def __init__(self, traced: Traced, key: jax.Array, carry: Carry) -> None:
        self.carry = carry
        self._advance = functools.partial(advance, traced.program, traced.numbers, key)

    def advance(self, steps: int, until: int) -> bool:
        """Go on from `steps` to `until`, or to any news. Return whether the data has lasted."""
        self.carry = self._advance(self.carry, until=until, pause=True)
        return True


@functools.partial(jax.jit, static_argnames=("train", "pause"))
def advance(
    train: Program, numbers: list[Array], key: jax.Array, carry: Carry, *, until: int, pause: bool
) -> Carry:
    """Train until the run ends or has used `until` steps. It may `pause` at any news."""
    structure, first = jax.tree.structure(carry), report(carry.state)

    def unfinished(carry: Carry) -> jax.Array:
        now = report(carry.state)
        return is_running(now.status) & (now.steps < until) & ~(_is_news(first, now) & pause)

    def step(carry: Carry) -> Carry:
        return jax.tree.unflatten(structure, train(numbers, key, *jax.tree.leaves(carry)))

    return jax.lax.while_loop(unfinished, step, carry)


def _is_news(before: Report, now: Report) -> jax.Array:
    return (now.status != before.status) | (jnp.abs(now.bound - before.bound) > 0)


class Batches:
    """The user's iterable, of which the first batch is read at once."""

    def __init__(self, data: Iterable[Any]) -> None:
        if isinstance(data, Mapping | str) or not (
            isinstance(data, Iterable) or hasattr(data, "__getitem__")
        ):
            raise TypeError(
                "data must be an iterable of batches, such as a generator or a data loader; got a "
                f"{type(data).__name__}. For one batch at every step, use itertools.repeat(batch)."
            )
        rest = iter(data)
        self.first = next(rest, _END)
        if self.first is _END:
            raise ValueError("data has no batch. An iterator that has been read must be made anew.")
        for leaf in jax.tree.leaves(self.first):
            try:
                jax.typeof(leaf)
            except TypeError as error:
                raise TypeError(
                    f"A batch must hold only arrays of numbers; got a {type(leaf).__name__}. "
                    "Convert it with numpy.asarray, or leave it out."
                ) from error
        self.digest = fingerprint([(None, jax.tree.leaves(self.first))])
        self.stream = itertools.chain([self.first], rest)


class FromBatches:
    """For a loss that is given its minibatch."""

    def __init__(
        self,
        trainer: Trainer,
        key: jax.Array,
        carry: Carry,
        batches: Batches,
        place: Place,
        is_late: Callable[[], bool],
    ) -> None:
        leaves, self._structure = jax.tree.flatten(carry)

        def step(leaves: list[jax.Array], batch: PyTree) -> tuple[list[jax.Array], jax.Array]:
            before = jax.tree.unflatten(self._structure, leaves)
            after = trainer.step(key, before, batch)
            return jax.tree.leaves(after), _is_news(report(before.state), report(after.state))

        # The step reuses the memory of its carry, which must therefore be no one else's.
        self._latest = [([jnp.copy(leaf) for leaf in leaves], False)]
        self._step, self._is_late = jax.jit(step, donate_argnums=0), is_late
        # A stream that starts as the stored one did is that one again, and any other is new data.
        self._first, self._used = batches.digest, place.used * (place.first == batches.digest)
        self._stream = itertools.islice(batches.stream, self._used, None)

    @property
    def carry(self) -> Carry:
        return jax.tree.unflatten(self._structure, self._latest[0][0])

    @carry.setter
    def carry(self, carry: Carry) -> None:
        self._latest[0] = jax.tree.leaves(carry), False

    @property
    def place(self) -> Place:
        return Place(self._first, self._used)

    def advance(self, steps: int, until: int) -> bool:
        """Go on from `steps` to `until`, or to any news. Return whether the data has lasted."""
        had_news: Any = False
        for _ in range(until - steps):
            if (batch := next(self._stream, _END)) is _END:
                return False
            self._used += 1
            # Ctrl-C cannot fall between the call and the assignment, since no bytecode does.
            self._latest[:] = itertools.starmap(self._step, [(self._latest[0][0], batch)])
            # The flag is read one step late, so that the device works while Python loads a batch.
            if had_news or self._is_late():
                break
            had_news = self._latest[0][1]
        return True


Feed = FromKeys | FromBatches
