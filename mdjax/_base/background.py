"""Run work, such as a compilation, on a background thread."""

from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

Value = TypeVar("Value")


def in_background(work: Callable[[], Value]) -> futures.Future[Value]:
    thread = futures.ThreadPoolExecutor(1)
    pending = thread.submit(work)
    thread.shutdown(wait=False)
    return pending
