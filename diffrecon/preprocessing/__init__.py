"""From raw measurements to data that a solver can use."""

from diffrecon.geometry import arc_correct, fan_to_parallel, single_slice_rebin
from diffrecon.preprocessing._center import Axis, find_center, locate_axis
from diffrecon.preprocessing._completion import complete
from diffrecon.preprocessing._flat_field import flat_field, line_integrals, warn_of_made_up, working
from diffrecon.preprocessing._hardening import correct_beam_hardening, hardening_curve
from diffrecon.preprocessing._hounsfield import CT_ENERGY, hounsfield_to_attenuation
from diffrecon.preprocessing._metal import metal_threshold, reduce_metal
from diffrecon.preprocessing._phase import Propagation, paganin
from diffrecon.preprocessing._stripes import remove_stripes
from diffrecon.preprocessing._weights import about_one, noise_weights, steadied
from diffrecon.preprocessing._zingers import REACH, calm_mean, remove_zingers
from diffrecon.solvers import logged_counts

__all__ = [
    "arc_correct",
    "complete",
    "correct_beam_hardening",
    "fan_to_parallel",
    "find_center",
    "flat_field",
    "hounsfield_to_attenuation",
    "noise_weights",
    "paganin",
    "reduce_metal",
    "remove_stripes",
    "single_slice_rebin",
]
