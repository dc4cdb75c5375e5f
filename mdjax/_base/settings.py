"""JAX's settings while mdjax's own code runs. The caller's have shaped the model's trace."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax


def default_platform() -> str:
    """That of the device which the caller has chosen, or else of JAX's default."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For an eager call. All of these belong to this thread, and are put back."""
    with (
        jax.set_mesh(None),
        jax.disable_jit(False),
        jax.debug_nans(False),  # NaN marks what is not yet known,
        jax.debug_infs(False),  # and infinity an empty range.
        jax.debug_key_reuse(False),
        jax.transfer_guard("allow"),
    ):
        yield
