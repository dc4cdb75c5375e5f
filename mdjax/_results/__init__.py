"""The results that users read. Each is a read-only view of a run's `Record`."""

from mdjax._results.result import EstimationError, Result
from mdjax._results.sweep import SweepResult

__all__ = ["EstimationError", "Result", "SweepResult"]
