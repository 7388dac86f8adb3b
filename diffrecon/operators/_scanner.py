"""What a PET scanner's own structure gives: the angle-of-view matrix, and its sensitivity by symmetry."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels import backends
from diffrecon._kernels.cpu import angle_of_view
from diffrecon._kernels.cpu.assemble import assemble
from diffrecon._kernels.rays import Rays
from diffrecon.geometry import Grid, PETScanner
from diffrecon.geometry._grid import centred
from diffrecon.operators._matrix import MatrixOperator
from diffrecon.operators._rays import ray_kernel


def angle_of_view_matrix(scanner: object, grid: Grid, backend: str) -> MatrixOperator:
    """For each pixel and tube, the fraction of directions that end in the tube's two detectors."""
    if not isinstance(scanner, PETScanner) or scanner.rings > 1 or scanner.tof:
        raise ValueError(
            f"model='angle-of-view' needs one PET ring without time of flight, got {scanner}; use 'joseph'"
        )
    count = scanner.detectors
    # The kernel follows the detectors counter-clockwise, so it sees a clockwise ring's pixels mirrored.
    edges = scanner.replace(clockwise=False)._positions(torch.arange(count, device="cpu") - 0.5)
    # A pixel is sampled about six times per detector width, and always at its centre.
    samples = min(2 * math.ceil(3 * max(grid.spacing) * count / (2 * math.pi * scanner.radius)) + 1, 15)
    shifts = torch.cartesian_prod(*(centred(samples) / samples * step for step in grid.spacing[::-1]))
    centres, tubes = torch.cartesian_prod(*grid.coordinates()).flip(1), scanner._tubes()
    centres[:, 1] *= -1 if scanner.clockwise else 1
    shape, table = (len(centres), math.prod(scanner.shape)), (centres, shifts, edges, torch.maximum(tubes, tubes.T))
    what, advice = "the angle-of-view matrix", "model='joseph' marches along the rays and stores no matrix"
    _checks.fits_memory(what, 28 * len(centres) * count * (1 + samples / 6), advice)
    columns = assemble(angle_of_view.fill, shape, len(shifts) * (count + 1), torch.float64, *table)
    A = MatrixOperator(columns.transposed(), grid.shape, scanner.shape, backend=backend).float()
    vars(A).update(geometry=scanner, grid=grid, _model="angle-of-view")
    return A


def axial_sensitivity(scanner: PETScanner, grid: Grid, backend: str, like: Tensor) -> Tensor:
    """The back-projection of all lines. Planes that are whole slices apart share one, which is shifted along z."""
    (first, second), live, slices = scanner.detector_pairs(), scanner._live(), grid.shape[0]
    rings, pitch = scanner._plane_rings, scanner.ring_spacing / grid.spacing[0]
    middle = (rings.mean(1) - (scanner.rings - 1) / 2) * pitch + (slices - 1) / 2  # as a slice index
    below = (middle + 1e-9).floor()
    kinds, kind = (
        torch.stack([rings.diff()[:, 0], middle - below], 1).round(decimals=7).unique(dim=0, return_inverse=True)
    )
    total, backend = like.new_zeros(grid.shape), backends.choose(backend, like.device)
    for k in range(len(kinds)):
        planes = (kind == k).nonzero()[:, 0].tolist()
        points, directions = scanner._lines(first[live], second[live], rings[planes[0]])
        # The lines of a plane fit a slab, with room for one sample beyond the ring.
        reach = math.ceil(abs(kinds[k, 0]) * pitch * (0.5 + max(grid.spacing) / scanner.radius)) + 2
        points = grid._indices(points) + points.new_tensor([reach - below[planes[0]], 0, 0])
        rays = Rays.through(points, grid._index_rates(directions), (2 * reach + 1, *grid.shape[1:])).to(like.dtype)
        slab = ray_kernel(rays, backend, like.device).adjoint(like.new_ones(1, len(rays))).view(rays.shape)
        for plane in planes:
            bottom = int(below[plane]) - reach
            low, high = max(bottom, 0), min(bottom + len(slab), slices)
            if low < high:
                total[low:high].add_(slab[low - bottom : high - bottom], alpha=int(scanner._pair_counts[plane]))
    return total
