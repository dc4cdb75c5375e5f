"""Plot when each design was dropped from a selection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mdjax.plot._common import add_legend, axes_or_new
from mdjax.select import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 20  # With more designs than this, the axis shows ranks instead of names.


def race(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw a line for each design, from the best down, whose length is its number of draws.

    Examples:
        >>> def sample(mean, key):
        ...     return mean * jax.random.exponential(key)
        >>> result = mdjax.select.best(sample, np.linspace(1, 2, 6), jax.random.key(0), eps=0.1)
        >>> mdjax.plot.race(result).get_xlabel()
        'draws before it left the race'
    """
    from matplotlib.ticker import LogLocator

    if not isinstance(result, Selection):
        raise TypeError(f"This plot needs a result of mdjax.select; got {type(result).__name__}.")
    ax, table = axes_or_new(ax), result.to_table()
    rank, draws, stays = table["rank"], table["n_samples"], table["survivor"]
    groups = {"chosen" if result.ok else "still in the race": stays, "left the race": ~stays}
    if "above" in table:
        sides = {"above": table["above"] & ~stays, "not above": ~table["above"] & ~stays}
        groups = sides | {"still in the race": stays}
    is_named = len(rank) <= _MOST_NAMED
    for colour, (label, chosen) in zip(("C1", "C0", "C2"), groups.items(), strict=False):
        if chosen.any():
            ax.hlines(
                rank[chosen], 1, np.maximum(draws[chosen], 1), colour, linewidth=0.5 + is_named
            )
            ax.plot(
                draws[chosen], rank[chosen], "o", color=colour, ms=2 + 3 * is_named, label=label
            )
    if is_named:
        ax.set_yticks(rank, [*map(result._label, range(len(rank)))])
    ax.set(xscale="log", xlabel="draws before it left the race", ylabel="" if is_named else "rank")
    ax.set_xlim(left=result._race.goal.min_samples / 2)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.yaxis.set_inverted(True)
    add_legend(ax)
    return ax
