"""Sampling masks, trajectories, coil maps and echo-planar corrections for ``dr.MRI``."""

from diffrecon.mri._coils import estimate_coil_maps, has_middle, root_sum_of_squares, simulate_coil_maps
from diffrecon.mri._compression import virtual_coils
from diffrecon.mri._delays import delays, spokes_of
from diffrecon.mri._echo_planar import in_step, mismatch_in, mismatch_of, raw_lines, sort_lines
from diffrecon.mri._fold_over import two_sets
from diffrecon.mri._masks import poisson_disc_mask, random_mask, regular_mask
from diffrecon.mri._partial import with_missing_side
from diffrecon.mri._trajectories import density_weights, radial_trajectory, spiral_trajectory

__all__ = [
    "density_weights",
    "estimate_coil_maps",
    "poisson_disc_mask",
    "radial_trajectory",
    "random_mask",
    "raw_lines",
    "regular_mask",
    "root_sum_of_squares",
    "simulate_coil_maps",
    "sort_lines",
    "spiral_trajectory",
]
