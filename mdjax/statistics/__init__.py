"""Statistics to pass as `statistic=`, which also takes any differentiable function of the means."""

from mdjax.statistics._tails import expected_shortfall, quantile

__all__ = ["expected_shortfall", "quantile"]
