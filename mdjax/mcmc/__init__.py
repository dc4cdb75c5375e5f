"""Sample a posterior with NUTS, until its means and intervals are known to a stated error."""

from mdjax.mcmc._calls import sample_density, sample_model
from mdjax.mcmc._posterior import Posterior

__all__ = ["Posterior", "sample_density", "sample_model"]
