"""What `fit` returns, and what it shows to a callback."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax.optim._report import Report


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["params", "report", "aux"],
    meta_fields=[],
    drop_fields=["history"],
)
@dataclasses.dataclass(frozen=True)
class FitResult:
    """The outcome of `fit`. Check `ok`.

    Attributes:
        params: The certified parameters. If the run ended early, the latest averaged iterate; after
            `BLEW_UP` or `NON_FINITE`, the best one; after another failure, where the run ended.
        report: The last `Report`.
        history: A `Report` for each change of phase or bound. Empty under `jit` or `vmap`.
        aux: With `has_aux`, what the loss returned at the last step that trained.

    Examples:
        >>> def loss(w, key):
        ...     return (w - 3 - jax.random.normal(key)) ** 2 / 2
        >>> result = mdjax.optim.fit(loss, 0.0, optax.sgd(0.1), jax.random.key(0), loss_tol=0.01)
        >>> print(result.ok, result.history[-1].steps == result.report.steps)
        True True
    """

    params: PyTree
    report: Report
    history: tuple[Report, ...] = dataclasses.field(default=(), repr=False)
    aux: PyTree = None

    @property
    def ok(self) -> jax.Array:
        """Whether `params` are certified."""
        return self.report.ok

    @property
    def status(self) -> jax.Array:
        """How the run ended, as the integer of a `Status`."""
        return self.report.status

    def __getitem__(self, index: Any) -> FitResult:
        """Runs of a result from `vmap`, indexed as `ok` is."""
        report = self.report[index]
        params, aux = jax.tree.map(lambda x: x[index] if np.ndim(x) else x, (self.params, self.aux))
        return FitResult(params, report, aux=aux)

    def __str__(self) -> str:
        return str(self.report)


class Progress(NamedTuple):
    """What `fit` shows its callback."""

    step: int  # the steps so far, held ones included
    params: PyTree  # the averaged iterate, which is the one to evaluate
    loss: float  # of the latest minibatch that was trained on
    aux: PyTree  # of the same, with `has_aux`
    report: Report
