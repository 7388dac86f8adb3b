"""Partial Fourier scans and partial echoes: the missing side of k-space from the other, by the image's smooth phase."""

import itertools
import math

import torch
from torch import Tensor

from diffrecon._tensors import last
from diffrecon.mri._coils import echo_of
from diffrecon.operators import centred_fft

_PARTIAL = 0.8  # of the long side, under which the short one lies; a scan of 7/8 has 0.75
_FEWEST = 3  # samples on the short side, which the phase needs, and missing ones that are worth filling
_TRUSTED = 0.7  # of the short side; combining the coils mixes its last samples with the missing ones
_FORESEEN = 0.6  # the most by which those last samples may differ from what is filled in; a rough phase gives more
_STEPS = 10  # each halves what is left to fill


def _ends(mask: Tensor) -> list[tuple[int, int]]:
    """For each axis, the first and the last index that is sampled."""
    lines = (mask.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(mask.ndim))
    return [(int(own.min()), int(own.max())) for own in lines]


def _is_partial(before: int, after: int) -> bool:
    short, long = sorted((before, after))
    return short < _PARTIAL * long and long - short >= _FEWEST


def with_missing_side(x: Tensor, mask: Tensor) -> Tensor | None:
    """One image, or None if no side is missing or its phase is too rough to tell that side.

    It projects in turn onto the phase and onto what was measured (Haacke et al., J. Magn. Reson. 92, 126, 1991).
    """
    ends, axes = _ends(mask) if mask.any() else [], last(x.ndim)
    partial = [_is_partial(n // 2 - first, end - n // 2) for n, (first, end) in zip(x.shape, ends)]
    if not any(partial):
        return None
    y, window, known = centred_fft(x, axes), x.real.new_ones(()), torch.ones((), dtype=torch.bool, device=x.device)
    for axis, echo, (first, end) in itertools.compress(zip(axes, echo_of(y[None], x.ndim), ends), partial):
        outward = -1 if first > x.shape[axis] - 1 - end else 1
        if (short := echo - first if outward < 0 else end - echo) < _FEWEST:
            return None
        k = outward * (torch.arange(x.shape[axis]) - echo).to(x.real).view(-1, *(1,) * (-axis - 1))
        window = window * (math.pi / 2 * (k / (short + 1)).clamp(-1, 1)).cos() ** 2
        known = known & (k <= min(math.ceil(_TRUSTED * short), short - 1))
    phase = centred_fft(y * window, axes, inverse=True).sgn()
    for _ in range(_STEPS):
        filled = torch.where(known, y, centred_fft((x * phase.conj()).real * phase, axes))
        x = centred_fft(filled, axes, inverse=True)
    spare = mask.to(x.device) & ~known
    return x if (filled - y)[spare].norm() < _FORESEEN * y[spare].norm() else None
