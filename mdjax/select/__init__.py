"""Pick the best of some designs, or those that meet a target, and stop paying for the rest."""

from mdjax.select._ask_tell import AskTell
from mdjax.select._calls import above, best
from mdjax.select._selection import Selection

__all__ = ["AskTell", "Selection", "above", "best"]
