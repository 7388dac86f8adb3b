"""Grids and scanners: where the pixels and the rays are."""

from diffrecon.geometry._angles import TURN, between_angles, coverage, distinct, likely_unit, path_order, shortest_turn
from diffrecon.geometry._frames import Frames
from diffrecon.geometry._geometry import (
    OWN_KINDS,
    Geometry,
    Invert,
    ListedRays,
    bore_of,
    checked_rays,
    chords_of,
    events_in_all,
    follows_from_arguments,
    is_sinogram,
    rays_in_each_bin,
    timing_windows,
    traced,
    traits_of,
    without_timing,
)
from diffrecon.geometry._grid import (
    Grid,
    centred,
    corner_radius,
    edges_of,
    has_spacing_of,
    height_of,
    index_rates,
    indices_of,
    lie_together,
    overlaps,
    plane_of,
    signed_steps,
    volume_of,
)
from diffrecon.geometry._kept import kept
from diffrecon.geometry._orbit import MOST_VIEWS, UPRIGHT, fixed, frozen_at, in_graph, learned_tensors, plain, with_axis
from diffrecon.geometry._rebin import (
    arc_correct,
    evenly_spaced,
    fan_to_parallel,
    fill_bins,
    single_slice_rebin,
    to_half_turn,
    to_parallel_slices,
)
from diffrecon.geometry._slices import invert_slices
from diffrecon.geometry._tables import (
    PIECE,
    check_rays,
    cone_views,
    pixel_map,
    rays_2d,
    rays_3d,
    rays_3d_at_once,
    ring_lines,
    streamed_rays,
    strips,
)
from diffrecon.geometry.ct.beams import Beam, FanBeam, ParallelBeam, fan_angles
from diffrecon.geometry.ct.coarsen import coarsened
from diffrecon.geometry.ct.cone import (
    ConeBeam,
    FreeConeBeam,
    central_beam,
    central_fan,
    reach_of,
    rows_seeing,
    some_rows,
)
from diffrecon.geometry.ct.helix import Rebinning, directions_of, helix_map, obstacle_to_helix, views_seeing, wedges_of
from diffrecon.geometry.ct.leaning import hides_its_axis, leans_into_the_beam, panel_offsets, tilt_of, untilted
from diffrecon.geometry.ct.parallel_3d import ParallelBeam3D, row_beam, view_shares
from diffrecon.geometry.ct.planes import Radon3D, solid_angles
from diffrecon.geometry.ct.redundancy import (
    detector_sides,
    joins_halves,
    missing_lines,
    needs_bridging,
    ray_weights,
    with_wedges_bridged,
)
from diffrecon.geometry.ct.truncation import (
    Extension,
    extended,
    holding_grid,
    is_long,
    is_truncated,
    object_grid,
    truncated_samples,
)
from diffrecon.geometry.mri.kspace import EchoPlanar, KSpace, SpinWarp, cartesian_positions, from_middle, sampling_of
from diffrecon.geometry.mri.trajectory import check_reach, checked_trajectory, likely_units, reaches, unit_factors
from diffrecon.geometry.pet.blocks import normals_of
from diffrecon.geometry.pet.detectors import DetectorArray, chance_of, faces_of, timing_of
from diffrecon.geometry.pet.list_mode import (
    ListMode,
    Scanner,
    could_record,
    events_by_frame,
    scanner_of,
    sinogram_index,
)
from diffrecon.geometry.pet.ring_tables import angle_of_view_table, axial_slabs, sampled_planes
from diffrecon.geometry.pet.rings import (
    FWHM,
    TOF,
    PETScanner,
    detector_places,
    live_members,
    live_tubes,
    ring_pairs_in_planes,
    segment_of,
)
from diffrecon.geometry.spect.camera import SPECTCamera
from diffrecon.geometry.spect.materials import attenuation_of
from diffrecon.geometry.spect.pinhole import PinholeCamera, hole_places, hole_views
from diffrecon.geometry.spect.response import Collimator, Photopeak, Scatter, mean_energy

__all__ = [
    "TOF",
    "Collimator",
    "ConeBeam",
    "DetectorArray",
    "EchoPlanar",
    "FanBeam",
    "Frames",
    "FreeConeBeam",
    "Geometry",
    "Grid",
    "KSpace",
    "ListMode",
    "PETScanner",
    "ParallelBeam",
    "ParallelBeam3D",
    "Photopeak",
    "PinholeCamera",
    "Radon3D",
    "SPECTCamera",
    "Scatter",
    "SpinWarp",
]
