"""Stopping rules. `planned` suits most uses; docs/guide/rules.md compares them."""

from mdjax.rules._bounded import bounded
from mdjax.rules._custom import custom
from mdjax.rules._higher_moments import higher_moments
from mdjax.rules._known_variance import known_variance
from mdjax.rules._paper import conditional, empirical, theoretical
from mdjax.rules._planned import planned
from mdjax.rules._pooled import pooled
from mdjax.rules._replicated import replicated
from mdjax.rules._sequential import sequential
from mdjax.rules._steady_state import steady_state

__all__ = [
    "bounded",
    "conditional",
    "custom",
    "empirical",
    "higher_moments",
    "known_variance",
    "planned",
    "pooled",
    "replicated",
    "sequential",
    "steady_state",
    "theoretical",
]
