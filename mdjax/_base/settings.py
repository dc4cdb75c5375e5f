"""The JAX settings under which mdjax's own code runs.

The caller's settings still apply to the model, which is traced before these take effect.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax


def default_platform() -> str:
    """Return the platform of the caller's default device, or else JAX's default backend."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Switch off the JAX settings that would break an eager call, for this thread only."""
    with (
        jax.set_mesh(None),
        jax.disable_jit(False),
        jax.debug_nans(False),  # The loop uses NaN for values that are not yet known.
        jax.debug_infs(False),  # The loop uses infinities as the ends of an empty range.
        jax.debug_key_reuse(False),
        jax.transfer_guard("allow"),
    ):
        yield
