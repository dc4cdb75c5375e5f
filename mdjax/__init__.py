"""Have I sampled enough? Stopping rules for Monte Carlo with dependent draws, in JAX."""

from mdjax import mcmc, models, optim, plot, random, rules, schedules, select, statistics
from mdjax._ask_tell.api import AskTell
from mdjax._calls.api import estimate, sweep
from mdjax._diagnostics.flags import DiagnosticWarning
from mdjax._load import load
from mdjax._model import Model, iid
from mdjax._results import EstimationError, Result, SweepResult
from mdjax._status import Status
from mdjax._version import __version__

__all__ = [
    "AskTell",
    "DiagnosticWarning",
    "EstimationError",
    "Model",
    "Result",
    "Status",
    "SweepResult",
    "__version__",
    "estimate",
    "iid",
    "load",
    "mcmc",
    "models",
    "optim",
    "plot",
    "random",
    "rules",
    "schedules",
    "select",
    "statistics",
    "sweep",
]
