"""Pass 64-bit numbers to and from a callback as pairs of 32-bit words.

`jax.enable_x64` applies to one thread. A callback may run on another thread, where JAX would narrow
its arguments and its results to 32 bits.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import io_callback

from mdjax._base.arrays import Array
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import Operation, Program


def protect_wide_callbacks(program: Program) -> Program:
    return rewrite(within_bodies(program, protect_wide_callbacks), _rule)


def _rule(builder: Builder, op: Operation) -> Slots | None:
    if op.name not in ("pure_callback", "io_callback"):
        return None
    inputs, outputs = ([builder.avals[slot] for slot in slots] for slots in (op.inputs, op.outputs))
    if not any(map(_is_wide, inputs + outputs)):
        return None

    def on_host(*words: Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            pairs = zip(words, inputs, strict=True)
            arguments = [np.array(x).view(a.dtype)[..., 0] if _is_wide(a) else x for x, a in pairs]
            results = op.params["callback"](
                *jax.device_put(arguments, jax.local_devices(backend="cpu")[0])
            )
        return [
            np.array(x, a.dtype)[..., None].view(np.uint32) if _is_wide(a) else x
            for x, a in zip(results, outputs, strict=True)
        ]

    def call(*operands: jax.Array) -> list[jax.Array]:
        words = [lax.bitcast_convert_type(x, np.uint32) if _is_wide(x) else x for x in operands]
        types = [
            jax.ShapeDtypeStruct((*a.shape, 2), np.uint32) if _is_wide(a) else a for a in outputs
        ]
        if op.name == "io_callback":
            results = io_callback(on_host, types, *words, ordered=op.params["ordered"])
        else:
            results = jax.pure_callback(
                on_host, types, *words, vmap_method=op.params["vmap_method"]
            )
        pairs = zip(results, outputs, strict=True)
        return [lax.bitcast_convert_type(x, a.dtype) if _is_wide(a) else x for x, a in pairs]

    return builder.emit(call, *op.inputs)


def _is_wide(value: Any) -> bool:
    return str(value.dtype) in ("float64", "int64", "uint64")
