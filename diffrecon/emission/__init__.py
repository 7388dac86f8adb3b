"""What stands between counts and an activity in PET and SPECT: scatter, randoms and the detectors' efficiencies."""

from diffrecon.emission._crystals import crystal_efficiencies, estimate_randoms, pair_efficiencies, randoms_from_singles
from diffrecon.emission._estimate import NoScatterEstimate, estimate_scatter
from diffrecon.emission._single_scatter import single_scatter
from diffrecon.emission._windows import smoothed_window

__all__ = [
    "crystal_efficiencies",
    "estimate_randoms",
    "estimate_scatter",
    "pair_efficiencies",
    "randoms_from_singles",
    "single_scatter",
]
