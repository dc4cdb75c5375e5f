"""Read-only views of a run's record."""

from mdjax._results.result import EstimationError, Result
from mdjax._results.sweep import SweepResult

__all__ = ["EstimationError", "Result", "SweepResult"]
