"""Read the draws that a caller hands to `AskTell.tell`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mdjax._base.layout import Layout


def flatten(
    draws: Any, *, by_name: bool, columns: tuple[str, ...] | None
) -> tuple[np.ndarray, Layout]:
    """Draws as (n, components) in float64. Lists and tuples are read as arrays.

    A table becomes a dict if its tolerances or bounds are given `by_name`. Otherwise it is a
    vector with named components, in the order of `columns` if that is known.
    """
    names = _column_names(draws)
    if names and by_name:
        draws, names = {name: draws[name] for name in names}, None
    elif names:
        names = columns if columns and set(columns) == set(names) else names
        draws = np.stack([_as_array(draws[name]) for name in names], axis=1)
    elif type(draws) in (list, tuple) and draws and all(isinstance(row, Mapping) for row in draws):
        draws = _by_column(draws)
    leaves, structure = jax.tree.flatten(draws, is_leaf=lambda x: type(x) in (list, tuple))
    arrays = [_as_array(leaf) for leaf in leaves]
    if len({len(array) for array in arrays}) != 1:
        raise _not_draws()
    parts = [array.reshape(len(array), np.prod(array.shape[1:], dtype=int)) for array in arrays]
    layout = Layout(structure, tuple(array.shape[1:] for array in arrays), names)
    return np.concatenate(parts, axis=1), layout


def interleave(values: np.ndarray, layout: Layout, chains: int) -> tuple[np.ndarray, Layout]:
    """From rows that each hold one step of every chain to one row a draw, the chains in turn."""
    if any(shape[:1] != (chains,) for shape in layout.shapes):
        raise ValueError(
            f"With chains={chains}, each array must have the shape (steps, {chains}, ...), but a "
            f"step has the shape {layout}. None of these was used."
        )
    edges = np.cumsum([np.prod(shape) for shape in layout.shapes])[:-1]
    parts = [x.reshape(len(x) * chains, x.shape[1] // chains) for x in np.split(values, edges, 1)]
    return np.concatenate(parts, 1), Layout(layout.structure, tuple(s[1:] for s in layout.shapes))


def moves(values: np.ndarray, chains: int) -> np.ndarray:
    """One chain after another, without the steps in which it stood still."""
    rows = values.reshape(-1, chains, values.shape[1]).swapaxes(0, 1).reshape(values.shape)
    return rows[np.append(True, (rows[1:] != rows[:-1]).any(1))]


def _column_names(draws: Any) -> tuple[str, ...] | None:
    """Of a data frame or a structured array, if they are distinct strings."""
    names = getattr(getattr(draws, "dtype", None), "names", None)
    names = tuple(names or getattr(draws, "column_names", getattr(draws, "columns", ())))
    return names if names and len({n for n in names if isinstance(n, str)}) == len(names) else None


def _by_column(rows: Any) -> Any:
    def plain(row: Any) -> Any:
        return {key: plain(x) for key, x in row.items()} if isinstance(row, Mapping) else row

    try:
        return jax.tree.map(
            lambda *x: list(x), *map(plain, rows), is_leaf=lambda x: type(x) is not dict
        )
    except ValueError as error:
        raise ValueError("Every draw must have the same keys. None of these was used.") from error


def _as_array(column: Any) -> np.ndarray:
    if _has_mask(column):
        raise ValueError(
            "Some draws are masked, and leaving them out would bias the mean if the mask depends "
            "on their values. Fill them with what they stand for, or pass draws.compressed() if "
            "they are missing at random. None of these was used."
        )
    try:
        array = np.asarray(column)
    except (TypeError, ValueError) as error:
        raise _not_draws() from error
    if array.ndim == 0 or array.dtype.kind in "cmMOSU" or array.dtype.names:
        raise _not_draws()
    with np.errstate(all="ignore"):
        values = array.astype(np.float64)
    is_wider = array.size and (array.dtype.kind in "iu" or array.dtype.itemsize > 8)
    if is_wider and ((np.ptp(values, 0) == 0) & (array.max(0) != array.min(0))).any():
        raise ValueError(
            f"These {array.dtype} draws differ by less than float64 can hold. Subtract a constant "
            "from all draws. None of these was used."
        )
    return values


def _has_mask(value: Any) -> bool:
    if type(value) in (list, tuple):
        kinds = set(map(type, value))
        may_hide = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds)
        return may_hide and any(map(_has_mask, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def _not_draws() -> ValueError:
    return ValueError(
        "draws must be an array of real numbers with one row a draw, a dict of such arrays of one "
        "length, a data frame or a list of dicts. For a single draw, pass [draw]."
    )
