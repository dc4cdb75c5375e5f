"""Stop optax training once it has stopped making progress, with no validation set.

`fit` runs a whole training job, and `stop_when_converged` wraps the optimizer in a loop of your
own. Both keep an *averaged iterate*, which is a mean of recent parameter values, and now and then
pause training to test it on fresh gradients. Parameters that have passed are called *certified*.
`find_minimum` estimates the minimiser of a small, smooth loss, with error bars.
"""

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
