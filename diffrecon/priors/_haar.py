"""Sparsity in Haar's wavelets, at every shift of the image."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import last, safe_divide
from diffrecon.priors._layout import Spatial
from diffrecon.priors._wavelet import MOST_LEVELS


def _bands(x: Tensor, step: int, ndim: int) -> list[Tensor]:
    """Sums and differences along each axis, without halving the image. The first band has only sums."""
    bands = [x]
    for axis in last(ndim):
        moved = [band.roll(-step, axis) for band in bands]
        bands = [part for band, other in zip(bands, moved) for part in (band + other, band - other)]
    return bands


def _joined(bands: list[Tensor], step: int, ndim: int) -> Tensor:
    """The transpose of ``_bands``."""
    for axis in last(ndim)[::-1]:
        bands = [low + high + (low - high).roll(step, axis) for low, high in zip(bands[::2], bands[1::2])]
    return bands[0]


def _planes(x: Tensor) -> Tensor:
    """The real and the imaginary part along a new first axis, as real arithmetic is several times as quick."""
    return torch.stack([x.real, x.imag]) if x.is_complex() else x[None]


class ShiftedHaar(Spatial):
    """The mean of ``Wavelet(weight, "haar", levels)`` over all shifts of the image, which leaves no blocks.

    Coifman and Donoho, Wavelets and Statistics, 125 (1995). Its proximal step is the mean of theirs. The image is
    periodic, of any size. It is for ``FISTA``, ``ADMM`` and ``PDHG``, and the default for undersampled MRI.

    Args:
        weight: The prior's strength.
        levels: How many scales have details. The coarsest band is free.

    Example:
        >>> dr.priors.ShiftedHaar(weight=1.0, levels=1)(torch.tensor([[0.0, 4.0], [0.0, 4.0]])).round()
        tensor(4.)
    """

    def __init__(self, weight: Real, levels: int = 3) -> None:
        super().__init__(weight)
        self.levels = _checks.integer("levels", levels, 1, MOST_LEVELS)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        total = x.real.new_zeros(())
        for level in range(self.levels):
            x, *details = _bands(x, 2**level, ndim)
            total = total + sum(band.abs().sum(last(ndim)) for band in details) * 2 ** (-1.5 * ndim * (level + 1))
        return total

    def prox(self, x: Tensor, step: Tensor, iteration: int, ndim: int) -> Tensor:
        removed = step * self._clipped(_planes(x * safe_divide(torch.ones_like(step), step)), 0, ndim)
        return x - (torch.complex(*removed) if x.is_complex() else removed[0])

    def _clipped(self, x: Tensor, level: int, ndim: int) -> Tensor:
        """The image of the details from this level on, each cut to a size of at most one."""
        gain = 2 ** (-ndim / 2)  # of an orthonormal transform
        low, *details = _bands(x * gain, 2**level, ndim)
        coarser = self._clipped(low, level + 1, ndim) if level + 1 < self.levels else torch.zeros_like(low)
        details = [band * sum(part * part for part in band).clamp_min(1).rsqrt() for band in details]  # type: ignore[union-attr]
        return _joined([coarser, *details], 2**level, ndim) * gain**3

    def _has_kinks(self) -> bool:
        return True

    def extra_repr(self) -> str:
        return f"levels={self.levels}"
