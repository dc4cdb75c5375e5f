"""Convert one column of told draws to floats, or raise an error that names the faulty cell."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

# These types are matched by name, because mdjax does not import pandas, which defines `NAType`.
_MISSING_TYPES = ("NoneType", "NAType")
_SELECTION = "Leaving a draw out biases the mean, unless the reason is unrelated to its value."


class RefusedDraws(ValueError):
    def __str__(self) -> str:
        return f"{self.args[0]} None of these draws was used."


def read_numbers(column: Any, name: str) -> np.ndarray:
    """Return the column as a finite float64 array, with one row for each draw.

    `name` is the column's name in error messages. It is empty for an array that has no name.
    """

    def place(index: tuple[int, ...]) -> str:
        row, *rest = index
        label = column.index[row] if hasattr(column, "iloc") else row
        where = f"row {row}" + f" (labelled {label})" * (str(label) != str(row))
        own = f"{name}{rest or ''}" if name else ", ".join(map(str, rest))
        return f"{where} of column {own}" if own else where

    if (index := _first_masked(column)) is not None:
        raise RefusedDraws(
            f"The value in {place(index)} is masked. Fill in the real value. {_SELECTION}"
        )
    cells = _as_array(column, name)
    if cells.dtype.kind in "OSUT":
        cells = np.asarray(column, object) if cells.dtype != object else cells
        values = _from_objects(cells, getattr(column, "dtype", cells.dtype), place)
    elif cells.dtype.kind in "cmM" or cells.dtype.names:
        remedy = {
            "c": "Pass the real and imaginary parts as separate columns.",
            "m": "Convert it to total seconds.",
        }
        raise RefusedDraws(
            f"Draws must be real numbers, but {f'column {name}' if name else 'this array'} has the "
            f"dtype {cells.dtype}. {remedy.get(cells.dtype.kind, 'Convert it, or leave it out.')}"
        )
    else:
        with np.errstate(all="ignore"):
            values = cells.astype(np.float64)

    if not np.isfinite(values).all():
        index = _first(~np.isfinite(values))
        fault = "missing" if np.isnan(values[index]) else "infinite"
        raise RefusedDraws(
            f"The value in {place(index)} is {fault} ({cells[index]}). Mend that draw, or make it "
            f"again. {_SELECTION}"
        )
    is_wider = cells.size and (cells.dtype.kind in "iuO" or cells.dtype.itemsize > 8)
    if is_wider and np.any((np.ptp(values, 0) == 0) & (cells != cells[:1]).any(0)):
        raise RefusedDraws(
            f"These {cells.dtype} draws{f' in column {name}' * bool(name)} differ by less than "
            "float64 can hold. Subtract a constant from all draws."
        )
    return values


def _as_array(column: Any, name: str) -> np.ndarray:
    try:
        cells = np.asarray(column)
        if cells.dtype == object and cells.ndim == 1 and len(cells) and np.ndim(cells[0]):
            cells = np.array(cells.tolist())  # Each cell of a table's column may hold an array.
    except (TypeError, ValueError) as error:
        raise RefusedDraws(
            _unevenness(column, name) or f"Draws must be real numbers: {error}."
        ) from error
    if cells.ndim == 0:
        raise RefusedDraws("Draws need one row each. For a single draw, pass [draw].")
    return cells


def _unevenness(rows: Any, name: str) -> str | None:
    """Return a message that names the first row whose shape differs from row 0's, if any does."""
    shapes = [np.asarray(row, object).shape for row in rows]
    odd = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), None)
    if odd is None:
        return None
    return (
        f"Every draw must have one shape, but{f' in column {name}' * bool(name)} row 0 has "
        f"{shapes[0]} and row {odd} has {shapes[odd]}."
    )


def _from_objects(cells: np.ndarray, dtype: Any, place: Callable[..., str]) -> np.ndarray:
    """Convert an array of Python objects to float64, with NaN for each missing cell."""
    kinds = set(map(type, cells.flat))
    if others := {x for x in kinds if not _is_a_number(x) and x.__name__ not in _MISSING_TYPES}:
        is_other = _where(cells, lambda cell: type(cell) in others)
        # One stray word in a file turns its whole column into text. Report that word, rather than
        # the first number that became a string.
        is_a_word = is_other & ~_where(cells, _spells_a_number)
        index = _first(is_a_word if is_a_word.any() else is_other)
        raise RefusedDraws(
            f"Draws must be real numbers, but {place(index)}, whose dtype is {dtype}, holds the "
            f"{type(cells[index]).__name__} {cells[index]!r}. Convert that column to numbers, or "
            "leave it out."
        )
    if not all(map(_is_a_number, kinds)):
        cells = np.where(_where(cells, lambda cell: _is_a_number(type(cell))), cells, np.nan)
    return cells.astype(np.float64)


def _is_a_number(kind: type) -> bool:
    return issubclass(kind, numbers.Real | decimal.Decimal | np.bool) and kind is not np.timedelta64


def _spells_a_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _where(cells: np.ndarray, test: Callable[[Any], bool]) -> np.ndarray:
    return np.array([*map(test, cells.flat)], bool).reshape(cells.shape)


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.argwhere(mask)[0].tolist())


def _first_masked(value: Any) -> tuple[int, ...] | None:
    """Return the index of the first masked entry, if there is one, searching inside lists too.

    `np.asarray` would silently use the value that lies under the mask.
    """
    if isinstance(value, np.ma.MaskedArray):
        return _first(np.ma.getmaskarray(value)) if np.ma.is_masked(value) else None
    containers = list, tuple, np.ma.MaskedArray
    if type(value) in containers and any(issubclass(x, containers) for x in set(map(type, value))):
        for row, index in enumerate(map(_first_masked, value)):
            if index is not None:
                return row, *index
    return None
