"""Check that all processes of a distributed call are making the same call."""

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
    """Raise in every process if their calls differ, or if the call cannot span hosts."""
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
            "max_time cannot be used in a call that spans several hosts, because their clocks "
            "would disagree. Use max_samples instead."
        )
    if job.is_single and team_size(job.points[0].sampler, devices, threads=1) == 1:
        raise ValueError(
            "all_hosts=True has nothing to share among the hosts, because each of this model's "
            "draws depends on the one before, or because the model calls back to Python. In the "
            "first case, pass chains= to run several chains. Otherwise, leave out all_hosts."
        )


def _require_agreement(parts: dict[str, Any]) -> None:
    """Raise in every process if any of these pytrees of text and arrays differs between them."""

    def digest_of(tree: PyTree) -> np.ndarray:
        leaves = [x if isinstance(x, str) else digest(x) for x in jax.tree.leaves(tree)]
        return np.frombuffer(xxhash.xxh3_128_digest(repr(leaves).encode()), np.uint32)

    digests = multihost_utils.process_allgather(np.stack([*map(digest_of, parts.values())]))
    differing = [name for i, name in enumerate(parts) if (digests[:, i] != digests[0, i]).any()]
    if differing:
        raise ValueError(
            f"The processes of this call differ in {' and in '.join(differing)}, so its result "
            "would mix different runs. Make the same call in every process. For a separate run in "
            "each process, make the call inside jax.default_device(jax.local_devices()[0])."
        )
