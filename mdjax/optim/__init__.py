"""Stop optax training once it has stopped making progress, with no validation set."""

from mdjax.optim._fit import FitResult, fit
from mdjax.optim._report import Report, report, stopped
from mdjax.optim._state import Status
from mdjax.optim._wrapper import stop_when_converged

__all__ = ["FitResult", "Report", "Status", "fit", "report", "stop_when_converged", "stopped"]
