"""The loss test's averaged iterates, in the room of three copies of the parameters.

Two are held as their offsets from the latest, in half the width, which moves each by about a
thousandth of that offset. bfloat16 would need no scale, but NumPy's files cannot hold it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax.optim import _holding
from mdjax.optim._state import Averages, LossControl, Notes

_ROUNDINGS = 8  # that may lie between a held point and where it was sent
_LARGEST = 2.0**14  # stored number, which leaves float16 the most room below
_SCALES = 62  # powers of 4, on either side of 1

Books = tuple[Averages, LossControl]  # The control's notes hold the scale of each offset.


def start(params: PyTree) -> Averages:
    def no_offset(leaf: jax.Array) -> jax.Array:
        return jnp.zeros_like(leaf, jnp.float32 if leaf.dtype.itemsize > 4 else jnp.float16)

    latest = _holding.wide_copy(params)
    earliest, middle = (jax.tree.map(no_offset, latest) for _ in range(2))
    return Averages(earliest, middle, latest, optax.tree.zeros_like(latest))


def segment(averages: Averages, control: LossControl) -> PyTree:
    """From the latest to the earliest."""
    return offset(averages.earliest, Notes.of(control).earliest_scale, averages.latest)


def offset(stored: PyTree, scale: jax.Array, like: PyTree) -> PyTree:
    """Read a stored offset, in the dtypes of `like`."""
    unit = _unit(scale)
    return jax.tree.map(
        lambda x, y: x.astype(y.dtype) * (1 / _LARGEST) * unit.astype(y.dtype), stored, like
    )


def with_offsets(averages: Averages, control: LossControl, **offsets: PyTree) -> Books:
    for name, tree in offsets.items():
        sizes = [jnp.abs(x).max(initial=0).astype(jnp.float32) for x in jax.tree.leaves(tree)]
        power = jnp.clip(jnp.ceil(jnp.log2(jnp.stack(sizes).max()) / 2), -_SCALES, _SCALES)
        scale = jnp.nan_to_num(power).astype(jnp.int32) + _SCALES
        stored = jax.tree.map(lambda x, s=scale: x / _unit(s).astype(x.dtype) * _LARGEST, tree)
        averages = averages._replace(**{name: optax.tree.cast_like(stored, averages.earliest)})
        control = Notes.of(control)._replace(**{f"{name}_scale": scale}).into(control)
    return averages, control


def upgraded(old: Averages, control: LossControl, is_holding: jax.Array) -> Books:
    """From version 2, which held each average whole, and summed the iterates in `latest`."""
    earliest, middle, total, snapshot = (optax.tree.cast_like(x, old.latest) for x in old)
    latest = optax.tree.where(is_holding, total, middle)
    new = old._replace(latest=latest, snapshot=optax.tree.where(is_holding, snapshot, total))
    earliest, middle = (optax.tree.sub(x, latest) for x in (earliest, middle))
    return with_offsets(new, control, earliest=earliest, middle=middle)


def with_iterate(averages: Averages, params: PyTree) -> Averages:
    def add(total: jax.Array, p: jax.Array, latest: jax.Array) -> jax.Array:
        return total + (p.astype(latest.dtype) - latest)

    return averages._replace(snapshot=jax.tree.map(add, averages.snapshot, params, averages.latest))


def new_average(latest: PyTree, total: PyTree, control: LossControl, params: PyTree) -> PyTree:
    """It is rounded as the parameters are, so that they can reach it."""
    samples = jnp.maximum(control.samples, 1) * (1 + Notes.of(control).blend)

    def mean(latest: jax.Array, total: jax.Array, like: jax.Array) -> jax.Array:
        exact = latest + total / samples.astype(total.dtype)
        return exact.astype(jnp.result_type(like)).astype(latest.dtype)

    return jax.tree.map(mean, latest, total, params)


def completed(averages: Averages, control: LossControl, trained: PyTree) -> Books:
    """With the iterates since the last look as the latest average."""
    latest = new_average(averages.latest, averages.snapshot, control, trained)
    middle = optax.tree.sub(averages.latest, latest)
    earliest = optax.tree.add(segment(averages, control), middle)
    new = averages._replace(latest=latest, snapshot=optax.tree.cast_like(trained, latest))
    return with_offsets(new, control, earliest=earliest, middle=middle)


def released(averages: Averages, control: LossControl) -> Books:
    """For training on."""
    total, notes = optax.tree.zeros_like(averages.snapshot), Notes.of(control)
    control = notes._replace(earliest_scale=notes.middle_scale).into(control)
    return averages._replace(earliest=averages.middle, snapshot=total), control


def held_point(averages: Averages, control: LossControl) -> PyTree:
    return jax.tree.map(
        lambda offset, latest: latest + control.position.astype(latest.dtype) * offset,
        segment(averages, control),
        averages.latest,
    )


def has_moved(averages: Averages, control: LossControl, params: PyTree) -> jax.Array:
    def of_leaf(p: jax.Array, sent: jax.Array, *origins: Any) -> jax.Array:
        limits = jnp.finfo(p.dtype)
        room = _ROUNDINGS * float(limits.eps) * sum(map(jnp.abs, origins)) + float(limits.tiny)
        return (jnp.abs(p.astype(sent.dtype) - sent) > room).any()

    origins = segment(averages, control), averages.latest, averages.snapshot
    moves = jax.tree.map(of_leaf, params, held_point(averages, control), *origins)
    return jnp.array(jax.tree.leaves(moves)).any()


def _unit(scale: jax.Array) -> jax.Array:
    return jnp.exp2(2 * (scale - _SCALES).astype(jnp.float32))
