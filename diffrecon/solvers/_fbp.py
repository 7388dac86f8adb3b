"""Filtered back-projection."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import exact, match, safe_divide
from diffrecon.geometry import FanBeam, Grid, ParallelBeam, PETScanner, SPECTCamera
from diffrecon.geometry._grid import overlaps
from diffrecon.geometry._redundancy import ray_weights
from diffrecon.operators import LinearOperator, MatrixOperator
from diffrecon.operators._algebra import Weighted
from diffrecon.operators._backprojection import backprojector
from diffrecon.operators._pet import CoincidenceProjector
from diffrecon.operators._rebin import arc_correct, single_slice_rebin
from diffrecon.solvers._filters import WINDOWS, ramp_filter
from diffrecon.solvers._loop import Solver
from diffrecon.solvers._problem import Problem


def line_integrals(y: Tensor, A: LinearOperator) -> tuple[Tensor, LinearOperator]:
    """The data with the operator's weights divided out, and the projector beneath them."""
    while isinstance(A, Weighted):
        weights = match(A.weights, y)
        y, A = safe_divide(y * weights.sgn().conj(), weights.abs()), A.operator
    if isinstance(A, CoincidenceProjector) and (factors := A._factors(y.real)) is not None:
        y = safe_divide(y, factors)
    return y, A


def _margin(geometry: ParallelBeam | FanBeam, grid: Grid) -> int:
    """How many bins beyond the detector the grid reaches. The filtered data are not zero there."""
    reach = grid._radius
    if isinstance(geometry, FanBeam):
        fan = math.asin(min(reach / geometry.source_to_origin, 0.95))
        reach = geometry.source_to_detector * (math.tan(fan) if geometry.detector == "flat" else fan)
    missing = (reach + abs(geometry.offset)) / geometry.spacing - geometry.bins / 2
    return min(max(math.ceil(missing) + 1, 0), 2 * geometry.bins)


class FBP(Solver):
    """Filtered back-projection: weight each ray, convolve each view with a ramp, and sum the views.

    Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3. The formula follows the
    operator's geometry. Uneven angles, repeated views, short scans and a detector shifted to one side are weighted so
    that each line counts once. The result is in the image's own units. PET data are divided by the operator's
    normalisation and attenuation, rebinned to single slices and arc-corrected. SPECT's attenuation and blur are
    ignored.

    Args:
        filter: The ramp's window, from sharpest to smoothest: ``"ramp"``, ``"shepp-logan"``, ``"cosine"``,
            ``"hamming"`` or ``"hann"``.
        cutoff: The highest frequency kept, as a fraction of the detector's Nyquist frequency.

    Example:
        >>> grid = dr.Grid((64, 64))
        >>> A = dr.projector(dr.ParallelBeam(90, 91), grid)
        >>> dr.FBP("hann")(A(torch.ones(64, 64)), A)[32, 32].round(decimals=2)
        tensor(1.)
    """

    def __init__(self, filter: str = "ramp", cutoff: Real = 1.0) -> None:
        super().__init__()
        self.filter = _checks.choice("filter", filter, WINDOWS)
        self.cutoff = Setting("cutoff", cutoff)

    def solve(self, problem: Problem) -> Tensor:
        y, A = line_integrals(problem.net, problem.A)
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
            f"FBP needs the sinogram projector of a CT, PET or SPECT scanner, got {type(A).__name__}; use MLEM or ART"
        )

    def _ring(self, y: Tensor, A: Any, scanner: PETScanner, grid: Grid) -> Tensor:
        if scanner.tof:
            y, scanner = y.sum(-1), scanner.replace(tof=None)
        if isinstance(A.rays, MatrixOperator):  # detection probabilities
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
        spacing, arc, margin = geometry.spacing, 0.0, _margin(geometry, grid)
        if isinstance(geometry, FanBeam):
            spacing *= geometry.source_to_origin / geometry.source_to_detector
            arc = geometry.spacing / geometry.source_to_detector if geometry.detector == "curved" else 0.0
        weights, backproject = A._cached(
            "fbp", y, lambda: (ray_weights(geometry).to(y), backprojector(geometry, grid, A.backend, margin))
        )
        return backproject(ramp_filter(y * weights, spacing, self.filter, self.cutoff(), margin, arc))

    def extra_repr(self) -> str:
        return repr(self.filter)
