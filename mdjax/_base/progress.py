"""The progress bar of long eager runs."""

import sys
from typing import Any


def progress_bar(progress: bool | None, *, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. With `progress=None` it shows after a second, on a terminal or in a notebook."""
    notebook = "ipykernel" in sys.modules
    # The text bar serves notebooks too: the widget one needs ipywidgets and warns without it.
    from tqdm import tqdm

    automatic = progress is None
    shown = (notebook or sys.stderr.isatty()) if automatic else progress
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        disable=not shown,
        delay=1.0 if automatic else 0.0,
        file=sys.stdout if notebook else sys.stderr,
    )
