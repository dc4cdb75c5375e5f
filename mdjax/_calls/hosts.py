"""Make sure that the processes of a distributed call are all making the same one."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import xxhash
from jax.experimental import multihost_utils

from mdjax._base.arrays import PyTree
from mdjax._compiler.signatures import digest


def require_agreement(parts: dict[str, Any]) -> None:
    """Raise in every process if any of these trees of text and arrays differs between them."""

    def mark(tree: PyTree) -> np.ndarray:
        leaves = [x if isinstance(x, str) else digest(x) for x in jax.tree.leaves(tree)]
        return np.frombuffer(xxhash.xxh3_128_digest(repr(leaves).encode()), np.uint32)

    marks = multihost_utils.process_allgather(np.stack([*map(mark, parts.values())]))
    differing = [name for i, name in enumerate(parts) if (marks[:, i] != marks[0, i]).any()]
    if differing:
        raise ValueError(
            f"The processes of this call differ in {' and in '.join(differing)}, so its result "
            "would be a mixture. Make the same call in each. For a separate run in each process, "
            "call it inside jax.default_device(jax.local_devices()[0])."
        )
