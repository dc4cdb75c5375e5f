"""The loss test's averaged iterates, stored in the memory of three copies of the parameters.

The two older averages are stored as offsets from the latest, with half as many bits. The rounding
moves each by about a thousandth of its offset. A float16 offset needs a scale, to stay in range.
bfloat16 would need none, but NumPy's files cannot store it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from mdjax._base.arrays import PyTree
from mdjax.optim import _holding
from mdjax.optim._state import Averages, LossControl, Notes

_ROUNDINGS = 8  # Rounding errors allowed between the parameters and the test's point.
_LARGEST = 2.0**14  # The largest stored offset. It is high, so that small ones do not underflow.
_SCALES = 62  # A scale is a power of 4, with an exponent between -62 and 62.

# The two go together, because the control's `Notes` store the scale of each offset.
Books = tuple[Averages, LossControl]


def start(params: PyTree) -> Averages:
    def no_offset(leaf: jax.Array) -> jax.Array:
        return jnp.zeros_like(leaf, jnp.float32 if leaf.dtype.itemsize > 4 else jnp.float16)

    latest = _holding.wide_copy(params)
    earliest, middle = (jax.tree.map(no_offset, latest) for _ in range(2))
    return Averages(earliest, middle, latest, optax.tree.zeros_like(latest))


def segment(averages: Averages, control: LossControl) -> PyTree:
    """Return the vector from the latest average to the earliest."""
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
    """Convert from version 2, which stored whole averages and summed the iterates in `latest`."""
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
    """Return the average of the iterates since the last check, blended with `latest` if asked.

    It is rounded to the dtype of the parameters, so that they can be set to it exactly.
    """
    samples = jnp.maximum(control.samples, 1) * (1 + Notes.of(control).blend)

    def mean(latest: jax.Array, total: jax.Array, like: jax.Array) -> jax.Array:
        exact = latest + total / samples.astype(total.dtype)
        return exact.astype(jnp.result_type(like)).astype(latest.dtype)

    return jax.tree.map(mean, latest, total, params)


def completed(averages: Averages, control: LossControl, trained: PyTree) -> Books:
    """Make the mean of the iterates since the last check the latest average, and save `trained`."""
    latest = new_average(averages.latest, averages.snapshot, control, trained)
    middle = optax.tree.sub(averages.latest, latest)
    earliest = optax.tree.add(segment(averages, control), middle)
    new = averages._replace(latest=latest, snapshot=optax.tree.cast_like(trained, latest))
    return with_offsets(new, control, earliest=earliest, middle=middle)


def released(averages: Averages, control: LossControl) -> Books:
    """Prepare for more training: drop the earliest average, and start a new sum of iterates."""
    total, notes = optax.tree.zeros_like(averages.snapshot), Notes.of(control)
    control = notes._replace(earliest_scale=notes.middle_scale).into(control)
    return averages._replace(earliest=averages.middle, snapshot=total), control


def held_point(averages: Averages, control: LossControl) -> PyTree:
    """Return the point of the segment at which the test wants its next gradient."""
    return jax.tree.map(
        lambda offset, latest: latest + control.position.astype(latest.dtype) * offset,
        segment(averages, control),
        averages.latest,
    )


def has_moved(averages: Averages, control: LossControl, params: PyTree) -> jax.Array:
    """Return whether the parameters differ from the test's point by more than rounding."""

    def of_leaf(p: jax.Array, sent: jax.Array, *origins: Any) -> jax.Array:
        limits = jnp.finfo(p.dtype)
        room = _ROUNDINGS * float(limits.eps) * sum(map(jnp.abs, origins)) + float(limits.tiny)
        return (jnp.abs(p.astype(sent.dtype) - sent) > room).any()

    origins = segment(averages, control), averages.latest, averages.snapshot
    moves = jax.tree.map(of_leaf, params, held_point(averages, control), *origins)
    return jnp.array(jax.tree.leaves(moves)).any()


def _unit(scale: jax.Array) -> jax.Array:
    return jnp.exp2(2 * (scale - _SCALES).astype(jnp.float32))
