"""Compile with XLA options. They only affect speed, so any that XLA rejects is dropped."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

# CPU options for code with many small operations, which take longer to compile than to run.
BRISK: dict[str, Any] = {}
if jax.__version_info__[:2] == (0, 10):
    BRISK["xla_cpu_use_fusion_emitters"] = False
# CPU options for such code when its arrays are also so small that optimising never pays.
QUICK = BRISK | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except Exception:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        if known == options:
            raise
    return lowered.compile(known)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x + 1).lower(np.int32(0)).compile({name: value})
    except Exception:
        return False
    return True
