"""Direct Fourier reconstruction."""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from diffrecon.geometry import FanBeam, Grid, ParallelBeam
from diffrecon.operators._rebin import between_angles, fan_to_parallel
from diffrecon.solvers._analytic import AnalyticSolver

_PADDING = 4  # of each view, so that linear interpolation along its spectrum is accurate


class DirectFourier(AnalyticSolver):
    """Each view's spectrum is a line through the image's: interpolate those lines onto a grid, and transform back.

    Stark, Woods, Paul and Hingorani, IEEE Trans. Acoust. Speech Signal Process. 29, 237 (1981). Fan beams are rebinned
    first, and PET and SPECT are treated as in ``FBP``. It needs views all round, and more of them than FBP. MRI data
    lie on the grid already, so they get the inverse FFT, with the coils combined by least squares.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(180, 91), dr.Grid((64, 64)))
        >>> dr.DirectFourier()(A(torch.ones(64, 64)), A)[32, 32].round(decimals=1)
        tensor(1.)
    """

    def _planar(self, y: Tensor, A: Any, geometry: ParallelBeam | FanBeam, grid: Grid) -> Tensor:
        if isinstance(geometry, FanBeam):
            y, geometry = fan_to_parallel(y, geometry)
        t, angles = geometry.positions().detach(), geometry.angles.detach()
        length = 2 * next_fast_len(_PADDING * math.ceil(t.abs().max() / geometry.spacing + 1), real=True)
        period = length * geometry.spacing
        # Interpolating a spectrum linearly multiplies the view by sinc², which is divided out beforehand.
        spectra = torch.fft.rfft(y * (geometry.spacing / torch.sinc(t / period) ** 2).to(y), length)
        radii = torch.arange(length // 2 + 1, dtype=t.dtype, device="cpu") / period
        spectra = spectra * torch.exp(-2j * math.pi * radii * t[0]).to(spectra)
        spectra = torch.cat([spectra, spectra.conj()], -2).flatten(-2)

        reach = float(t.abs().max())  # the padded image holds all that the detector saw
        sizes = [2 * next_fast_len(max(n, math.ceil(reach / d)), real=True) for n, d in zip(grid.shape, grid.spacing)]
        ky = torch.fft.fftfreq(sizes[0], dtype=t.dtype, device="cpu")[:, None] / grid._steps[0]
        kx = torch.fft.rfftfreq(sizes[1], dtype=t.dtype, device="cpu") / grid._steps[1]
        before, after, turn = between_angles(torch.cat([angles, angles + math.pi]), torch.atan2(ky, kx))
        radius, (rows, columns) = torch.hypot(ky, kx) * period, grid.coordinates()
        inner = radius.floor().clamp_max(len(radii) - 2)
        shift = torch.exp(2j * math.pi * (ky * rows[0] + kx * columns[0])) * (radius < len(radii) - 1)
        plane = spectra.new_zeros(())
        for view, share in ((before, 1 - turn), (after, turn)):
            for ring in (inner, inner + 1):
                weight = share * (1 - (radius - ring).abs()) * shift / math.prod(grid.spacing)
                plane = plane + spectra[..., (view * len(radii) + ring.long()).to(y.device)] * weight.to(spectra)
        return torch.fft.irfft2(plane, sizes)[..., : grid.shape[0], : grid.shape[1]]
