"""Write and read the file of a posterior. A checkpoint has the same format."""

from __future__ import annotations

from typing import Any

import numpy as np

from mdjax._base.layout import Layout
from mdjax._status import Status
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax.mcmc._nuts import Chains, Metric, Point, Steps, StepSize
from mdjax.mcmc._run import Run
from mdjax.mcmc._summary import Goal
from mdjax.mcmc._warm_up import Window

FORMAT, FORMAT_VERSION = "mdjax_posterior", 1

# The name under which each field is stored, in the order of the fields. Existing files depend on
# these names, so they must never change.
_NAMES: dict[Any, list[str]] = {
    Point: "position potential gradient".split(),
    StepSize: "step/current step/average step/shortfall step/steps step/centre".split(),
    Metric: "metric/scale metric/directions metric/stretches".split(),
    Steps: [
        f"steps/{name}"
        for name in "draw position gradient potential energy acceptance leapfrogs divergent".split()
    ],
    Goal: "eps rtol std_tol delta interval".split(),
    Window: "window/end window/number window/closing window/agreed".split(),
}


def write(
    path: PathLike,
    status: Status,
    run: Run,
    goal: Goal,
    layout: Layout,
    identity: dict[str, str],
    keep_draws: int | None,
) -> None:
    header = {FORMAT: FORMAT_VERSION, "status": int(status), "identity": identity}
    header |= {"done": run.done, "n_gradients": run.n_gradients, "keep_draws": keep_draws}
    header |= {"layout": storage.encode_layout(layout)}
    records = *run.chains, *run.joined().pieces, goal, run.window
    arrays = {n: x for record in records for n, x in zip(_NAMES[type(record)], record, strict=True)}
    storage.write_entries(path, header, arrays)


def fields_from(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Any, ...]:
    """Return the arguments that `write` was given after `path`. Raise if the shapes disagree."""

    def read(kind: Any) -> Any:
        return kind(*(x if x is None or x.ndim else x.item() for x in map(stored, _NAMES[kind])))

    def stored(name: str) -> Any:
        return arrays.get(name) if name == "interval" else arrays[name]

    chains, layout = (
        Chains(*map(read, (Point, StepSize, Metric))),
        storage.decode_layout(header["layout"]),
    )
    pieces: tuple[Steps, ...] = (read(Steps),) if "steps/draw" in arrays else ()
    run = Run(chains, read(Window), header["done"], header["n_gradients"], pieces)
    if run.kept and pieces[0].draw.shape != (run.n_chains, run.kept, layout.size):
        raise ValueError("its entries do not fit together")
    return (
        Status(header["status"]),
        run,
        read(Goal),
        layout,
        header["identity"],
        header["keep_draws"],
    )
