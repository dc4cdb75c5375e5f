"""Pick runs out of a record, as NumPy would pick entries of `ok`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from mdjax._base.axes import Axis
from mdjax._base.trees import array_module, take
from mdjax._loop import keys
from mdjax._store.record import Record


def pick(record: Record, index: Any) -> Record:
    """Index a record's leading axes. They keep their labels if each is indexed on its own."""
    shape, axes = record.shape, record.axes
    rows, remaining = np.arange(math.prod(shape)).reshape(shape)[index], []
    if (entries := by_axis(index, shape)) is not None:
        for axis, entry in zip(axes, entries[len(shape) - len(axes) :], strict=True):
            if (positions := np.arange(len(axis.labels))[entry]).ndim:
                remaining.append(axis._replace(labels=tuple(axis.labels[i] for i in positions)))
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), record)
    return take(flat, rows).with_settings(axes=tuple(remaining))


def by_axis(index: Any, shape: tuple[int, ...]) -> list[Any] | None:
    """Split an index into one entry per axis, or return None if it joins, adds or reorders axes."""
    entries = list(index) if isinstance(index, tuple) else [index]
    if any(isinstance(entry, str) for entry in entries):
        raise TypeError(
            f"A result is indexed by position; got {index!r}. For a component, index a field, as "
            "in result.mean[name]; to select by label, use result.to_xarray().sel()."
        )
    np.broadcast_to(False, shape)[index]  # Let NumPy raise its own error for a bad index.
    picks = [entry for entry in entries if not (entry is Ellipsis or isinstance(entry, slice))]
    are_numbers = [np.ndim(x) == 0 and np.asarray(x).dtype.kind in "iu" for x in picks]
    if not (all(are_numbers) or [np.ndim(x) for x in picks] == [1]):
        return None
    gap = next((i for i, entry in enumerate(entries) if entry is Ellipsis), len(entries))
    before, after = entries[:gap], entries[gap + 1 :]
    return [*before, *[slice(None)] * (len(shape) - len(before) - len(after)), *after]


def smaller_sweep(record: Record, seeds: slice, tolerances: slice, deltas: slice) -> Record:
    lead, grid = (slice(None),) * len(record.shape), record.grid
    columns = np.arange(math.prod(grid.shape)).reshape(grid.shape)[tolerances, deltas].ravel()
    cells = take(take(record.cells, (*lead, seeds)), (*lead, slice(None), columns))
    given = take(grid.tolerances, (*lead, tolerances))
    grid = grid._replace(**given, delta=grid.delta[..., deltas])
    smaller = dataclasses.replace(record, grid=grid, cells=cells)
    return smaller.with_settings(n_seeds=cells.status.shape[-2])


def as_estimates(record: Record, axes: tuple[Axis, ...]) -> Record:
    """Rearrange a sweep's record as if `vmap` over `estimate` had made it.

    `axes` are the sweep's seeds, tolerances and deltas, which become leading axes.
    """
    lead, settings, grid = record.shape, record.settings, record.grid
    shape, xp = (*lead, *(len(axis.labels) for axis in axes)), array_module(record)

    def spread(values: Any, *trailing: int) -> Any:
        return xp.broadcast_to(values, (*shape, *trailing))

    def seed_keys(data: jax.Array) -> Any:
        key = jax.random.wrap_key_data(data, impl=settings.key_type)
        return keys.seed_key_data(key, len(axes[0].labels))

    assert record.key is not None
    words = record.key.shape[-1]
    key = xp.asarray(jax.vmap(seed_keys)(record.key.reshape(-1, words)))
    tolerances = {
        name: spread(x[..., None, :, None, None, :], 1, x.shape[-1])
        for name, x in grid.tolerances.items()
    }
    estimates = dataclasses.replace(
        record,
        key=spread(key.reshape(*lead, -1, 1, 1, words), words),
        grid=grid._replace(**tolerances, delta=spread(grid.delta[..., None, None, :, None], 1)),
        cells=jax.tree.map(
            lambda x: x.reshape(*shape, 1, 1, *x.shape[len(lead) + 2 :]), record.cells
        ),
        history=np.zeros((*shape, 0, 4, settings.components), record.cells.mean.dtype),
    )
    return estimates.with_settings(n_seeds=None, batch_ends=(0,), axes=(*record.axes, *axes))
