"""Priors: energies that are low for plausible images."""

from diffrecon.priors._base import Prior
from diffrecon.priors._gibbs import Gibbs

__all__ = ["Gibbs", "Prior"]
