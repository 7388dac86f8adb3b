"""The non-uniform Fourier transform by gridding. Autograd can follow it to the samples' places.

Kaiser and Bessel's window on a grid that is twice as fine: Jackson et al., IEEE Trans. Med. Imaging 10, 473 (1991).
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels.tables.fourier_samples import FourierSamples, as_complex, as_pairs
from diffrecon._tensors import last

FINER = 2
_TAPS_AT_ONCE = {"cpu": 1 << 20}  # elsewhere sixteen times as many, to fill the device
_RIM = 1e-10  # keeps the root's derivative finite at the window's edge, where the window itself is smooth


class Window:
    """Moves values between the samples and a periodic grid of these sizes."""

    def __init__(self, sizes: Sequence[int], width: int, sharpness: float | None = None) -> None:
        self.sizes, self.width = tuple(sizes), width
        self.sharpness = sharpness or math.pi * math.sqrt(
            (width * (1 - 0.5 / FINER)) ** 2 - 0.8
        )  # Beatty et al. (2005)

    def spectrum(self, cycles: Tensor) -> Tensor:
        """The window's Fourier transform, at cycles for each cell."""
        root = (self.sharpness**2 - (math.pi * self.width * cycles) ** 2).sqrt()
        return self.width * (root - self.sharpness).exp() * -torch.expm1(-2 * root) / (2 * root)

    def _along(self, frequency: Tensor, size: int) -> tuple[Tensor, Tensor]:
        place = frequency * (size / (2 * math.pi))
        cells = (place.detach() - self.width / 2).ceil()[:, None] + torch.arange(self.width, device=place.device)
        height = self.sharpness * (1 - ((cells - place[:, None]) * (2 / self.width)) ** 2).clamp_min(_RIM).sqrt()
        return cells.long() % size, torch.special.i0e(height) * (height - self.sharpness).exp()

    def taps(self, frequencies: Sequence[Tensor], batch: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For a few samples at a time: flat indices into the grid, and their weights."""
        room = _TAPS_AT_ONCE.get(frequencies[0].device.type, 16 * _TAPS_AT_ONCE["cpu"])
        count = max(room // (batch * self.width ** len(self.sizes)), 1)
        for part in zip(*(frequency.split(count) for frequency in frequencies)):
            index, weight = self._along(part[0], self.sizes[0])
            for frequency, size in zip(part[1:], self.sizes[1:]):
                cells, shares = self._along(frequency, size)
                index = (index[:, :, None] * size + cells[:, None]).flatten(1)
                weight = (weight[:, :, None] * shares[:, None]).flatten(1)
            yield index, weight

    def gather(self, grid: Tensor, taps: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
        """From real values ``(cells, batch)`` to ``(samples, batch)``."""
        return torch.cat([(grid[index] * weight[..., None]).sum(1) for index, weight in taps])

    def spread(self, values: Tensor, taps: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
        grid, first = None, 0
        for index, weight in taps:
            shares = (values[first : first + len(index), None] * weight[..., None]).flatten(0, 1)
            grid = shares.new_zeros(math.prod(self.sizes), values.shape[1]) if grid is None else grid
            grid, first = grid.index_add_(0, index.flatten(), shares), first + len(index)
        assert grid is not None
        return grid


class Nufft:
    def __init__(self, samples: FourierSamples, dtype: torch.dtype, device: torch.device) -> None:
        self.samples, self.dtype = samples, dtype
        width = math.ceil(-math.log10(samples.tolerance_in(dtype))) + 1  # each further tap gains a digit
        self.window = Window([FINER * size for size in samples.shape], max(width, 2))
        self.unblur = torch.ones((), dtype=dtype, device=device)
        for size in samples.shape:
            pixels = torch.arange(size, dtype=dtype, device=device) - size // 2
            self.unblur = self.unblur[..., None] / self.window.spectrum(pixels / (FINER * size))
        self.axes, self.middles = last(len(samples.shape)), [size // 2 for size in samples.shape]
        self.margins = [margin for size in samples.shape[::-1] for margin in (0, (FINER - 1) * size)]

    def forward(self, x: Tensor, places: Tensor) -> Tensor:
        images = pad(as_complex(x).view(-1, *self.samples.shape) * self.unblur, self.margins)
        spectra = torch.fft.fftn(images.roll([-middle for middle in self.middles], self.axes), dim=self.axes)
        taps = self.window.taps(self.samples.frequencies(places, self.dtype), len(x))
        return _batch_first(self.window.gather(_batch_last(as_pairs(spectra)), taps))

    def adjoint(self, y: Tensor, places: Tensor) -> Tensor:
        taps = self.window.taps(self.samples.frequencies(places, self.dtype), len(y))
        spectra = as_complex(_batch_first(self.window.spread(_batch_last(y), taps))).view(-1, *self.window.sizes)
        images = torch.fft.ifftn(spectra, dim=self.axes, norm="forward").roll(self.middles, self.axes)
        return as_pairs(pad(images, [-margin for margin in self.margins]) * self.unblur)

    def products(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], deeper: bool) -> Iterator[Tensor]:
        """Terms with the gradient of ``<forward(x), y>``. The fast ones serve first derivatives only."""
        (places,) = parameters
        if deeper:
            yield (Nufft(self.samples, self.dtype, x.device).forward(x, places) * y).sum()
            return
        images = as_complex(x).view(-1, *self.samples.shape)
        for axis, frequency in zip(self.axes, self.samples.frequencies(places, self.dtype)):
            size = self.samples.shape[axis]
            pixels = (torch.arange(size, device=x.device) - size // 2).view(-1, *(1,) * (-axis - 1))
            slope = self.forward(as_pairs(-1j * pixels * images), places.detach())
            yield (frequency * (slope * y).view(len(y), -1, 2).sum((0, 2))).sum()


def _batch_last(pairs: Tensor) -> Tensor:
    """``(batch, 2 n)`` as ``(n, 2 batch)``, so that one index fetches neighbouring numbers."""
    return pairs.unflatten(1, (-1, 2)).transpose(0, 1).flatten(1)


def _batch_first(values: Tensor) -> Tensor:
    return values.unflatten(1, (-1, 2)).transpose(0, 1).flatten(1)
