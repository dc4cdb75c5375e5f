"""Warn of problems that a model's code reveals, and record them as flags in the result.

The loop sees only draws, so these flags are added to its record afterwards. `warn_of_few_chains`
and `warn_of_fault` only say that a call will be slow, and set no flag.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Float, Int
from mdjax._base.axes import shape_of
from mdjax._base.trees import array_module, float_dtype
from mdjax._compiler.tiling import chains_to_fill_an_accelerator
from mdjax._compiler.tracing.models import TracedModel
from mdjax._diagnostics.drift import DOUBLINGS, remaining_drift
from mdjax._diagnostics.flags import ADVICE, Flag, warn, with_its_diagnostic
from mdjax._loop.draws.chains import Sampler
from mdjax._run.job import Job
from mdjax._run.machine import Machine
from mdjax._store.record import Record

_UNDERUSED = 16  # Warn if an accelerator has room for more than this many times the chains.
_TOLD_OF_FEW_CHAINS: set[Sampler] = set()
# A bias or a drift is flagged only if it passes these shares of the half-width. A drift is allowed
# more, since it is read from a coarse table that can overstate it.
_HARMLESS_BIAS = 1 / 4
_HARMLESS_DRIFT = 1 / 2


def warnings_of(model: TracedModel, *, chains: int, needs_law: bool) -> dict[Flag, str]:
    """Return the doubts that are known before any draw is made, each with its message.

    `needs_law` says that the call relies on the distribution of the draws, and not only on their
    mean.
    """
    reading = model.reading
    found = {
        Flag.IGNORED_KEY: reading.ignores_key,
        Flag.SHARED_KEY: chains > 1 and model.code.start is None and reading.advances_a_key,
        Flag.ADAPTED_LAW: needs_law and model.may_change_its_law,
    }
    warnings = {flag: ADVICE[flag] for flag, is_found in found.items() if is_found}
    if events := [message for message, bias in reading.coarse if bias == np.inf]:
        warnings[Flag.COARSE_EVENT] = events[0]
    return warnings


def warn_of_narrow_floats(model: TracedModel) -> None:
    """Warn of 16-bit random numbers at once, since a traced call cannot weigh their bias."""
    for message, bias in model.reading.coarse:
        if bias < np.inf:
            warn(message)


class Doubts(NamedTuple):
    """The doubts that the models' code raises, with a row for each point of a sweep's `params`."""

    flags: Int[Array, " points"]  # The flags that apply whatever the draws turn out to be.
    bias: Float[Array, " points"]  # The bias of 16-bit random numbers, in standard deviations.
    # The tables of `remaining_drift`, or None unless the rule seeks a steady state and a model has
    # a part that may drift.
    drift: Float[Array, "points doublings raw"] | None

    @staticmethod
    def of(job: Job, warnings: list[dict[Flag, str]]) -> Doubts:
        models, settings = [point.model for point in job.points], job.settings
        flags = [np.bitwise_or.reduce([0, *map(with_its_diagnostic, own)]) for own in warnings]
        biases = [max([0.0, *(x for _, x in m.reading.coarse if x < np.inf)]) for m in models]
        drifts = [*map(remaining_drift, models)] if job.cells.mixing is not None else []
        drift = None
        if any(table is not None for table in drifts):
            none = np.zeros((DOUBLINGS, settings.draw.size), float_dtype())
            drift = array_module(drifts).stack([none if x is None else x for x in drifts])
        doubts = Doubts(np.array(flags, np.int32), np.array(biases, float_dtype()), drift)
        # A point that was never traced takes the row of zeros that is appended here.
        rows = np.full(math.prod(shape_of(job.axes)), len(models))
        rows[[*job.positions]] = np.arange(len(models))
        xp = array_module(doubts)
        return jax.tree.map(lambda x: xp.concatenate([x, xp.zeros_like(x[:1])])[rows], doubts)

    def marked(self, record: Record) -> Record:
        """Return the record with these doubts added to its flags."""
        if self.drift is None and not (self.flags.any() or self.bias.any()):
            return record
        xp, cells = array_module((self, record)), record.cells
        flags, bias = (x.reshape(*record.shape, 1, 1, 1) for x in (self.flags, self.bias))
        found = {Flag.NARROW_FLOATS: bias * cells.std > _HARMLESS_BIAS * cells.half_width}
        if self.drift is not None:
            found[Flag.DRIFT] = self._drift_at_the_end(record) > _HARMLESS_DRIFT * cells.half_width
        for flag, is_found in found.items():
            is_found &= cells.answered[..., None]
            flags = flags | xp.where(is_found, with_its_diagnostic(flag), 0).astype(np.int32)
        return record.with_cells(cells._replace(flags=cells.flags | flags))

    def _drift_at_the_end(self, record: Record) -> jax.Array:
        """Return each cell's remaining drift, at the last power of 2 that its chains passed."""
        assert self.drift is not None
        xp, counts, settings = array_module((self, record)), record.cells.n_samples, record.settings
        steps = (counts.to_numpy() if xp is np else counts.to_float()) / settings.chains
        rows = xp.log2(xp.maximum(steps, 1)).astype(np.int32)
        after_the_table = [(0, 0), (0, 1), (0, settings.components - settings.draw.size)]
        table = xp.pad(self.drift, after_the_table)
        points = np.arange(len(table)).reshape(*record.shape, 1, 1)
        return table[points, xp.minimum(rows, DOUBLINGS)]


def warn_of_few_chains(job: Job, machine: Machine) -> None:
    if machine.chosen_devices(all_hosts=False)[0].platform == "cpu":
        return
    for model, sampler in job.points:
        if not model.code.rewrite or sampler.stages.calls_back or model.reading.advances_a_key:
            continue  # More chains would not help.
        enough = chains_to_fill_an_accelerator(sampler.stages, job.n_seeds)
        if sampler.chains * _UNDERUSED < enough and sampler not in _TOLD_OF_FEW_CHAINS:
            _TOLD_OF_FEW_CHAINS.add(sampler)
            warn(
                "Each draw of this model waits for the one before, so with "
                f"chains={sampler.chains} most of the accelerator is idle. "
                f'Ask for chains={enough}, or call under jax.default_device("cpu").'
            )


def warn_of_fault(fault: str) -> None:
    warn(
        f"mdjax could not rewrite this model ({fault}), so it runs as written. The draws are the "
        "same, but they take longer. To silence this warning, give the model rewrite=False."
    )
