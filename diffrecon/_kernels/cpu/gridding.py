"""A real image from samples along spokes of its spectrum, which is what ``DirectFourier`` needs of a NUFFT.

It is several times as fast as the general transform. Half of the spectrum is enough for a real image, the samples'
places follow from their spokes, and one vector holds a window's row.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import aligned_zeros, kernel, parallel

FINER = 1.25  # cells for each pixel, at least
_WIDTH, _SHARPNESS = 5, 9.14  # of the window exp(β (√(1 - z²) - 1)), which then errs by 1e-3 at the image's edge
_PLACES = 1024  # between two cells, at which the window is tabulated
_GROUP = 4  # cells. A row's vector starts at a multiple of it, so that the next sample can reuse the last one's store
_MARGIN, _RING = 8, 24  # cells around the spectrum, and across a ring; rings that are two apart touch no common cell
_ROWS = 64  # that are transformed at once, within the cache
_PAIRS, _L = (0,) * 8, (0,) * 16


@kernel
def _spread(first: int, last: int, parity: int, ring: int, spokes: Any, samples: Any, windows: Any, cells: Any) -> None:
    """Each of ``spokes`` has its step down and across, its count of samples, and -1 if it stands for its opposite."""
    (down, across), middle = windows, len(cells) // 2
    for start in range((2 * first + parity) * ring, 2 * last * ring, 2 * ring):
        for view in range(len(spokes)):
            rise, run, count, sign = spokes[view]
            for k in range(start, min(start + ring, int(count))):
                y = np.uint64((middle - _WIDTH / 2 + 1 + rise * k) * _PLACES)
                x = np.uint64((_MARGIN - _WIDTH / 2 + 1 + run * k) * _PLACES)
                real, imaginary = samples[view, k, 0], sign * samples[view, k, 1]
                value = v.interleave(v.full(cells, real, _PAIRS), v.full(cells, imaginary, _PAIRS))
                row = value * v.load(across, x % np.uint64(_GROUP * _PLACES) * np.uint64(16), _L)
                at = np.int64(y // np.uint64(_PLACES)) * cells.shape[1] + np.int64(x // np.uint64(_GROUP * _PLACES)) * 8
                weights = down[y % np.uint64(_PLACES)]
                for tap in range(_WIDTH):
                    v.store(cells, at, v.fma(weights[tap], row, v.load(cells, at, _L)))
                    at += cells.shape[1]


def _window(distance: Any) -> Any:
    inside = np.maximum(1 - (2 * distance / _WIDTH) ** 2, 0)
    return np.exp(_SHARPNESS * (np.sqrt(inside) - 1)) * (inside > 0)


def _tables() -> tuple[Any, Any]:
    """For a sample at each place, the weights of the cells from the first one on."""
    places = (np.arange(_GROUP * _PLACES)[:, None] + 0.5) / _PLACES + _WIDTH / 2 - 1
    across = aligned_zeros((_GROUP * _PLACES, 16), np.dtype(np.float32))
    across[:] = _window(np.arange(8) - places).repeat(2, 1)
    return _window(np.arange(_WIDTH) - places[:_PLACES]).astype(np.float32), across


def _shading(pixels: int, cells: int) -> Tensor:
    """The window's transform at each pixel."""
    distance = (np.arange(64 * _WIDTH) + 0.5) / 64 - _WIDTH / 2
    waves = np.cos(2 * np.pi / cells * np.outer(np.arange(pixels) - pixels // 2, distance))
    return torch.from_numpy(waves @ _window(distance) / 64).float()


class Gridding:
    """``Re Σ sample · exp(2πi k step · p)`` for each spoke's ``steps``, in cycles per pixel down and across.

    ``p`` counts from index ``size // 2``. Samples beyond half a cycle are left out. ``fine`` is even along both axes.
    """

    def __init__(self, shape: tuple[int, ...], fine: tuple[int, ...], steps: Tensor, count: int) -> None:
        self.shape, self.fine, self.count, self.windows = shape, fine, count, _tables()
        sign = torch.where(steps[:, 1:] < 0, -1, 1)
        moves = sign * steps * steps.new_tensor(fine)
        counts = ((0.5 / steps.abs().amax(1, keepdim=True)).floor() + 1).clamp_max(count)
        self.spokes = torch.cat([moves, counts, sign], 1)
        self.ring = math.ceil(_RING / float(moves.norm(dim=1).min()))
        # The rows are counted from the middle, which turns the sign of every other one in the image.
        signs = 1 - 2 * ((torch.arange(shape[0], device="cpu") - shape[0] // 2) % 2)
        self.down, self.across = (signs / _shading(shape[0], fine[0]))[:, None], 0.5 / _shading(shape[1], fine[1])

    def __call__(self, samples: Tensor, image: Tensor, cells: Tensor) -> None:
        """Fill ``image`` from ``(spokes, count)``. ``cells`` is from ``scratch``."""
        arguments = self.spokes, torch.view_as_real(samples), self.windows, torch.view_as_real(cells.zero_()).flatten(1)
        rings = math.ceil(self.count / self.ring / 2)
        for parity in range(2):
            parallel(_spread, rings, 40 * samples.numel(), parity, self.ring, *arguments, pieces=8)
        (rows, columns), (height, width) = self.fine, self.shape
        cells[rows : rows + _MARGIN] += cells[:_MARGIN]
        cells[_MARGIN : 2 * _MARGIN] += cells[rows + _MARGIN :]
        for part in cells[_MARGIN:-_MARGIN].split(_ROWS, 1):
            part.copy_(torch.fft.ifft(part, dim=0, norm="forward"))
        upper, left = height // 2, width // 2
        halves = cells[_MARGIN + rows - upper : -_MARGIN], cells[_MARGIN : _MARGIN + height - upper]
        for spectra, own in zip(halves, (slice(upper), slice(upper, None))):
            blocks = (array.split(_ROWS) for array in (self._folded(spectra), image[own], self.down[own]))
            for part, target, down in zip(*blocks):
                lines = torch.fft.irfft(part, columns, norm="forward").mul_(down)
                torch.mul(lines[:, columns - left :], self.across[:left], out=target[:, :left])
                torch.mul(lines[:, : width - left], self.across[left:], out=target[:, left:])

    def scratch(self) -> Tensor:
        shape = self.fine[0] + 2 * _MARGIN, math.ceil((self.fine[1] // 2 + 2 * _MARGIN) / 16) * 16 + 8
        return torch.from_numpy(aligned_zeros(shape, np.dtype(np.complex64)))

    def _folded(self, rows: Tensor) -> Tensor:
        """What was spread beyond the frequencies zero and one half belongs to their mirror images."""
        last = _MARGIN + self.fine[1] // 2
        rows[:, _MARGIN : _MARGIN + _WIDTH] += rows[:, _MARGIN - _WIDTH + 1 : _MARGIN + 1].flip(1).conj()
        rows[:, last - _WIDTH + 1 : last + 1] += rows[:, last : last + _WIDTH].flip(1).conj()
        return rows[:, _MARGIN : last + 1]
