"""Make sure that the processes of a distributed call are all making the same one."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import xxhash
from jax.experimental import multihost_utils

from mdjax._base.arrays import PyTree
from mdjax._compiler.signatures import digest
from mdjax._run.arrangement import team_size
from mdjax._run.job import Job
from mdjax._run.machine import Devices
from mdjax._store.record import Identity, SavedRun


def require_one_call(
    job: Job, identities: list[Identity], earlier: SavedRun | None, devices: Devices, *, timed: bool
) -> None:
    _require_agreement(
        {
            "the key": job.key_data,
            "the model or its data": [identity.model for identity in identities],
            "the rule": (identities[0].rule, repr(identities[0].own_rule)),
            "the tolerances or the budget": job.target,
            "n_seeds, params, keep_draws or the versions": repr(
                (job.n_seeds, job.axes, job.settings.keep_draws, job.settings.versions)
            ),
            "max_time": repr(timed),
            "the run to be continued": earlier and earlier.record.cells,
        }
    )
    if timed:
        raise ValueError(
            "max_time cannot serve a call that spans hosts, whose clocks would disagree. Use "
            "max_samples."
        )
    if job.is_single and team_size(job.points[0].sampler, devices, threads=1) == 1:
        raise ValueError(
            "all_hosts=True has nothing to share: this model's draws follow one another, or "
            "call back to Python. For a recurrence, pass chains=."
        )


def _require_agreement(parts: dict[str, Any]) -> None:
    """Raise in every process if any of these trees of text and arrays differs between them."""

    def digest_of(tree: PyTree) -> np.ndarray:
        leaves = [x if isinstance(x, str) else digest(x) for x in jax.tree.leaves(tree)]
        return np.frombuffer(xxhash.xxh3_128_digest(repr(leaves).encode()), np.uint32)

    digests = multihost_utils.process_allgather(np.stack([*map(digest_of, parts.values())]))
    differing = [name for i, name in enumerate(parts) if (digests[:, i] != digests[0, i]).any()]
    if differing:
        raise ValueError(
            f"The processes of this call differ in {' and in '.join(differing)}, so its result "
            "would be a mixture. Make the same call in each. For a separate run in each process, "
            "call it inside jax.default_device(jax.local_devices()[0])."
        )
