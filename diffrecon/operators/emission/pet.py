"""Projectors for PET detectors."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.cpu import angle_of_view
from diffrecon._kernels.cpu.sparse_assembly import assemble
from diffrecon._modules import hold
from diffrecon.geometry import (
    Grid,
    Invert,
    PETScanner,
    angle_of_view_table,
    axial_slabs,
    bore_of,
    evenly_spaced,
    invert_slices,
    kept,
    plane_of,
    timing_windows,
    to_parallel_slices,
    traced,
    traits_of,
    without_timing,
)
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.rows import check_entries
from diffrecon.operators.emission.coincidence import CoincidenceProjector
from diffrecon.operators.matrices.matrix import MatrixOperator
from diffrecon.operators.rays.learned_geometry import ray_projector
from diffrecon.operators.rays.rays_3d import ray_kernel


class PETProjector(CoincidenceProjector):
    """Coincidences from the pixels between the detectors. ``stored`` is the matrix of a model that has one."""

    def __init__(
        self, geometry: Any, scanner: Any, grid: Grid, backend: str, stored: LinearOperator | None = None
    ) -> None:
        rays, lines = rays_and_lines(geometry, grid, backend)
        super().__init__(geometry, grid, backend, rays if stored is None else stored, lines)
        self.scanner = scanner
        y, x = plane_of(grid).coordinates()
        inside = torch.hypot(y[:, None], x) < bore_of(scanner)
        hold(self, "inside", None if inside.all() else inside)

    def _from_line_integrals(self, y: Tensor, invert: Invert) -> Tensor:
        scanner = self.scanner
        if not traits_of(scanner).views:
            return invert(y, scanner, self.grid)
        if scanner.tof:
            y, scanner = y.sum(-1), kept(scanner, "untimed", y, lambda: self.scanner.replace(tof=None))
        if self._model == "angle-of-view":  # whose data are detection probabilities
            y = y * (math.prod(self.grid.spacing) / kept(scanner, "efficiency", y, lambda: scanner.efficiency().to(y)))
        if scanner.rings == 1:
            return invert(*evenly_spaced(y, scanner), self.grid)
        return invert_slices(*to_parallel_slices(y, scanner), self.grid, invert)


def rays_and_lines(geometry: Any, grid: Grid, backend: str) -> tuple[LinearOperator, LinearOperator]:
    """A projector, and the one that integrates an attenuation map along its lines: the same without time of flight."""
    timed = traced(geometry, grid)
    rays = ray_projector(timed, grid, backend)
    if timing_windows(geometry.subset(slice(0, 1))) is None:
        return rays, rays
    return rays, ray_projector(without_timing(timed), grid, backend)


def angle_of_view_matrix(scanner: PETScanner, grid: Grid, backend: str) -> MatrixOperator:
    """For each pixel and tube of one ring, the fraction of directions that end in the tube's two detectors."""
    table = angle_of_view_table(scanner, grid)
    pixels, samples = len(table.centres), len(table.shifts)
    # A point sees one tube for each detector, and a pixel one more for each detector's width across it.
    check_entries(pixels * scanner.detectors * (1 + math.sqrt(samples) / 6))
    shape, longest = (pixels, math.prod(scanner.shape)), samples * (scanner.detectors + 1)
    columns = assemble(angle_of_view.fill, shape, longest, torch.float64, *table)
    A = MatrixOperator(columns.transposed(), grid.shape, scanner.shape, backend=backend).float()
    vars(A).update(geometry=scanner, grid=grid, _model="angle-of-view")
    return A


def axial_sensitivity(scanner: PETScanner, grid: Grid, backend: str, like: Tensor) -> Tensor:
    """The back-projection of all lines, from that of a few planes."""
    total, backend = like.new_zeros(grid.shape), backends.choose(backend, like.device)
    for rays, copies in axial_slabs(scanner, grid):
        kernel = ray_kernel(rays.to(like.dtype), backend, like.device)
        slab = kernel.adjoint(like.new_ones(1, len(rays))).view(rays.shape)
        for bottom, pairs in copies:
            low, high = max(bottom, 0), min(bottom + len(slab), len(total))
            if low < high:
                total[low:high].add_(slab[low - bottom : high - bottom], alpha=pairs)
    return total
