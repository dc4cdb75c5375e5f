"""The warnings that a call will be slower than it could be. They cast no doubt on its result."""

from __future__ import annotations

from mdjax._compiler.tiling import chains_to_fill_an_accelerator
from mdjax._flags import warn
from mdjax._loop.draws.sampler import Sampler
from mdjax._run.devices import chosen_devices
from mdjax._run.job import Job

_UNDERUSED = 16  # times too few chains
_TOLD_OF_FEW_CHAINS: set[Sampler] = set()


def warn_of_few_chains(job: Job) -> None:
    if chosen_devices(all_hosts=False)[0].platform == "cpu":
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
        "same, but slower. To ask for that, and so silence this, give the model rewrite=False."
    )
