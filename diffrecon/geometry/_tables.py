"""From a geometry and a grid to the tables that the kernels read."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels.chunks import split_views
from diffrecon._kernels.cpu.event_rays import event_rays
from diffrecon._kernels.tables.cone_views import ConeViews
from diffrecon._kernels.tables.pixel_map import PixelMap
from diffrecon._kernels.tables.rays_2d import Rays2D
from diffrecon._kernels.tables.rays_3d import TIE, Rays3D
from diffrecon._kernels.tables.ring_lines import RingLines
from diffrecon.geometry._geometry import Geometry, checked_rays
from diffrecon.geometry._grid import Grid, height_of, index_rates, indices_of, plane_of
from diffrecon.geometry.ct.beams import Beam
from diffrecon.geometry.ct.cone import ConeBeam
from diffrecon.geometry.ct.leaning import panel_offsets

PIECE = 1 << 16  # rays that are worked out at once, so that their float64 steps stay in the cache


def check_rays(geometry: Geometry, grid: Grid) -> None:
    """Raise ValueError unless the first view has rays that suit the grid."""
    points, _ = checked_rays(geometry.subset(slice(0, 1)))
    if points.shape[-1] != grid.ndim:
        raise ValueError(
            f"grid must be {points.shape[-1]}D like the rays of {type(geometry).__name__}, got shape {grid.shape}"
        )


def _voxel_rays(geometry: Geometry, grid: Grid) -> tuple[Tensor, Tensor]:
    """A point on each ray as an array index, and its change for each mm."""
    points, directions = checked_rays(geometry)
    return indices_of(grid, points), index_rates(grid, directions)


def _pieces(geometry: Geometry) -> list[Geometry]:
    whole = geometry.subset(slice(None))  # which asks a user's geometry for its rays only once
    return [whole.subset(views) for views in split_views(geometry.shape, PIECE)]


def rays_2d(geometry: Geometry, grid: Grid, dtype: torch.dtype) -> Rays2D:
    pieces = [Rays2D.through(*_voxel_rays(piece, grid), grid.shape).to(dtype) for piece in _pieces(geometry)]
    return Rays2D.join(pieces, None if geometry._has_own_rays else geometry._bin_forms(grid))


def rays_3d_at_once(geometry: Geometry, grid: Grid) -> Rays3D:
    """In float64, and with the graph of a learned geometry. A 2D grid counts as one slice."""
    points, directions = _voxel_rays(geometry, grid)
    if grid.ndim == 2:
        points, directions = pad(points, (1, 0)), pad(directions, (1, 0))
    windows = geometry._windows()
    if windows is not None and len(geometry.shape) > 1:
        points, directions = points[..., None, :], directions[..., None, :]
    return Rays3D.through(points, directions, (1, *grid.shape)[-3:], windows)


def rays_3d(geometry: Geometry, grid: Grid, dtype: torch.dtype) -> Rays3D:
    pieces = [rays_3d_at_once(piece, grid).to(dtype) for piece in _pieces(geometry)]
    return Rays3D(pieces[0].shape, torch.cat([p.axis for p in pieces]), torch.cat([p.table for p in pieces]))


def streamed_rays(geometry: Geometry, grid: Grid, dtype: torch.dtype) -> Rays3D:
    """``rays_3d``, by a kernel where there is one. That repays its compiling only for a long list of events."""
    if (ends := geometry._event_ends()) is None:
        return rays_3d(geometry, grid, dtype)
    centre = torch.zeros(grid.ndim, dtype=torch.float64, device="cpu")
    origin, rates = (
        pad(part, (3 - grid.ndim, 0)) for part in (indices_of(grid, centre), index_rates(grid, centre + 1))
    )
    return event_rays(ends, origin, rates, (1, *grid.shape)[-3:], dtype)


def strips(geometry: Geometry, grid: Grid, with_sides: bool) -> tuple[Tensor, Tensor]:
    """Which rays are steep, and each one's start, slope and length; ``with_sides``, also theirs for its two edges."""
    lines = rays_2d(geometry, grid, torch.float64)
    columns = [lines.start, lines.slope, lines.length]

    def major_first(pairs: Tensor) -> Tensor:
        pairs = pairs.reshape(-1, 2)
        return torch.where(lines.steep[:, None], pairs, pairs.flip(1)).T

    for side in (-0.5, 0.5) if with_sides else ():
        points, directions = torch.broadcast_tensors(*geometry._edges(side))
        major, minor = major_first(indices_of(grid, points))
        along, across = major_first(index_rates(grid, directions))
        columns += [minor - across / along * major, across / along]
    return lines.steep, torch.stack(columns, 1).detach()


