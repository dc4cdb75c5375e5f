"""Read a sweep's `params`, and trace a model for each point, or combination of their values."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mdjax._base.axes import Axis, Label, Point, points_of
from mdjax._base.trees import is_traced
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.numbers import differing
from mdjax._compiler.tracing.models import TracedModel, with_lifted
from mdjax._model import Model
from mdjax._run.eager import Options
from mdjax._store.identity import at_points

_MOST_POINTS = 10_000  # Each point is traced on its own, which takes some hundredths of a second.


def read_params(params: Any, make_model: Any) -> tuple[Axis, ...]:
    if not (isinstance(params, Mapping) and params and all(isinstance(n, str) for n in params)):
        raise TypeError(f'params must be a dict such as {{"alpha": [0.1, 0.2]}}; got {params!r}.')
    if not callable(make_model):
        raise TypeError(
            "With params, the first argument must be a function that makes a model from "
            f"{', '.join(params)}; got {make_model!r}."
        )
    axes = tuple(Axis(name, _read_labels(name, x), is_param=True) for name, x in params.items())
    if (size := math.prod(len(values) for values in params.values())) > _MOST_POINTS:
        raise ValueError(
            f"params has {size:,} combinations of values, over the limit of {_MOST_POINTS:,}. "
            "Split them between several sweeps, or use jax.vmap over estimate."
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
            # Convert through text, so that a float32 0.1 is labelled 0.1 and not 0.10000000149.
            value = float(str(number)) if isinstance(number, np.floating) else value.item()
        if not isinstance(value, Label):
            raise TypeError(
                f"params[{name!r}] must hold numbers or strings; got {value!r}. List names or "
                "positions, and look them up in the function that makes the model."
            )
        return value

    return tuple(map(label, np.asarray(values) if is_array else values))


def trace_points(
    make_model: Callable[..., Model],
    axes: tuple[Axis, ...],
    trace: Callable[[Model], TracedModel],
    options: Options,
) -> dict[int, TracedModel]:
    """Return the traced model of each point, keyed by the point's position in the grid.

    With `max_time`, the remaining points are left out once tracing them all would leave no time to
    draw. Points that an earlier run has begun are always traced, since their results must be
    checked against their models. The time for that is not counted, or a sweep that is resumed again
    and again would stall.
    """
    points, clock, models = points_of(axes), options.clock, {}

    def add(position: int) -> None:
        with _noting(points[position]):
            models[position] = trace(make_model(**points[position]))

    if clock and options.earlier:
        parts = at_points(options.earlier, axes, keep_all=False)
        with clock.paused():
            for position in (i for i, part in enumerate(parts) if part is not None):
                add(position)
    new = [position for position in range(len(points)) if position not in models]
    for done, position in enumerate(new, 1):
        add(position)
        if clock and not clock.affords_the_rest(done / len(new)):
            break
    positions = sorted(models)
    return dict(zip(positions, _sharing_code([models[i] for i in positions]), strict=True))


def _sharing_code(models: list[TracedModel]) -> list[TracedModel]:
    """Return equivalent models that share their `code` where possible, so that it compiles once."""
    codes = {model.code for model in models}
    if len(codes) == 1 or not all(code.rewrite for code in codes):
        return models

    # Tracing writes an integer, or a float in an inner loop or jit, into the code as a literal.
    # Literals that differ between the points are turned into parameters here. By then Python has
    # done its arithmetic on them, so each point computes what it would compute alone.
    alike = collections.defaultdict(list)
    for model in models:
        alike[len(model.numbers.literals)].append(model.numbers)
    lifted = {count: differing(traces) for count, traces in alike.items()}
    with contextlib.suppress(CompilerFault):
        general = [with_lifted(model, lifted[len(model.numbers.literals)]) for model in models]
        if len({model.code for model in general}) < len(codes):
            return general
    return models


@contextlib.contextmanager
def _noting(point: Point) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was at the point {point} of params.")
        raise
