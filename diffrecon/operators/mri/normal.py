"""``AᴴWA`` of Fourier encoding, which between the coil maps is a convolution."""

import functools
import itertools
import math
import operator
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, square
from diffrecon.geometry import Grid, signed_steps
from diffrecon.operators.mri.nufft import Nufft, phases

_CACHED = 3 << 17  # complex values that a CPU transforms at once; more would leave its cache


def cartesian_spectrum(weights: Tensor, ndim: int) -> Tensor:
    """A convolution commutes with the image's shifts, so only the weights need their origin at index 0."""
    weights = weights.reshape(*(1,) * (ndim + 1 - weights.ndim), *weights.shape)
    if weights.device.type == "cpu" and _checks.is_concrete(weights) and not weights.requires_grad:
        for axis in last(ndim):  # an axis along which all is sampled needs no transform
            first = weights.narrow(axis, 0, 1)
            weights = first if torch.equal(first.expand_as(weights), weights) else weights
    return torch.fft.ifftshift(weights, last(ndim))


def toeplitz_spectrum(weights: Tensor, k: Tensor, grid: Grid, nufft: Nufft) -> Tensor:
    """That of the point spread function over twice the grid (Fessler et al., IEEE Trans. Signal Process. 53, 3393).

    Each half of an axis is the grid's own transform of shifted weights, which needs no finer grid than the data do.
    """
    shape = torch.broadcast_shapes(weights.shape, (1, *k.shape[:-1]))
    weights, sizes = weights.expand(shape), grid.shape
    spread = weights.new_empty(
        *shape[: 1 - k.ndim], *(2 * n for n in sizes), dtype=torch.promote_types(weights.dtype, torch.complex64)
    )
    for halves in itertools.product((0, 1), repeat=grid.ndim):
        shifts = [(n // 2 - half * n) * step for n, half, step in zip(sizes, halves, signed_steps(grid))]
        turned = weights * phases(k.to(weights), tuple(shifts[::-1])).conj()
        block: Any = (..., *(slice(half * n, (half + 1) * n) for n, half in zip(sizes, halves)))
        spread[block] = nufft(turned, k, adjoint=True)
    return torch.fft.fftn(spread, dim=last(grid.ndim)).real / math.prod(sizes)


def convolved(x: Tensor, maps: Tensor | None, spectrum: Tensor, ndim: int) -> Tensor:
    """``Σ conj(map) · (kernel * (map · x))`` over the coils. The spectrum has an axis for them too."""
    x, coil = x.unsqueeze(-ndim - 1), -ndim - 1
    if maps is None:
        return _filtered(x, spectrum, ndim).squeeze(coil)
    if spectrum.shape[-ndim:].numel() == 1:
        return (x * (square(maps) * spectrum).sum(coil, keepdim=True)).squeeze(coil)
    coils = maps.shape[coil]
    size = x.shape[:coil].numel() * math.prod(map(max, x.shape[-ndim:], spectrum.shape[-ndim:]))
    count = max(_CACHED // max(size, 1), 1) if x.device.type == "cpu" else coils
    spectra = spectrum.expand(*spectrum.shape[:coil], coils, *spectrum.shape[-ndim:])
    pairs = zip(maps.split(count, coil), spectra.split(count, coil))
    parts = (_filtered(x * part, own, ndim) * part.conj() for part, own in pairs)
    return functools.reduce(operator.add, (part.sum(coil) if count > 1 else part.squeeze(coil) for part in parts))


def _filtered(x: Tensor, spectrum: Tensor, ndim: int) -> Tensor:
    axes = [axis for axis in last(ndim) if spectrum.shape[axis] > 1]
    if not axes:
        return x * spectrum
    sizes = x.shape
    if all(spectrum.shape[axis] == sizes[axis] for axis in axes):
        return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * spectrum, dim=axes)
    for axis in axes:  # one at a time, so that neither the padding nor what is cut off gets transformed
        x = torch.fft.fft(x, spectrum.shape[axis], axis)
    x = x * spectrum
    for axis in axes[::-1]:
        x = torch.fft.ifft(x, dim=axis).narrow(axis, 0, sizes[axis])
    return x
