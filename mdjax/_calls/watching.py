"""What the progress bar says of a block of seeds."""

from __future__ import annotations

from typing import Any

import numpy as np

from mdjax._base.status import Status
from mdjax._calls.run import Run
from mdjax._engine.driver import Seeds
from mdjax._engine.ledger import Phase

_FEWEST_BATCHES = 8  # behind a forecast


def show(bar: Any, run: Run, block: Seeds, *, cells_done: int) -> None:
    """The widest half-width that is still open; for one estimate, also the draws foreseen."""
    cells, ledger = block.cells, block.path.ledger
    main = np.array([run.rule.batches.ends[t] for t in ledger.batch.t], float)[:, None]
    position = (ledger.position.to_numpy() * (ledger.phase != Phase.BETWEEN))[:, None]
    finishing, n_final = cells.has(Status.FINISHING), cells.n_final.to_numpy()

    # The half-width of a cell that is finishing is the one that it will end with.
    unmade = np.where(finishing, np.maximum(n_final / np.maximum(position, main.clip(1)), 1), 1)
    widths = cells.half_width[..., -run.settings.subject.size :].max(-1) * np.sqrt(unmade)
    widths = widths[cells.open if cells.open.any() else cells.answered]
    if np.isfinite(widths).any():
        bar.set_postfix_str(f"± {widths[np.isfinite(widths)].max():.2g}", refresh=False)
    if not run.is_single:
        bar.update(cells_done - bar.n)
        return

    drawn = (main + position)[0, 0] if cells.open[0, 0] else cells.n_samples.to_numpy()[0, 0]
    foreseen = np.where(finishing, main + n_final, np.where(cells.open, cells.n_needed, drawn))
    is_early = cells.has(Status.RUNNING)[0, 0] and ledger.batch.t[0] < _FEWEST_BATCHES
    known = np.isfinite(foreseen[0, 0]) and not is_early
    bar.total = (
        int(np.clip(float(foreseen[0, 0]), drawn, run.settings.max_samples)) if known else None
    )
    bar.update(int(drawn) - bar.n)
