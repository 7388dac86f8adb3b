"""Tables that follow from the symmetry of a ring of detectors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon._kernels.tables.rays_3d import Rays3D
from diffrecon.geometry._grid import Grid, centred, height_of, index_rates, indices_of
from diffrecon.geometry.pet.rings import PETScanner, detector_places, live_tubes, segment_of

_MOST_SAMPLES = 15  # along a pixel's side
_FEWEST_SEGMENTS = 8  # in a view
_AT_THE_ENDS = 2  # rings from an end, for each step in the stride between segments
_GOLDEN = 0.382  # of the stride, by which the segments move from view to view, to spread evenly


class AngleOfView(NamedTuple):
    centres: Tensor  # (pixels, 2)
    shifts: Tensor  # (samples, 2), from a pixel's centre
    edges: Tensor  # (detectors, 2), where each one begins
    tubes: Tensor  # (detectors, detectors): the bin of each pair, or -1


def angle_of_view_table(scanner: PETScanner, grid: Grid) -> AngleOfView:
    count = scanner.detectors
    # The kernel follows the detectors counter-clockwise, so it sees a clockwise ring's pixels mirrored.
    edges = detector_places(scanner.replace(clockwise=False), torch.arange(count, device="cpu") - 0.5)
    centres = torch.cartesian_prod(*grid.coordinates()).flip(1)
    centres[:, 1] *= -1 if scanner.clockwise else 1
    # A pixel is sampled about six times per detector width, and always at its centre.
    widths = max(grid.spacing) * count / (2 * math.pi * scanner.radius)
    samples = min(2 * math.ceil(3 * widths) + 1, _MOST_SAMPLES)
    shifts = torch.cartesian_prod(*(centred(samples) / samples * step for step in grid.spacing[::-1]))
    tubes = scanner._tubes()
    return AngleOfView(centres, shifts, edges, torch.maximum(tubes, tubes.T))


class Slab(NamedTuple):
    """One plane's rays through a few slices, and the planes that are copies of it further along z."""

    rays: Rays3D
    copies: list[tuple[int, int]]  # the volume's slice at the slab's bottom, and how many ring pairs the plane sums


def axial_slabs(scanner: PETScanner, grid: Grid) -> Iterator[Slab]:
    """Planes with the same ring difference that lie whole slices apart share a slab."""
    first, second = (detectors[live_tubes(scanner)] for detectors in scanner.detector_pairs())
    rings = scanner._plane_rings
    pitch = scanner.ring_spacing / grid.spacing[0]  # in slices
    middle = (rings.mean(1) - (scanner.rings - 1) / 2) * pitch + (grid.shape[0] - 1) / 2
    middle = middle - height_of(grid) / grid.spacing[0]
    below = (middle + 1e-9).floor()
    likeness = torch.stack([rings.diff()[:, 0], middle - below], 1).round(decimals=7)
    kinds, kind_of_plane = likeness.unique(dim=0, return_inverse=True)
    for kind, (difference, _) in enumerate(kinds.tolist()):
        planes = (kind_of_plane == kind).nonzero()[:, 0].tolist()
        points, directions = scanner._lines(first, second, rings[planes[0]])
        # The lines of a plane fit a slab, with room for one sample beyond the ring.
        reach = math.ceil(abs(difference) * pitch * (0.5 + max(grid.spacing) / scanner.radius)) + 2
        points = indices_of(grid, points) + points.new_tensor([reach - below[planes[0]], 0, 0])
        rays = Rays3D.through(points, index_rates(grid, directions), (2 * reach + 1, *grid.shape[1:]))
        yield Slab(rays, [(int(below[plane]) - reach, int(scanner._pair_counts[plane])) for plane in planes])


class Sample(NamedTuple):
    """Some views and some planes of a scanner, and for how many planes each of those stands."""

    scanner: PETScanner
    views: slice
    planes: Tensor
    weights: Tensor


def sampled_planes(scanner: PETScanner, rays: float) -> Iterator[Sample]:
    """About so many ``rays`` that stand for all. Each view takes every few segments, and the next view others.

    Few planes cross the voxels at the scanner's ends, so more of those are taken.
    """
    middles, segments = (
        scanner._plane_rings.mean(1),
        segment_of(scanner, scanner._plane_rings.diff()[:, 0].round().long()),
    )
    wanted = min(math.prod(scanner.shape) / rays, len(segments.unique()) / _FEWEST_SEGMENTS, scanner.shape[0])
    widest = 1 << max(math.ceil(math.log2(wanted)), 0)
    inward = torch.minimum(middles, scanner.rings - 1 - middles) / (_AT_THE_ENDS * scanner.span)
    strides = (2 ** inward.clamp(1, widest).log2().floor()).long()  # which nest, as powers of two
    for first in range(min(widest, scanner.shape[0])):
        views, offset = slice(first, None, widest), first * (round(_GOLDEN * widest) | 1)
        planes = ((segments + offset) % strides == 0).nonzero()[:, 0]
        part = scanner.subset(views)
        part._plane_rings, part._pair_counts = scanner._plane_rings[planes], scanner._pair_counts[planes]
        yield Sample(part, views, planes, strides[planes])
