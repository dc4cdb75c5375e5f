"""Keep a long eager run responsive, by working in short slices and showing a progress bar."""

import os
import sys
import time
from typing import Any

# The length of a slice, and so how long Ctrl-C, the progress bar or a checkpoint may have to wait.
SLICE_SECONDS = 0.2


class Slices:
    """Chooses how many steps a compiled loop takes before it returns to the host.

    Compiled code cannot read a clock, so each slice is sized from the speed of the one before.
    """

    def __init__(self) -> None:
        self._done, self._length, self._began = 0, 1, time.monotonic()

    def next_end(self) -> int:
        """Start timing a slice, and return the step count at which it should end."""
        self._began = time.monotonic()
        return self._done + self._length

    def reached(self, done: int) -> int:
        """Record that the slice ended at step `done`, and return how many steps it took."""
        steps, self._done = done - self._done, done
        fitting = steps * SLICE_SECONDS / max(time.monotonic() - self._began, 1e-6)
        self._length = max(1, int(min(fitting, 8 * self._length)))
        return steps


def is_shown(progress: bool | None) -> bool:
    """Return whether to show a progress bar.

    With `progress=None`, the bar is shown on a terminal or in a notebook, unless the environment
    variable TQDM_DISABLE is set.
    """
    stream = _stream()
    if stream is None or getattr(stream, "closed", False):  # A program may have no console.
        return False
    if progress is not None:
        return progress
    is_a_terminal = hasattr(stream, "isatty") and stream.isatty()
    return not os.environ.get("TQDM_DISABLE") and (_is_in_a_notebook() or is_a_terminal)


def progress_bar(progress: bool | None, *, unit: str, total: int | None = None) -> Any:
    """Return a tqdm bar. With `progress=None`, it appears only after a second."""
    # Notebooks get the text bar too, because tqdm's widget needs ipywidgets and warns without it.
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
