"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from mdjax.plot._grids import complexity, reliability
from mdjax.plot._parameters import estimates
from mdjax.plot._paths import convergence, variances
from mdjax.plot._race import race
from mdjax.plot._training import training

__all__ = ["complexity", "convergence", "estimates", "race", "reliability", "training", "variances"]
