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

    first: str = ""  # A digest of the first batch, by which a resumed run recognises the stream.
    used: int = 0


class FromKeys:
    """Runs the steps in a compiled loop, for a loss that draws its own minibatch from a key."""

    place = Place()

    def __init__(self, traced: Traced, key: jax.Array, carry: Carry) -> None:
        self.carry = carry
        self._advance = functools.partial(advance, traced.program, traced.numbers, key)

    def advance(self, steps: int, until: int) -> bool:
        """Step until step `until`, or until the status or bound changes, and return True."""
        self.carry = self._advance(self.carry, until=until, pause=True)
        return True


@functools.partial(jax.jit, static_argnames=("train", "pause"))
def advance(
    train: Program, numbers: list[Array], key: jax.Array, carry: Carry, *, until: int, pause: bool
) -> Carry:
    """Step until the run ends or has used `until` steps.

    With `pause`, also return as soon as the status or the bound changes.
    """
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
    """The user's iterable of batches. The first is read at once, to check it and trace the step."""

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
            raise ValueError("data has no batch. If it is a used-up iterator, create it again.")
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
    """Runs one compiled step for each batch of the user's data."""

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

        # The step donates its input buffers, so it gets copies that nothing else refers to.
        self._latest = [([jnp.copy(leaf) for leaf in leaves], False)]
        self._step, self._is_late = jax.jit(step, donate_argnums=0), is_late
        # If the first batch matches the checkpoint's, skip the batches that were already used. Any
        # other stream is new data, and is read from its start.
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
        """Step from `steps` to `until`, and return False if the data ran out.

        Return early if the status or the bound changes, or the time is up.
        """
        had_news: Any = False
        for _ in range(until - steps):
            if (batch := next(self._stream, _END)) is _END:
                return False
            self._used += 1
            # The call donates the old carry, so the new one must not be lost to Ctrl-C. With
            # starmap, no bytecode runs between the call and the assignment, so Python cannot raise
            # KeyboardInterrupt there.
            self._latest[:] = itertools.starmap(self._step, [(self._latest[0][0], batch)])
            # The flag is read one step late, so that the device works while Python loads a batch.
            if had_news or self._is_late():
                break
            had_news = self._latest[0][1]
        return True


Feed = FromKeys | FromBatches
