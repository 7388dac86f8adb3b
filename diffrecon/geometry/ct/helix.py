"""A helix as views that are parallel when seen along its axis, for weighted FBP."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon._kernels.chunks import split_views
from diffrecon._kernels.tables.helix_map import HelixMap
from diffrecon.geometry._angles import TURN
from diffrecon.geometry._grid import Grid, centred, corner_radius
from diffrecon.geometry.ct.beams import ParallelBeam, axis_distances, fan_angles
from diffrecon.geometry.ct.cone import ConeBeam, central_fan
from diffrecon.geometry.ct.leaning import panel_offsets
from diffrecon.geometry.ct.redundancy import SHIFTED, detector_sides

_FULL = 0.6  # of the rows, which count fully. More would use the dose better, and streak more in a wide cone
_WIDEST_STEP = math.radians(20)  # between two views, across which rays can still be interpolated
_REBINNED = 1 << 20  # values at a time


def obstacle_to_helix(cone: ConeBeam) -> str | None:
    fan, angles = central_fan(cone), cone.angles.sort().values
    (short, long), widest = detector_sides(fan), float(fan_angles(fan).abs().max())
    if short < SHIFTED * long:
        return "FBP has no formula for a helix whose panel is shifted to one side"
    if angles[-1] - angles[0] < TURN or angles.diff().max() > _WIDEST_STEP:
        return f"FBP needs a helix of a turn or more, with views at most {math.degrees(_WIDEST_STEP):g}° apart"
    # A line's two ends must between them see all heights until the next half turn.
    height = cone.bins[0] * cone.spacing[0] * cone.source_to_origin / cone.source_to_detector
    steepest = 2 * math.cos(widest) ** 2 * math.pi / (math.pi + 2 * widest)
    if abs(cone.pitch) > steepest * height:
        return f"FBP needs a pitch of at most {steepest * height:.3g} mm for this helix, got {abs(cone.pitch):.3g}"
    return None


class Wedges(NamedTuple):
    """The parallel views: so many from ``first π / directions`` on, each with the bins of ``beam``."""

    beam: ParallelBeam  # over half a turn, from the first one on
    first: int
    views: int


def wedges_of(cone: ConeBeam, directions: int) -> Wedges:
    fan = central_fan(cone)
    t, gamma, step = axis_distances(fan), fan_angles(fan), math.pi / directions
    spacing = fan.spacing * fan.source_to_origin / fan.source_to_detector
    first = math.ceil(float(cone.angles.min() - gamma.min()) / step)
    count = math.floor(float(cone.angles.max() - gamma.max()) / step) + 1 - first
    angles = (first % (2 * directions) + torch.arange(directions, dtype=torch.float64, device="cpu")) * step
    beam = ParallelBeam(directions, int((t[-1] - t[0]) / spacing) + 1, spacing, -float(t[0] + t[-1]) / 2)
    beam.angles = angles
    return Wedges(beam, first, max(count, 0))


def directions_of(cone: ConeBeam) -> int:
    """As many in half a turn as the scan has views."""
    return max(round(math.pi * (len(cone.angles) - 1) / float(cone.angles.max() - cone.angles.min())), 1)


def row_presence(rows: int) -> Tensor:
    """It falls smoothly to the panel's top and bottom, so that a view enters a voxel without a streak."""
    outward = centred(rows).abs() / (rows / 2)
    return (math.pi / 2 * ((outward - _FULL) / (1 - _FULL)).clamp_min(0)).cos() ** 2


class Rebinning:
    """Interpolates the parallel views, weighted by their rows' presence and shortened to their shadows."""

    def __init__(self, cone: ConeBeam, wedges: Wedges, like: Tensor) -> None:
        fan, beam = central_fan(cone), wedges.beam
        gamma = (beam.positions() / cone.source_to_origin).asin()
        u = cone.source_to_detector * gamma.tan()
        column = ((u - fan.positions()[0]) / fan.spacing).clamp(0, fan.bins - 1)
        left = column.floor().clamp_max(fan.bins - 2)
        shadows = (u**2 + cone.source_to_detector**2).sqrt()
        heights = centred(cone.bins[0]) * cone.spacing[0] - panel_offsets(cone)[0]
        weights = row_presence(cone.bins[0])[:, None] * shadows / torch.hypot(shadows, heights[:, None])
        path, order = cone.angles.sort()
        step = math.pi / len(beam.angles)
        bearings = (wedges.first + torch.arange(wedges.views, dtype=torch.float64, device="cpu")) * step
        self.path, self.bearings, self.gamma = (a.to(like) for a in (path - path[0], bearings - path[0], gamma))
        self.left, self.order = left.long().to(like.device), order.to(like.device)
        self.right_share, self.weights = (column - left).to(like)[:, None], weights.to(like)
        self.runs = split_views((wedges.views, *weights.shape), _REBINNED)

    def __call__(self, y: Tensor, run: slice) -> Tensor:
        """``(..., views, rows, bins)`` for one of ``runs``."""
        source = self.bearings[run, None] + self.gamma
        after = torch.searchsorted(self.path, source).clamp(1, len(self.path) - 1)
        way = (source - self.path[after - 1]) / (self.path[after] - self.path[after - 1]).clamp_min(1e-9)

        def columns(views: Tensor) -> Tensor:
            return y.mT[..., views, self.left, :].lerp(y.mT[..., views, self.left + 1, :], self.right_share)

        earlier, later = columns(self.order[after - 1]), columns(self.order[after])
        return earlier.lerp(later, way.clamp(0, 1)[..., None]).mT * self.weights


def helix_map(cone: ConeBeam, wedges: Wedges, grid: Grid, margin: int) -> HelixMap:
    """For parallel views with ``margin`` extra bins on both sides."""
    beam, radius, rows = wedges.beam, cone.source_to_origin, cone.bins[0]
    forms = torch.stack(beam._forms(grid._plane), 1) / radius
    rows_per_mm = cone.source_to_detector / radius / cone.spacing[0]  # at the axis
    start = cone.height + cone.pitch * wedges.first / (2 * len(beam.angles))
    centre = (beam.bins - 1) / 2 + beam.offset / beam.spacing + margin
    middle = (rows - 1) / 2 + float(panel_offsets(cone)[0]) / cone.spacing[0]
    lengths = float(grid.coordinates()[0][0]) - start, grid.spacing[0], cone.pitch / TURN
    constants = centre, radius / beam.spacing, middle, *(rows_per_mm * length for length in lengths)
    return HelixMap(grid.shape, wedges.views, beam.bins + 2 * margin, forms, row_presence(rows), constants)


def views_seeing(cone: ConeBeam, grid: Grid) -> Tensor:
    """Those that the parallel views through this grid draw on."""
    depth = (cone.source_to_origin + corner_radius(grid)) / cone.source_to_detector
    reach = depth * ((cone.bins[0] / 2 + 1) * cone.spacing[0] + abs(float(panel_offsets(cone)[0])))
    turn = 2 * float(fan_angles(central_fan(cone)).abs().max()) + 2 * float(cone.angles.sort().values.diff().max())
    distances = (cone.height + cone.pitch * cone.angles / TURN - grid.center[2]).abs()
    return (distances <= grid.extent[0] / 2 + reach + abs(cone.pitch) * turn / TURN).nonzero()[:, 0]
