"""Read the draws that a caller hands to `AskTell.tell`.

A dict's keys, a named tuple's fields and a table's columns are all matched by name. The kind of
container and the order of its entries may therefore change from one `tell` to the next.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Set, ValuesView
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._ask_tell.columns import RefusedDraws, read_numbers
from mdjax._base.layout import KeyPath, Layout, entries_by_name, name_of, path_of

_FORMS = (
    "draws must be an array of real numbers with one row for each draw, a dict of such arrays, "
    "a data frame or a list of dicts. For a single draw, pass [draw]."
)


class Form(NamedTuple):
    """The structure, shapes and column names that all told draws must share."""

    layout: Layout
    # The column names, in order, of each array that was told as a table.
    columns: dict[KeyPath, tuple[str, ...]]


@dataclasses.dataclass(frozen=True)
class _Frame:
    """A table: a data frame, a structured array, or a list of rows whose entries have names."""

    labels: list[Any]
    columns: list[Any]
    is_a_frame: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(name_of, self.labels))


def read_draws(
    draws: Any, form: Form | None, *, as_dict: bool, chains: int | None
) -> tuple[np.ndarray, Form]:
    """Return the draws as a float64 array with one row for each, and their `Form`.

    The components are put in the order of `form`. For the first draws `form` is None, and they
    define it. If those first draws are a data frame, `as_dict` says whether a draw becomes a dict
    of its columns or a vector. With `chains`, each told row holds one step of every chain.
    """
    if _is_a_list(draws) and not draws:
        raise RefusedDraws("tell needs at least one draw.")
    tree = _as_tree(draws)
    if form is None and isinstance(tree, _Frame) and _is_a_dict(tree, as_dict and not chains):
        tree = dict(zip(tree.labels, tree.columns, strict=True))
    given, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_a_list)
    leaves = {path_of(keys): leaf for keys, leaf in given}
    if not leaves:
        raise RefusedDraws(_FORMS)
    if form is not None:
        structure, leaves = form.layout.structure, _matched(leaves, form)

    arrays, columns = {}, dict(form.columns) if form else {}
    for path, leaf in leaves.items():
        if isinstance(leaf, _Frame):
            leaf = _in_order(leaf, columns.get(path), is_first=form is None)
            if not _is_numbered(leaf.names):
                columns[path] = leaf.names
        arrays[path] = _read(leaf, path)
    _require_one_length(arrays)

    draw_by_draw = [_by_chain(array, chains) if chains else array for array in arrays.values()]
    names = columns.get(())
    is_named = names and not chains and len(set(names)) == len(names)
    shapes = tuple(array.shape[1:] for array in draw_by_draw)
    layout = Layout(structure, shapes, names if is_named else None)
    if form and shapes != form.layout.shapes:
        raise RefusedDraws(f"Each draw must keep the shape {form.layout}; got {layout}.")
    if not layout.size:
        raise RefusedDraws(_FORMS)
    parts = [array.reshape(len(array), math.prod(array.shape[1:])) for array in draw_by_draw]
    return np.concatenate(parts, axis=1), Form(layout, columns)


def _as_tree(draws: Any) -> Any:
    """Convert the draws to a pytree of tables and columns, each with one row for each draw."""

    def convert(node: Any) -> Any:
        if (table := _as_table(node)) is not None:
            return table
        if isinstance(node, Mapping):  # JAX treats only some kinds of mapping as pytrees.
            return _as_tree(dict(node))
        if isinstance(node, Collection | Iterator) and not isinstance(node, str | bytes | Set):
            return node if hasattr(node, "__array__") else _from_rows(list(node))
        if np.ndim(node) == 0:
            raise RefusedDraws(f"{_FORMS} Got {node!r}.")
        return node

    return jax.tree.map(
        convert, draws, is_leaf=lambda x: _is_a_list(x) or isinstance(x, Iterator | ValuesView)
    )


def _is_a_list(node: Any) -> bool:
    return type(node) in (list, tuple)


def _as_table(node: Any) -> _Frame | None:
    # This is an xarray DataArray.
    if len(getattr(node, "dims", ())) == 2 and hasattr(node, "to_pandas"):
        node = node.to_pandas()
    labels = getattr(getattr(node, "dtype", None), "names", None)
    labels = list(labels or getattr(node, "column_names", getattr(node, "columns", ())))
    if not labels:
        return None
    if hasattr(node, "iloc"):  # pandas allows two columns to share a label.
        return _Frame(labels, [node.iloc[:, i] for i in range(len(labels))])
    return _Frame(labels, [node[label] for label in labels])


def _from_rows(rows: list[Any]) -> Any:
    """Turn rows whose entries have names into columns. Return other rows as they are."""
    if not rows or (first := entries_by_name(rows[0])) is None:
        return rows
    named = [entries_by_name(row) or {} for row in rows]
    for number, row in enumerate(named):
        if row.keys() != first.keys():
            raise RefusedDraws(
                f"Every draw must have the same keys, but row 0 has {[*first]} and row {number} "
                f"has {[*row]}."
            )
    columns = [[row[name] for row in named] for name in first]
    if isinstance(rows[0], Mapping):
        keys = {name_of(key): key for key in rows[0]}
        return {keys[name]: _from_rows(x) for name, x in zip(first, columns, strict=True)}
    return _Frame([*first], columns, is_a_frame=False)


def _is_a_dict(table: _Frame, is_wanted: bool) -> bool:
    """Return whether each row of the first table becomes a dict, rather than a vector.

    That needs a data frame with distinct string labels. Its rows become dicts if the caller wants
    that, or if its cells hold arrays.
    """
    has_keys = len({x for x in table.labels if isinstance(x, str)}) == len(table.labels)
    if not (has_keys and table.is_a_frame):
        return False
    return is_wanted or any(np.ndim(cell) for x in table.columns for cell in np.asarray(x[:1]))


def _matched(leaves: dict[KeyPath, Any], form: Form) -> dict[KeyPath, Any]:
    """Return the leaves in the form's order, or raise if their names differ from the form's.

    A table may stand in for a dict of its columns, and such a dict for a table.
    """
    wanted = form.layout.paths()
    loose: dict[KeyPath, Any] = {}
    for path, leaf in leaves.items():
        if isinstance(leaf, _Frame) and path not in wanted and _are_distinct(leaf.names):
            loose |= {(*path, name): x for name, x in zip(leaf.names, leaf.columns, strict=True)}
        else:
            loose[path] = leaf
    found = [".".join(path) for path in loose]
    for path, names in form.columns.items():
        if _are_distinct(names) and all((*path, name) in loose for name in names):
            loose[path] = _Frame([*names], [loose.pop((*path, name)) for name in names])
    if loose.keys() != set(wanted):
        got = "an array with no names" if found == [""] else f"the names {found}"
        raise RefusedDraws(f"Each draw must keep the shape {form.layout}; got {got}.")
    return {path: loose[path] for path in wanted}


def _in_order(table: _Frame, known: tuple[str, ...] | None, *, is_first: bool) -> _Frame:
    """Put the table's columns in the order that earlier draws had.

    Columns that are labelled only 0, 1, 2, ... are matched by position.
    """
    names, numbers = table.names, tuple(map(str, range(len(table.labels))))
    order = known or (names if is_first else numbers)
    if _are_distinct(names) and sorted(names) == sorted(order):
        columns = dict(zip(names, table.columns, strict=True))
        return _Frame([*order], [columns[name] for name in order])
    if known and names not in (known, numbers):
        raise RefusedDraws(f"Each draw must keep the columns {known}; got {names}.")
    return table


def _is_numbered(names: tuple[str, ...]) -> bool:
    return names == tuple(map(str, range(len(names))))


def _are_distinct(names: tuple[str, ...]) -> bool:
    return len(set(names)) == len(names)


def _read(leaf: Any, path: KeyPath) -> np.ndarray:
    if not isinstance(leaf, _Frame):
        return read_numbers(leaf, ".".join(path))
    paths = [(*path, name) for name in leaf.names]
    arrays = [*map(_read, leaf.columns, paths)]
    if len({array.shape for array in arrays}) > 1:
        shapes = {".".join(own): array.shape for own, array in zip(paths, arrays, strict=True)}
        raise RefusedDraws(f"The columns of a table must have one shape; got {shapes}.")
    return np.stack(arrays, axis=1)


def _require_one_length(arrays: dict[KeyPath, np.ndarray]) -> None:
    lengths = {".".join(path): len(array) for path, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise RefusedDraws(
            f"Every array needs one row for each draw, but their lengths are {lengths}."
        )


def _by_chain(steps: np.ndarray, chains: int) -> np.ndarray:
    """Reshape (steps, chains, ...) to one row for each draw, with the chain varying fastest."""
    if steps.shape[1:2] != (chains,):
        raise RefusedDraws(
            f"With chains={chains}, each array must have the shape (steps, {chains}, ...); got "
            f"{steps.shape}."
        )
    return steps.reshape(len(steps) * chains, *steps.shape[2:])
