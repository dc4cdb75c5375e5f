"""The loss test's averaged iterates, in the room of three copies of the parameters.

Two are held as their offsets from the latest, in half the width. That moves each by under 1% of its
distance from the latest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax.optim import _holding
from mdjax.optim._state import Averages

_ROUNDINGS = 4  # that may lie between a held point and where it was sent


def start(params: PyTree) -> Averages:
    def no_offset(leaf: jax.Array) -> jax.Array:
        return jnp.zeros_like(leaf, jnp.float32 if leaf.dtype.itemsize > 4 else jnp.bfloat16)

    latest = _holding.wide_copy(params)
    earliest, middle = (jax.tree.map(no_offset, latest) for _ in range(2))
    return Averages(earliest, middle, latest, optax.tree.zeros_like(latest))


def upgraded(old: Averages, is_holding: jax.Array) -> Averages:
    """From version 2, which held each average whole, and summed the iterates in `latest`."""
    earliest, middle, total, snapshot = (optax.tree.cast_like(x, old.latest) for x in old)
    latest = optax.tree.where(is_holding, total, middle)
    offsets = (optax.tree.sub(x, latest) for x in (earliest, middle))
    new = Averages(*offsets, latest, optax.tree.where(is_holding, snapshot, total))  # type: ignore[call-arg]
    return optax.tree.cast_like(new, old)


def with_iterate(averages: Averages, params: PyTree) -> Averages:
    def add(total: jax.Array, p: jax.Array, latest: jax.Array) -> jax.Array:
        return total + (p.astype(latest.dtype) - latest)

    return averages._replace(snapshot=jax.tree.map(add, averages.snapshot, params, averages.latest))


def completed(averages: Averages, samples: jax.Array, trained: PyTree) -> Averages:
    """With a new latest, which is rounded as the parameters are, so that they can reach it."""

    def mean(latest: jax.Array, total: jax.Array, like: jax.Array) -> jax.Array:
        return (
            (latest + total / samples.astype(total.dtype)).astype(like.dtype).astype(latest.dtype)
        )

    latest = jax.tree.map(mean, averages.latest, averages.snapshot, trained)
    middle = optax.tree.sub(averages.latest, latest)
    earliest = optax.tree.add(optax.tree.cast_like(averages.earliest, latest), middle)
    return optax.tree.cast_like(Averages(earliest, middle, latest, trained), averages)


def released(averages: Averages) -> Averages:
    """For training on."""
    total = optax.tree.zeros_like(averages.snapshot)
    return averages._replace(earliest=averages.middle, snapshot=total)


def on_segment(averages: Averages, position: jax.Array) -> PyTree:
    """From the latest, at 0, to the earliest, at 1."""
    return jax.tree.map(
        lambda offset, b: b + position.astype(b.dtype) * offset.astype(b.dtype),
        averages.earliest,
        averages.latest,
    )


def has_moved(averages: Averages, position: jax.Array, params: PyTree) -> jax.Array:
    def of_leaf(p: jax.Array, sent: jax.Array, *origins: Any) -> jax.Array:
        limits, size = jnp.finfo(p.dtype), sum(jnp.abs(x).astype(sent.dtype) for x in origins)
        room = 2 * _ROUNDINGS * float(limits.eps) * size + float(limits.tiny)
        return (jnp.abs(p.astype(sent.dtype) - sent) > room).any()

    origins = averages.earliest, averages.latest, averages.snapshot
    moves = jax.tree.map(of_leaf, params, on_segment(averages, position), *origins)
    return jnp.array(jax.tree.leaves(moves)).any()
