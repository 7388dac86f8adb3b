"""From any scanner's data to the 2D sinograms that the inversion formulas take."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import exact, match, safe_divide
from diffrecon.geometry import FanBeam, Grid, ParallelBeam, PETScanner, SPECTCamera
from diffrecon.geometry._grid import overlaps
from diffrecon.operators import MRI, LinearOperator
from diffrecon.operators._algebra import Weighted
from diffrecon.operators._pet import CoincidenceProjector
from diffrecon.operators._rebin import arc_correct, single_slice_rebin
from diffrecon.solvers._base import Solver
from diffrecon.solvers._problem import Problem, check_whole


def line_integrals(y: Tensor, A: LinearOperator) -> tuple[Tensor, LinearOperator]:
    """The data with the operator's weights divided out, and the projector beneath them."""
    while isinstance(A, Weighted):
        weights = match(A.weights, y)
        y, A = safe_divide(y * weights.sgn().conj(), weights.abs()), A.operator
    if isinstance(A, CoincidenceProjector) and (factors := A._factors(y.real)) is not None:
        y = safe_divide(y, factors)
    return y, A


class AnalyticSolver(Solver):
    def check(self, problem: Problem) -> None:
        check_whole(type(self).__name__, problem)

    def solve(self, problem: Problem) -> Tensor:
        y, A = line_integrals(problem.net, problem.A)
        if isinstance(A, MRI):
            return A._invert(y)
        if y.is_complex():
            return torch.complex(*(self._invert(part, A) for part in (y.real, y.imag)))
        return self._invert(y, A)

    def _invert(self, y: Tensor, A: Any) -> Tensor:
        geometry = getattr(A, "geometry", None)
        if isinstance(geometry, (ParallelBeam, FanBeam)):
            return self._planar(y, A, geometry, A.grid)
        if isinstance(geometry, PETScanner):
            return self._ring(y, A, geometry, A.grid)
        if isinstance(geometry, SPECTCamera):
            beam = ParallelBeam(geometry.angles, geometry.bins[1], geometry.spacing[1])
            return self._slices(y, A, beam, geometry.spacing[0])
        raise ValueError(
            f"{type(self).__name__} has no formula for {type(geometry or A).__name__}; use CGLS, or OSEM for counts"
        )

    def _ring(self, y: Tensor, A: Any, scanner: PETScanner, grid: Grid) -> Tensor:
        if scanner.tof:
            y, scanner = y.sum(-1), scanner.replace(tof=None)
        if A._model == "angle-of-view":  # detection probabilities
            y = y * (math.prod(grid.spacing) / scanner.efficiency().to(y))
        if scanner.rings == 1:
            y, beam = arc_correct(y, scanner)
            return A._clip(self._planar(y, A, beam, grid))
        level = scanner.rays()[1][..., :2].norm(dim=-1)  # an oblique line is longer than its shadow
        y, flat = single_slice_rebin(y * (level * scanner._pair_counts[:, None]).to(y), scanner)
        y, beam = arc_correct((y / flat._pair_counts[:, None].to(y)).movedim(-2, -3), flat)
        pitch = scanner.ring_spacing / (2 if scanner.max_ring_difference else 1)
        return A._clip(self._slices(y.movedim(-3, -2), A, beam, pitch))

    def _slices(self, y: Tensor, A: Any, beam: ParallelBeam, pitch: float) -> Tensor:
        """From ``(..., views, rows, bins)`` with rows ``pitch`` apart."""
        shares = overlaps(A.grid.shape[0], A.grid.spacing[0], y.shape[-2], pitch).to(y)
        with exact(y):
            y = safe_divide(shares, shares.sum(1, keepdim=True)) @ y
        return self._planar(y.movedim(-2, -3), A, beam, A.grid._plane)

    def _planar(self, y: Tensor, A: Any, geometry: ParallelBeam | FanBeam, grid: Grid) -> Tensor:
        raise NotImplementedError
