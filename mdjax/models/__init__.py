"""Ready-made models."""

from mdjax.models._arch import arch1
from mdjax.models._control_variates import control_variates
from mdjax.models._importance_sampling import importance_sampling
from mdjax.models._population import population
from mdjax.models._sobol import sobol
from mdjax.models._stratified import stratified
from mdjax.models._vegas import vegas
from mdjax.models._with_controls import with_controls

__all__ = [
    "arch1",
    "control_variates",
    "importance_sampling",
    "population",
    "sobol",
    "stratified",
    "vegas",
    "with_controls",
]
