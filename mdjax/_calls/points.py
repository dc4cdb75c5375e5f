"""The points of a sweep over model parameters, and a traced model for each."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from mdjax._base.axes import Axis, Label, Point, points_of
from mdjax._base.trees import is_traced
from mdjax._compiler.tracing import TracedModel
from mdjax._model import Model

_MOST_POINTS = 10_000  # Each is traced and run on its own, which takes some hundredths of a second.


def read_params(params: Any, make_model: Any) -> tuple[Axis, ...]:
    if params is None:
        return ()
    if not (isinstance(params, Mapping) and params and all(isinstance(n, str) for n in params)):
        raise TypeError(f'params must be a dict such as {{"alpha": [0.1, 0.2]}}; got {params!r}.')
    if not callable(make_model):
        raise TypeError(
            "With params, the first argument must be a function that makes a model from "
            f"{', '.join(params)}; got {make_model!r}."
        )
    axes = tuple(
        Axis(name, _read_labels(name, values), is_param=True) for name, values in params.items()
    )
    if (size := math.prod(len(values) for values in params.values())) > _MOST_POINTS:
        raise ValueError(
            f"params make {size:,} points, over the limit of {_MOST_POINTS:,}. Split them between "
            "several sweeps, or use jax.vmap over estimate."
        )
    return axes


def _read_labels(name: str, values: Any) -> tuple[Label, ...]:
    if is_traced(values):
        raise TypeError(
            f"params[{name!r}] labels an axis, so it cannot be traced by jit or vmap. Let the "
            "function that makes the model close over traced values."
        )
    is_array = getattr(values, "ndim", None) == 1
    if not (is_array or isinstance(values, list | tuple | range)) or not len(values):
        raise ValueError(f"params[{name!r}] must list at least one value; got {values!r}.")

    def label(value: Any) -> Label:
        if getattr(value, "ndim", None) == 0:
            number = np.asarray(value)[()]
            # Through its text, so that a float32 0.1 is labelled 0.1.
            value = float(str(number)) if isinstance(number, np.floating) else value.item()
        if not isinstance(value, Label):
            raise TypeError(
                f"params[{name!r}] must hold numbers or strings; got {value!r}. List names or "
                "positions, and look them up in the function that makes the model."
            )
        return value

    return tuple(map(label, np.asarray(values) if is_array else values))


def trace_points(
    make_model: Callable[..., Model], axes: tuple[Axis, ...], trace: Callable[[Model], TracedModel]
) -> list[TracedModel]:
    """What `trace` makes of each point's model, all with the same `code` if that can be had."""

    def at(point: Point, *, as_arrays: bool = False) -> TracedModel:
        with _noting(point):
            return trace(make_model(**{n: _array(x) if as_arrays else x for n, x in point.items()}))

    points = points_of(axes)
    plain = [at(point) for point in points]
    if len(codes := {model.code for model in plain}) > 1:
        # A Python number is written into the code of an inner loop or jit, and an array is not.
        with contextlib.suppress(Exception):  # Then it needs plain numbers, as for a shape.
            general = [at(point, as_arrays=True) for point in points]
            if len({model.code for model in general}) < len(codes):
                return general
    return plain


def _array(value: Label) -> Any:
    return jnp.asarray(value) if isinstance(value, int | float) else value


@contextlib.contextmanager
def _noting(point: Point) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was at the point {point} of params.")
        raise
