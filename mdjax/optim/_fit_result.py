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
        params: The trained parameters, which have passed the test if `ok`. If the run was
            interrupted or ran out of steps, data or time, they are the latest averaged iterate.
            After `BLEW_UP` or `NON_FINITE` they are the average with the lowest training loss, and
            after any other failure they are the parameters at which the run ended.
        report: The last `Report`.
        history: A `Report` for each change of status or bound. It is empty under `jit` or `vmap`.
        aux: With `has_aux`, the auxiliary output of the loss at the last training step.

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
        """Whether `params` passed the test of convergence, so that the guarantee applies."""
        return self.report.ok

    @property
    def status(self) -> jax.Array:
        """How the run ended, as the integer of a `Status`."""
        return self.report.status

    def __getitem__(self, index: Any) -> FitResult:
        """Select runs from a result that `vmap` made, with an index into the axes of `ok`."""
        report = self.report[index]
        params, aux = jax.tree.map(lambda x: x[index] if np.ndim(x) else x, (self.params, self.aux))
        return FitResult(params, report, aux=aux)

    def __str__(self) -> str:
        return str(self.report)


class Progress(NamedTuple):
    """What `fit` shows its callback."""

    step: int  # The steps so far, including those spent on tests.
    params: PyTree  # The averaged iterate. These are the parameters to evaluate.
    loss: float  # The loss of the latest minibatch that was trained on.
    aux: PyTree  # With `has_aux`, the loss's auxiliary output on that minibatch.
    report: Report
