"""How a long eager run stays in touch: short slices of work, and a bar."""

import os
import sys
import time
from typing import Any

SLICE_SECONDS = 0.2  # how long Ctrl-C, the bar and a checkpoint may have to wait


class Slices:
    """Sizes the slices of a compiled loop, which cannot read a clock, from their speed so far."""

    def __init__(self) -> None:
        self._done, self._length, self._began = 0, 1, time.monotonic()

    def next_end(self) -> int:
        self._began = time.monotonic()
        return self._done + self._length

    def reached(self, done: int) -> int:
        """Returns the steps that the slice took."""
        steps, self._done = done - self._done, done
        fitting = steps * SLICE_SECONDS / max(time.monotonic() - self._began, 1e-6)
        self._length = max(1, int(min(fitting, 8 * self._length)))
        return steps


def is_shown(progress: bool | None) -> bool:
    """By default, on a terminal or in a notebook, unless tqdm's own switch is set."""
    stream = _stream()
    if stream is None or getattr(stream, "closed", False):  # as in a program with no console
        return False
    if progress is not None:
        return progress
    is_a_terminal = hasattr(stream, "isatty") and stream.isatty()
    return not os.environ.get("TQDM_DISABLE") and (_is_in_a_notebook() or is_a_terminal)


def progress_bar(progress: bool | None, *, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. With `progress=None` it waits for a second before it shows."""
    # The text bar serves notebooks too: the widget one needs ipywidgets and warns without it.
    from tqdm import tqdm

    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        disable=not is_shown(progress),
        delay=1.0 if progress is None else 0.0,
        file=_stream(),
    )


def _stream() -> Any:
    return sys.stdout if _is_in_a_notebook() else sys.stderr


def _is_in_a_notebook() -> bool:
    return "ipykernel" in sys.modules
