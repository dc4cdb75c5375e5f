"""Pick the best of several designs, or those that meet a target, with few draws of the rest.

A *design* is one candidate, such as a policy or a set of parameters. The designs *race*: they are
evaluated in rounds, and each leaves the race once its draws have decided its case.
"""

from mdjax.select._ask_tell import AskTell
from mdjax.select._calls import above, best
from mdjax.select._selection import Selection

__all__ = ["AskTell", "Selection", "above", "best"]
