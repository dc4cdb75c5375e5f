"""Check mdjax's copies of JAX's generator and samplers against the JAX in use.

The compiler replaces the random generator and the gamma and Poisson samplers with its own versions,
which must give the same numbers. Each check runs once in a process, on a background thread while
the call is being traced.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random as jr

from mdjax._base.background import in_background
from mdjax._base.settings import default_platform, own_settings
from mdjax._base.threefry import STANDARD
from mdjax._compiler.builder import trace
from mdjax._compiler.faults import CompilerFault, blamed
from mdjax._compiler.options import QUICK, compile_with
from mdjax._compiler.passes import PASSES
from mdjax._compiler.program import Program, walk
from mdjax._compiler.tracing.models import ModelCode

# The test suite checks the generator on these releases of JAX. Skipping that check at run time
# saves the first call a quarter of a second.
_GENERATOR_IS_KNOWN = ("0.10.2", "0.12.1", "0.12.2")
_WORDS = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_SHAPES = np.array([-1, -0.5, 0, 0.1, 0.9, 1, 1.1, 2.5, 40, np.nan], np.float32)
_RATES = np.array([-1, 0, 0.1, 3, 9.9, 10, 10.5, 11, 12, 15, 20, 40, 1e3, np.nan], np.float32)


def _generator(key: jax.Array) -> jax.Array:
    return jr.bits(jr.fold_in(jr.split(key, 3)[2], 5), (2, 4), np.uint32)


def _gamma(key: jax.Array) -> jax.Array:
    return jr.gamma(key, _SHAPES, dtype=np.float32)


def _log_gamma(key: jax.Array) -> jax.Array:
    return jr.loggamma(key, _SHAPES, dtype=np.float32)


def _poisson(key: jax.Array) -> jax.Array:
    return jr.poisson(key, _RATES, (4, len(_RATES)), np.int32)


def begin(code: ModelCode) -> list[futures.Future[None]]:
    """Start the checks of the copies that this model will use, and return their futures."""
    is_rewritten = code.rewrite and code.partitionable
    known = {_generator} if jax.__version__ in _GENERATOR_IS_KNOWN else set()
    samplers = _samplers(code.step) - known if is_rewritten else ()
    return [_begin(sample, jax.default_device.value) for sample in samplers]


def require(code: ModelCode) -> None:
    """Wait for this model's checks, and raise `CompilerFault` if one fails."""
    for check in begin(code):
        check.result()


@functools.lru_cache(maxsize=128)
def _samplers(step: Program) -> set[Callable[[jax.Array], jax.Array]]:
    samplers: set[Callable[[jax.Array], jax.Array]] = set()
    for name, params in walk(step.operations):
        if name.startswith("random_"):
            samplers.add(_generator)
        if name == "random_gamma":
            samplers.add(_log_gamma if params.get("log_space") else _gamma)
        if name == "random_poisson":
            samplers.add(_poisson)
    return samplers


@functools.cache
def _begin(sample: Callable[[jax.Array], jax.Array], device: Any) -> futures.Future[None]:
    """Start one check. It is given the caller's default device, which JAX sets per thread."""
    return in_background(lambda: _compare(sample, device))


@blamed()
def _compare(sample: Callable[[jax.Array], jax.Array], device: Any) -> None:
    def both(words: jax.Array) -> tuple[jax.Array, jax.Array]:
        key = jr.wrap_key_data(words, impl=STANDARD)
        program, numbers = trace(lambda key: [sample(key)], key)
        for change in PASSES:
            program = change(program)
        return program(numbers, *jnp.unstack(words))[0], sample(key)

    with jax.threefry_partitionable(True), own_settings(), jax.default_device(device):
        options = QUICK if default_platform() == "cpu" else {}
        ours, theirs = jax.device_get(compile_with(jax.jit(both).lower(_WORDS), options)(_WORDS))
    rounding = 1e-3 * (ours.dtype.kind == "f")
    if not np.allclose(ours, theirs, rtol=rounding, atol=1e-30, equal_nan=True):
        name = sample.__name__.strip("_").replace("_", " ")
        raise CompilerFault(f"the {name} of JAX {jax.__version__} differs from mdjax's copy of it")
