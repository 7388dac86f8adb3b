"""Priors: energies that are low for plausible images."""

from diffrecon.priors._base import Prior, graph_leaves, has_kinks, splitting_of
from diffrecon.priors._bowsher import Bowsher
from diffrecon.priors._experts import ConvexRidge, FieldsOfExperts
from diffrecon.priors._generalized import TGV
from diffrecon.priors._gibbs import POTENTIALS, Gibbs
from diffrecon.priors._guide import (
    GivenGuide,
    Guide,
    Guided,
    check_guide,
    guides_of,
    images_of,
    needs_guide,
    stacked,
    uses_guide,
    with_guide,
)
from diffrecon.priors._haar import ShiftedHaar
from diffrecon.priors._layout import Layout, with_layout
from diffrecon.priors._likeness import Likeness, check_window, window
from diffrecon.priors._low_rank import LowRank
from diffrecon.priors._mean import Gamma, Gaussian
from diffrecon.priors._neighbors import GivenSpacing, Shift, Spacing, check_spacing, distance, opposite, voxel_sides
from diffrecon.priors._network_user import (
    Network,
    NetworkUser,
    axes_and_dtype,
    check_network,
    denoised,
    guide_channels,
    level,
    set_network,
)
from diffrecon.priors._networks import Denoiser, Energy, Gradient
from diffrecon.priors._potential import LearnedPotential
from diffrecon.priors._relative import RelativeDifference
from diffrecon.priors._space_time import SpaceTime, check_without_time
from diffrecon.priors._splitting import Duals, Splitting
from diffrecon.priors._variation import TotalVariation, Variation, differences
from diffrecon.priors._wavelet import Wavelet

__all__ = [
    "TGV",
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
    "LowRank",
    "Prior",
    "RelativeDifference",
    "ShiftedHaar",
    "SpaceTime",
    "TotalVariation",
    "Wavelet",
]
