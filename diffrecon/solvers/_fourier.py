"""Direct Fourier reconstruction."""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.geometry._angles import between_angles
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._grid import signed_steps
from diffrecon.geometry._rebin import to_half_turn
from diffrecon.geometry._redundancy import joins_halves
from diffrecon.operators import LinearOperator
from diffrecon.solvers._analytic import AnalyticSolver

_PADDING = 4  # of each view, so that linear interpolation along its spectrum is accurate


class DirectFourier(AnalyticSolver):
    """Each view's spectrum is a line through the image's: interpolate those lines onto a grid, and transform back.

    Stark, Woods, Paul and Hingorani, IEEE Trans. Acoust. Speech Signal Process. 29, 237 (1981). Fan beams and half
    acquisitions are rebinned first, and PET and SPECT are treated as in ``FBP``. It needs views all round, and more of
    them than FBP. MRI data lie on the grid already, so they get the inverse FFT, with the coils combined by least
    squares.

    Args:
        extend: As for ``FBP``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(180, 91), dr.Grid((64, 64)))
        >>> dr.DirectFourier()(A(torch.ones(64, 64)), A)[32, 32].round(decimals=1)
        tensor(1.)
    """

    def _invert(self, y: Tensor, geometry: Any, grid: Grid, keeper: LinearOperator) -> Tensor:
        traits = traits_of(geometry)
        if not traits.axis or traits.panel:
            self._refuse(geometry)
        joined = joins_halves(geometry)
        if not traits.parallel or (joined and abs(geometry.offset) > geometry.spacing):
            y, geometry = to_half_turn(y, geometry, bridged=joined)
        spectra, period = _spectra(y, geometry)
        reach = float(geometry.positions().detach().abs().max())  # the padded image holds all that the detector saw
        sizes = [2 * next_fast_len(max(n, math.ceil(reach / d)), real=True) for n, d in zip(grid.shape, grid.spacing)]
        plane = _interpolated(spectra, geometry.angles.detach(), period, sizes, grid)
        return torch.fft.irfft2(plane, sizes)[..., : grid.shape[0], : grid.shape[1]]


def _spectra(y: Tensor, beam: ParallelBeam) -> tuple[Tensor, float]:
    """Each view's spectrum about the axis, and the length in mm that the views were padded to."""
    t = beam.positions().detach()
    length = 2 * next_fast_len(_PADDING * math.ceil(t.abs().max() / beam.spacing + 1), real=True)
    period = length * beam.spacing
    # Interpolating a spectrum linearly multiplies the view by sinc², which is divided out beforehand.
    spectra = torch.fft.rfft(y * (beam.spacing / torch.sinc(t / period) ** 2).to(y), length)
    radii = torch.arange(length // 2 + 1, dtype=t.dtype, device="cpu") / period
    return spectra * torch.exp(-2j * math.pi * radii * t[0]).to(spectra), period


def _interpolated(spectra: Tensor, angles: Tensor, period: float, sizes: list[int], grid: Grid) -> Tensor:
    """Half the spectrum of an image of these sizes, which begins with the grid's first pixel."""
    rings = spectra.shape[-1]
    spokes = torch.cat([spectra, spectra.conj()], -2).flatten(-2)  # a real view's opposite is its conjugate
    down, across = signed_steps(grid)
    ky = torch.fft.fftfreq(sizes[0], dtype=angles.dtype, device="cpu")[:, None] / down
    kx = torch.fft.rfftfreq(sizes[1], dtype=angles.dtype, device="cpu") / across
    before, after, turn = between_angles(torch.cat([angles, angles + math.pi]), torch.atan2(ky, kx))
    radius = torch.hypot(ky, kx) * period
    inner = radius.floor().clamp_max(rings - 2)
    rows, columns = grid.coordinates()
    shift = torch.exp(2j * math.pi * (ky * rows[0] + kx * columns[0])) * (radius < rings - 1)
    plane = spectra.new_zeros(())
    for view, share in ((before, 1 - turn), (after, turn)):
        for ring in (inner, inner + 1):
            weight = share * (1 - (radius - ring).abs()) * shift / math.prod(grid.spacing)
            plane = plane + spokes[..., (view * rings + ring.long()).to(spectra.device)] * weight.to(spectra)
    return plane
