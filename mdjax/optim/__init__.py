"""Stop optax training once it has stopped making progress, with no validation set."""

from mdjax.optim._fit import fit
from mdjax.optim._fit_result import FitResult
from mdjax.optim._minimum import find_minimum
from mdjax.optim._report import Report, averaged, report, stopped
from mdjax.optim._state import Status
from mdjax.optim._wrapper import stop_when_converged

__all__ = [
    "FitResult",
    "Report",
    "Status",
    "averaged",
    "find_minimum",
    "fit",
    "report",
    "stop_when_converged",
    "stopped",
]
