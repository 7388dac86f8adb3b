"""Gaussian blurs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from diffrecon._kernels.reference.spect import toeplitz
from diffrecon._settings import Real, Setting
from diffrecon._tensors import exact, match
from diffrecon.geometry import FWHM, Grid
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import remembered

REACH = 4  # standard deviations


def gaussian_taps(variance: Tensor, radius: int) -> Tensor:
    """Half of a kernel that sums to one, ``(..., radius + 1)``, for a variance in square pixels.

    A sampled Gaussian is too narrow below about half a pixel, so there it gives way to three taps of that variance.
    """
    lag, variance = torch.arange(radius + 1, dtype=variance.dtype, device=variance.device), variance[..., None]
    sampled = (torch.exp(-(lag**2) / (2 * variance.clamp_min(0.25))) - math.exp(-(REACH**2) / 2)).relu()
    sampled = sampled / (2 * sampled.sum(-1, keepdim=True) - sampled[..., :1])
    three = (lag == 0) * (1 - variance) + (lag == 1) * variance / 2
    share = (4 * variance - 1).clamp(0, 1)
    return share * sampled + (1 - share) * three


def blur_matrix(size: int, sigma: Tensor) -> Tensor:
    """A blur by ``sigma`` pixels, with zeros beyond the ends."""
    return toeplitz(gaussian_taps(sigma**2, max(4 * size, 16)), size)


def blur(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one symmetric matrix to each of the last axes. The matrices may have a batch."""
    with exact(x):
        for axis, matrix in enumerate((m.to(x.dtype) for m in matrices), -len(matrices)):
            if matrix.ndim > 2:
                matrix = matrix[..., *(None,) * (len(matrices) - 2), :, :]
                x = (x.movedim(axis, -1) @ matrix).movedim(-1, axis)
            elif axis == -1:
                x = x @ matrix
            else:
                x = (matrix @ x.flatten(axis + 1)).view(x.shape)
    return x


class GaussianBlur(LinearOperator):
    """An isotropic Gaussian blur of an image, with zeros beyond its edges. It is its own transpose.

    Args:
        grid: The image's grid.
        fwhm: The full width at half maximum in mm: one value, which can be learned, or one for each sample.

    Example:
        >>> dr.GaussianBlur(dr.Grid((21, 21)), fwhm=3.0)(torch.ones(21, 21))[10, 10].round(decimals=3)
        tensor(1.)
    """

    _is_unsigned = True

    def __init__(self, grid: Grid, fwhm: Real) -> None:
        super().__init__(grid.shape, grid.shape)
        self.grid, self.fwhm = grid, Setting("fwhm", fwhm, closed=True)

    def forward(self, x: Tensor) -> Tensor:
        def build() -> list[Tensor]:
            sigma = self._widths(x) / FWHM
            return [blur_matrix(size, sigma / step) for size, step in zip(self.grid.shape, self.grid.spacing)]

        return blur(x, build() if self.fwhm.fixed is None else remembered(self, self.fwhm.fixed, x, build))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _widths(self, like: Tensor) -> Tensor:
        widths = self.fwhm.value
        if isinstance(widths, Tensor):
            return match(widths, like).squeeze()
        return like.real.new_full((), widths)

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return () if self.fwhm.fixed is not None else tuple(self.fwhm.raw.squeeze().shape)
