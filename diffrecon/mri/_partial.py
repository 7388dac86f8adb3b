"""Partial Fourier scans and partial echoes: the missing side of k-space from the other, by the image's smooth phase."""

import math

import torch
from torch import Tensor

from diffrecon._tensors import last
from diffrecon.geometry import from_middle
from diffrecon.operators import centred_fft

_PARTIAL = 0.8  # of the long side, under which the short one lies; a scan of 7/8 has 0.75
_FEWEST = 3  # samples on the short side, which the phase needs, and missing ones that are worth filling
_TRUSTED = 0.7  # of the short side; combining the coils mixes its last samples with the missing ones
_STEPS = 10  # each halves what is left to fill


def extents(mask: Tensor, shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """For each axis, how many samples k-space reaches before and after its middle."""
    taken = mask.expand(torch.broadcast_shapes(mask.shape, shape)).reshape(-1, *shape).any(0)
    lines = (taken.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(len(shape)))
    return [(n // 2 - int(own.min()), int(own.max()) - n // 2) for n, own in zip(shape, lines)]


def is_partial(extent: tuple[int, int]) -> bool:
    short, long = sorted(extent)
    return _FEWEST <= short < _PARTIAL * long and long - short >= _FEWEST


def with_missing_side(x: Tensor, reached: list[tuple[int, int]]) -> Tensor:
    """Projections onto the phase and onto what was measured (Haacke et al., J. Magn. Reson. 92, 126, 1991)."""
    axes = last(len(reached))
    y, window, known = centred_fft(x, axes), x.real.new_ones(()), torch.ones((), dtype=torch.bool, device=x.device)
    for axis, extent in zip(axes, reached):
        if is_partial(extent):
            k = from_middle(x.shape[axis]).to(x.real).view(-1, *(1,) * (-axis - 1))
            window = window * (math.pi / 2 * (k / (min(extent) + 1)).clamp(-1, 1)).cos() ** 2
            trusted = math.ceil(_TRUSTED * min(extent))
            known = known & (k >= -trusted if extent[0] < extent[1] else k <= trusted)
    phase = centred_fft(y * window, axes, inverse=True).sgn()
    for _ in range(_STEPS):
        x = centred_fft(torch.where(known, y, centred_fft((x * phase.conj()).real * phase, axes)), axes, inverse=True)
    return x
