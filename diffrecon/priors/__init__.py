"""Priors: energies that are low for plausible images."""

from diffrecon.priors._base import Prior
from diffrecon.priors._gibbs import Gibbs
from diffrecon.priors._mean import Gamma, Gaussian
from diffrecon.priors._relative import RelativeDifference
from diffrecon.priors._variation import TotalVariation

__all__ = ["Gamma", "Gaussian", "Gibbs", "Prior", "RelativeDifference", "TotalVariation"]
