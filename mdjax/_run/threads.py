"""Threads that run compiled steps. JAX's settings belong to a thread, so they bring their own."""

from __future__ import annotations

from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

import jax

from mdjax._base.settings import own_settings

Value = TypeVar("Value")


class Threads:
    def __init__(self, count: int) -> None:
        self._pool, self._x64 = futures.ThreadPoolExecutor(count), jax.enable_x64.value

    def submit(self, function: Callable[..., Value], *arguments: Any) -> futures.Future[Value]:
        return self._pool.submit(self._call, function, arguments)

    def close(self) -> None:
        """Without waiting, so that Ctrl-C is answered at once."""
        self._pool.shutdown(wait=False)

    def _call(self, function: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
        with own_settings(), jax.enable_x64(self._x64):
            return function(*arguments)
