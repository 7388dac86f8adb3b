"""The ramp filter and its windows."""

import math
import operator
from collections.abc import Callable

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.operators import constant, is_transformed

CACHED = 1 << 18  # values that are transformed at once on the CPU, so that they stay in its cache
#: Windows over frequency as a fraction of the cutoff.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda f: torch.sinc(f / 2),
    "cosine": lambda f: torch.cos(math.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(math.pi * f),
}


def window(name: str, cutoff: float | Tensor, length: int, like: Tensor) -> Tensor:
    """The window at the frequencies of a real FFT.

    Its edge is one frequency step wide, so the cutoff has a gradient.
    """
    frequency = torch.arange(length // 2 + 1, dtype=like.dtype, device=like.device) * (2 / length)
    edge = ((cutoff - frequency) * (length / 2) + 1).clamp(0, 1)
    return WINDOWS[name]((frequency / cutoff).clamp_max(1)) * edge


def windowed(x: Tensor, ndim: int, name: str, cutoff: float | Tensor) -> Tensor:
    """A complex image with the window on each axis of its spectrum."""
    for axis in range(-ndim, 0):
        count = x.shape[axis]
        half = window(name, cutoff, count, x.real)
        whole = torch.cat([half, half[1 : (count + 1) // 2].flip(0)])
        x = torch.fft.ifft(torch.fft.fft(x, dim=axis) * whole.view(-1, *(1,) * (-axis - 1)), dim=axis)
    return x


def fast_length(least: int) -> int:
    """The first length from this one on with no prime factor above five. SciPy's is slow to import."""
    odd = (3**threes * 5**fives for threes in range(8) for fives in range(6))
    return min(factor << (math.ceil(least / factor) - 1).bit_length() for factor in odd)


@constant
def _padded_length(bins: int) -> int:
    """Long enough that a convolution does not wrap around, and quick to transform."""
    return 2 * fast_length(bins)


def ramp_spectrum(length: int, spacing: float, like: Tensor, arc: float = 0.0) -> Tensor:
    """The real FFT of the ramp's kernel over this many bins."""
    lag = torch.arange(length, dtype=like.dtype, device=like.device)
    lag = torch.minimum(lag, length - lag)
    distance = lag if not arc else (lag * arc).clamp_max(math.pi - arc).sin() / arc
    kernel = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * distance.clamp_min(0.5)) ** 2) / spacing
    return torch.fft.rfft(kernel).real


def ramp_filter(y: Tensor, spacing: float, name: str, cutoff: float | Tensor, margin: int, arc: float = 0) -> Tensor:
    """Convolve the last axis with the ramp, and return ``margin`` more bins on both sides.

    The kernel is sampled in space (Ramachandran and Lakshminarayanan, PNAS 68, 2236, 1971): a ramp sampled in
    frequency would shift the image's mean. ``arc`` is the angle between the bins of a curved detector.
    """
    bins = y.shape[-1]
    length = _padded_length(operator.index(bins + margin))
    response = ramp_spectrum(length, spacing, y, arc) * window(name, cutoff, length, y)

    def convolved(rows: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(torch.nn.functional.pad(rows, (margin, length - bins - margin)))
        return torch.fft.irfft(spectrum * response, length)[..., : bins + 2 * margin]

    if y.numel() <= CACHED or not is_plain(y, response):
        return convolved(y)
    filtered, count = y.new_empty(*y.shape[:-1], bins + 2 * margin), max(CACHED // length, 1)
    for rows, target in zip(y.reshape(-1, bins).split(count), filtered.view(-1, bins + 2 * margin).split(count)):
        target.copy_(convolved(rows))
    return filtered


def is_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary values on the CPU, which no derivative follows."""
    return all(t.is_cpu and _checks.is_concrete(t) and not is_transformed(t) and not t.requires_grad for t in tensors)
