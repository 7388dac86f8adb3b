"""Filtered back-projection."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, Radon3D
from diffrecon.geometry._grid import centred
from diffrecon.geometry._redundancy import ray_weights
from diffrecon.operators._backprojection import backprojector
from diffrecon.solvers._analytic import AnalyticSolver
from diffrecon.solvers._filters import WINDOWS, ramp_filter, window

_FILTERED = 1 << 24  # a cone beam's data are filtered this many at a time


def _margin(geometry: ParallelBeam | FanBeam, grid: Grid) -> int:
    """How many bins beyond the detector the grid reaches. The filtered data are not zero there."""
    reach = grid._radius
    if isinstance(geometry, FanBeam):
        fan = math.asin(min(reach / geometry.source_to_origin, 0.95))
        reach = geometry.source_to_detector * (math.tan(fan) if geometry.detector == "flat" else fan)
    missing = (reach + abs(geometry.offset)) / geometry.spacing - geometry.bins / 2
    return min(max(math.ceil(missing) + 1, 0), 2 * geometry.bins)


class FBP(AnalyticSolver):
    """Filtered back-projection: weight each ray, convolve each view with a ramp, and sum the views.

    Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3. The formula follows the
    operator's geometry. Uneven angles, repeated views, short scans and a detector shifted to one side are weighted so
    that each line counts once. The result is in the image's own units. A circular cone beam gets FDK (Feldkamp, Davis
    and Kress, 1984), plane integrals get Radon's formula, and k-space gets the inverse FFT with its coils combined. PET
    data are divided by the operator's normalisation and attenuation, rebinned to single slices and arc-corrected.
    SPECT's attenuation and blur are ignored.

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

    def _invert(self, y: Tensor, A: Any) -> Tensor:
        geometry = getattr(A, "geometry", None)
        if isinstance(geometry, Radon3D):
            return self._planes(y, A, geometry)
        return self._cone(y, A, geometry) if isinstance(geometry, ConeBeam) else super()._invert(y, A)

    def _planes(self, y: Tensor, A: Any, planes: Radon3D) -> Tensor:
        """``-1 / (8π²)`` times the second derivative, integrated over the sphere."""
        weights = A._cached("fbp", y, lambda: planes._solid_angles().to(y)[:, None])
        edged = torch.cat([y[..., :1], y, y[..., -1:]], -1)
        spectrum = torch.fft.rfft(edged.diff(n=2), 2 * planes.bins) * window(
            self.filter, self.cutoff(), 2 * planes.bins, y
        )
        bend = torch.fft.irfft(spectrum)[..., : planes.bins] / planes.spacing**2
        return A.H(bend * weights) * (-planes.spacing / (8 * math.pi**2 * math.prod(A.grid.spacing)))

    def _cone(self, y: Tensor, A: Any, cone: ConeBeam) -> Tensor:
        if cone.pitch:
            raise ValueError(f"FBP needs a circular orbit, got pitch={cone.pitch:g}; use SIRT or CGLS for a helix")
        fan, x = cone._fan(), y.new_zeros(())
        margin, weights = _margin(fan, A.grid), ray_weights(fan).to(y)[:, None]
        heights, slant = (
            centred(cone.bins[0]) * cone.spacing[0] - cone._offsets[0],
            (fan.positions() ** 2 + cone.source_to_detector**2).sqrt(),
        )
        tilt = (slant / torch.hypot(slant, heights[:, None])).to(y)
        spacing, size = (
            fan.spacing * fan.source_to_origin / fan.source_to_detector,
            max(1, _FILTERED // math.prod(cone.bins)),
        )
        for views in (slice(first, first + size) for first in range(0, len(weights), size)):
            filtered = ramp_filter(
                y[..., views, :, :] * (weights[views] * tilt), spacing, self.filter, self.cutoff(), margin
            )
            x = x + backprojector(fan.subset(views), A.grid, A.backend, margin, cone)(filtered)
        return x

    def _planar(self, y: Tensor, A: Any, geometry: ParallelBeam | FanBeam, grid: Grid) -> Tensor:
        spacing, arc, margin = geometry.spacing, 0.0, _margin(geometry, grid)
        if isinstance(geometry, FanBeam):
            spacing *= geometry.source_to_origin / geometry.source_to_detector
            arc = geometry.spacing / geometry.source_to_detector if geometry.detector == "curved" else 0.0
        weights, backproject = A._cached(
            "fbp", y, lambda: (ray_weights(geometry).to(y), backprojector(geometry, grid, A.backend, margin))
        )
        return backproject(ramp_filter(y * weights, spacing, self.filter, self.cutoff(), margin, arc))
