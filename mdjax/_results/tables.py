"""Lay a result out as named columns over named axes, for printing, pandas and xarray."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.axes import Axis
from mdjax._store.record import TOLERANCES, Record

# These axes take their labels from the columns of tolerances and deltas.
GRID_AXES = (*TOLERANCES, "tolerance", "delta")


class Column(NamedTuple):
    axes: tuple[int, ...]  # The table's axes along which the column may vary.
    values: np.ndarray

    def at(self, index: tuple[int, ...]) -> Any:
        return self.values[tuple(index[axis] for axis in self.axes)]

    def spread(self, shape: tuple[int, ...]) -> np.ndarray:
        others = tuple(axis for axis in range(len(shape)) if axis not in self.axes)
        return np.broadcast_to(np.expand_dims(self.values, others), shape)


class Table(NamedTuple):
    dims: list[str]  # The names of the axes of `ok`, and then "component".
    shape: tuple[int, ...]
    coordinates: dict[str, Column]  # The columns that identify a row's run and component.
    fields: dict[str, Column]

    @staticmethod
    def of(
        record: Record,
        *,
        own_axes: tuple[Axis, ...],
        asked: dict[str, Array],
        by_component: dict[str, Array],
        by_run: dict[str, Array],
    ) -> Table:
        """Build a table whose axes are the record's leading axes, `own_axes` and the components.

        `asked` holds the tolerances and delta. The fields in `by_component` have an axis of
        components, and those in `by_run` do not.
        """
        unnamed = record.shape[: len(record.shape) - len(record.axes)]
        axes: dict[str, Any] = {
            "run" if len(unnamed) == 1 else f"run_{i}": np.arange(size)
            for i, size in enumerate(unnamed)
        }
        taken = {*axes, *GRID_AXES, "seed", "component", *by_component, *by_run}
        for axis in (*record.axes, *own_axes):
            clashes = axis.is_param and axis.name in taken
            axes["param_" * clashes + axis.name] = axis.to_numpy()
        dims, (shape,) = [*axes, "component"], {x.shape for x in by_component.values()}
        coordinates = {
            name: Column((i,), labels)
            for i, (name, labels) in enumerate(axes.items())
            if name not in GRID_AXES
        }
        for name, values in asked.items():
            own = ["delta"] if name == "delta" else GRID_AXES[:-1]
            coordinates[name] = _compact(values, shape, keep=[dim in own for dim in dims])
        labels, runs = record.settings.subject.labels(), tuple(range(len(axes)))
        if labels == [""]:
            by_run, by_component = {n: x[..., 0] for n, x in by_component.items()} | by_run, {}
        else:
            coordinates["component"] = Column((len(axes),), np.array(labels))
        fields = {name: Column((*runs, len(axes)), x) for name, x in by_component.items()}
        fields |= {name: Column(runs, np.asarray(x)) for name, x in by_run.items()}
        return Table(dims, shape, coordinates, fields)

    def to_columns(self) -> dict[str, np.ndarray]:
        columns = self.coordinates | self.fields
        return {name: column.spread(self.shape).flatten() for name, column in columns.items()}

    def to_xarray(self, attributes: dict[str, Any]) -> Any:
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: run `pip install xarray`.") from error

        def variables(columns: dict[str, Column]) -> dict[str, Any]:
            return {n: ([self.dims[i] for i in c.axes], c.values) for n, c in columns.items()}

        return xarray.Dataset(variables(self.fields), variables(self.coordinates), attributes)


def _compact(values: Array, shape: tuple[int, ...], *, keep: list[bool]) -> Column:
    """Make a column without the axes along which `values` is constant, except those in `keep`."""
    axes = tuple(
        axis
        for axis, stays in enumerate(keep)
        if stays or 0 in shape or (values != np.take(values, [0], axis)).any()
    )
    index = tuple(slice(None) if axis in axes else 0 for axis in range(len(shape)))
    return Column(axes, np.asarray(np.broadcast_to(values, shape)[index]))
