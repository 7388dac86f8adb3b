"""Sparsity in an orthogonal wavelet basis."""

import functools
import operator

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import exact, last
from diffrecon.operators import constant
from diffrecon.priors._layout import Spatial
from diffrecon.priors._splitting import shrinkage

MOST_LEVELS = 16  # which halve 65,536 pixels to one


@constant
def _filters(name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The low pass and the high pass."""
    import pywt

    orthogonal = [found for family in ("haar", "db", "sym", "coif") for found in pywt.wavelist(family)]
    wavelet = pywt.Wavelet(_checks.choice("wavelet", name, orthogonal))
    return tuple(wavelet.rec_lo), tuple(wavelet.rec_hi)


def _level(name: str, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """One level along one axis, as an orthogonal matrix: the low band, then the high one.

    The axis is periodic. If its size is odd, the last sample joins the low band as it is.
    """
    taps, half = torch.tensor(_filters(name), dtype=dtype, device=device), size // 2
    starts, offsets = (torch.arange(count, device=device) for count in (half, taps.shape[1]))
    places = (2 * starts[:, None] + offsets - (taps.shape[1] // 2 - 1)) % max(2 * half, 1)
    bands = taps.new_zeros(2, half, size).scatter_add(2, places.expand(2, -1, -1), taps[:, None].expand(-1, half, -1))
    unpaired = torch.eye(size, dtype=dtype, device=device)[2 * half :]
    return torch.cat([bands[0], unpaired, bands[1]])


_kept_level = functools.lru_cache(64)(_level)  # an upload in each step would stall a GPU


def _transformed(x: Tensor, name: str, ndim: int, inverse: bool = False) -> Tensor:
    if x.is_complex():  # which as two real images is half the work
        return torch.complex(*_transformed(torch.stack([x.real, x.imag]), name, ndim, inverse))
    level = _kept_level if _checks.is_concrete(x) and not torch.is_inference_mode_enabled() else _level
    for _ in range(ndim):  # each axis comes last in turn
        matrix = level(name, operator.index(x.shape[-1]), x.dtype, x.device)
        with exact(x):
            x = (x @ (matrix if inverse else matrix.T)).movedim(-1, -ndim)
    return x


def _low_band(bands: Tensor, ndim: int) -> tuple[slice, ...]:
    return (slice(None),) * (bands.ndim - ndim) + tuple(slice((size + 1) // 2) for size in bands.shape[-ndim:])


class Wavelet(Spatial):
    """``weight`` times the sum of the magnitudes of the image's wavelet details. The coarsest band is free.

    Lustig, Donoho and Pauly, Magn. Reson. Med. 58, 1182 (2007). The transform is orthogonal and periodic, for images of
    any size. It is for ``FISTA``, ``ADMM`` and ``PDHG``.

    Args:
        weight: The prior's strength.
        wavelet: An orthogonal one of PyWavelets: ``"haar"``, ``"db2"``, ``"sym4"``, ``"coif1"`` and so on.
        levels: How often the image is halved.

    Example:
        >>> dr.priors.Wavelet(weight=1.0, wavelet="haar", levels=1)(torch.tensor([[0.0, 4.0], [0.0, 4.0]])).round()
        tensor(4.)
    """

    def __init__(self, weight: Real, wavelet: str = "sym4", levels: int = 4) -> None:
        super().__init__(weight)
        _filters(wavelet)
        self.wavelet, self.levels = wavelet, _checks.integer("levels", levels, 1, MOST_LEVELS)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        total = x.real.new_zeros(())
        for _ in range(self.levels):
            bands = _transformed(x, self.wavelet, ndim)
            details, x = bands.clone(), bands[_low_band(bands, ndim)]
            details[_low_band(bands, ndim)] = 0
            total = total + details.abs().sum(last(ndim))
        return total

    def prox(self, x: Tensor, step: Tensor, iteration: int, ndim: int) -> Tensor:
        return self._thresholded(x, step, ndim, self.levels)

    def _thresholded(self, x: Tensor, threshold: Tensor, ndim: int, levels: int) -> Tensor:
        if not levels:
            return x
        bands = _transformed(x, self.wavelet, ndim)
        low, kept = _low_band(bands, ndim), bands * (1 - shrinkage(bands.abs(), threshold))
        kept[low] = self._thresholded(bands[low], threshold, ndim, levels - 1)
        return _transformed(kept, self.wavelet, ndim, inverse=True)

    def _has_kinks(self) -> bool:
        return True

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, levels={self.levels}"
