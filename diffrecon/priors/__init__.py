"""Priors: energies that are low for plausible images."""

from diffrecon.priors._base import Prior
from diffrecon.priors._bowsher import Bowsher
from diffrecon.priors._experts import ConvexRidge, FieldsOfExperts
from diffrecon.priors._gibbs import Gibbs
from diffrecon.priors._mean import Gamma, Gaussian
from diffrecon.priors._networks import Denoiser, Energy, Gradient
from diffrecon.priors._potential import LearnedPotential
from diffrecon.priors._relative import RelativeDifference
from diffrecon.priors._space_time import SpaceTime
from diffrecon.priors._variation import TotalVariation

__all__ = [
    "Bowsher",
    "ConvexRidge",
    "Denoiser",
    "Energy",
    "FieldsOfExperts",
    "Gamma",
    "Gaussian",
    "Gibbs",
    "Gradient",
    "LearnedPotential",
    "Prior",
    "RelativeDifference",
    "SpaceTime",
    "TotalVariation",
]