def cone_views(geometry: Any, grid: Grid) -> ConeViews | None:
    """None unless each view is a point source and a flat panel."""
    if geometry._has_own_rays or (vectors := geometry._vectors()) is None:
        return None
    source, centre, across, up = vectors.unbind(1)
    rows, columns = geometry.bins
    corner = centre - source - (columns - 1) / 2 * across - (rows - 1) / 2 * up
    steps = [index_rates(grid, step) for step in (corner, across, up)]
    return ConeViews(grid.shape, grid.spacing, torch.stack([indices_of(grid, source), *steps], 1), geometry.bins)


def ring_lines(geometry: Geometry, grid: Grid) -> RingLines | None:
    """None unless the data are a sinogram of rings of detectors."""
    if geometry._has_own_rays or (chords := geometry._chords()) is None:
        return None
    first, second, heights = chords
    middle, way, plane = (first + second) / 2, second - first, plane_of(grid)
    lines = torch.cat([indices_of(plane, middle), index_rates(plane, way), way.norm(dim=-1, keepdim=True)], -1)
    shape, thickness = (1, *grid.shape)[-3:], grid.spacing[0]
    rise = heights[:, 1] - heights[:, 0]
    planes = torch.stack(
        [(heights.mean(1) - height_of(grid)) / thickness + (shape[0] - 1) / 2, rise / thickness, rise], 1
    )
    if _has_axial_ties(lines, planes):
        return None
    if (windows := geometry._windows()) is None:
        return RingLines(shape, lines, planes, lines.new_empty(0), 1.0)
    return RingLines(shape, lines, planes, torch.cat([windows[:1, 0], windows[:, 1]]), float(windows[0, 2]))


def _has_axial_ties(lines: Tensor, planes: Tensor) -> bool:
    """Whether a ray runs as far in z as in the plane. Rounding then picks its axis, and only its table tells how."""
    runs = lines[..., 2:4].abs().amax(-1)
    return any(bool(((runs - rise).abs() <= (1 - TIE) * rise).any()) for rise in planes[:, 1].abs().unique())


def pixel_map(beam: Beam, grid: Grid, margin: int, cone: ConeBeam | None = None) -> PixelMap:
    """For data with ``margin`` extra bins on both sides. For a ``cone``, ``beam`` is its central fan."""
    forms = beam._pencils(grid._plane) / beam.angles.new_tensor([[beam.spacing], [1]])
    centre = (beam.bins - 1) / 2 + beam.offset / beam.spacing + margin
    heights = None if cone is None else _heights(cone, grid)
    return PixelMap(grid.shape[-2:], beam.bins + 2 * margin, forms, centre, beam._curvature(), heights)


def _heights(cone: ConeBeam, grid: Grid) -> tuple[int, int, float, float, float]:
    rows = cone.bins[0]
    rows_per_mm = cone.source_to_detector / cone.source_to_origin / cone.spacing[0]  # at the axis
    middle = (rows - 1) / 2 + float(panel_offsets(cone)[0]) / cone.spacing[0]
    lowest = float(grid.coordinates()[0][0]) - cone.height
    return grid.shape[0], rows, middle, rows_per_mm * lowest, rows_per_mm * grid.spacing[0]
