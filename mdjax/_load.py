"""Open any file that mdjax has written."""

from __future__ import annotations

from typing import Any

from mdjax._calls.api import result_of
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax._store.record import SavedRun
from mdjax.mcmc._calls import POSTERIORS
from mdjax.optim._files import FITS, SavedFit
from mdjax.select import _selection


def load(path: PathLike) -> Any:
    """Open a checkpoint, or a saved `Result`, `SweepResult`, `Selection` or `Posterior`.

    The checkpoint of an `estimate` or a `sweep` gives that run's result as it stood when saved.

    Args:
        path: a file that was written by a `save` method or by `checkpoint=`.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.normal), mdjax.rules.planned()
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1)
        >>> result.save("result.npz")
        >>> print(mdjax.load("result.npz").mean == result.mean)
        True
    """
    selections = {_selection.FORMAT: (_selection.FORMAT_VERSION, _selection.from_entries)}
    stored = storage.read_entries(path, storage.RUNS | selections | POSTERIORS | FITS)
    if isinstance(stored, SavedFit):
        return stored.result
    return result_of(stored) if isinstance(stored, SavedRun) else stored
