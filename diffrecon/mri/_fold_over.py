"""Second coil maps where the object folds over, by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 990, 2014)."""

import math

import torch
from torch import Tensor

from diffrecon._tensors import root, safe_divide, square
from diffrecon.geometry import from_middle
from diffrecon.mri._coils import middle_of
from diffrecon.operators import centred_fft

_KERNEL, _FEWEST_COILS = 5, 4  # samples across; and with fewer coils, two sets leave nothing to undo the undersampling
_SIGNAL, _ABOVE_NOISE = 0.02, 3.0  # singular values count from this share of the largest, and times the lower quartile
_ABSENT, _PRESENT = 0.8, 0.95  # a second eigenvalue without and with a second place
_AT_THE_EDGE = 0.2  # of the smooth image's peak, which a folded object reaches at the field's edge
_FOLDED, _COARSE = 0.02, 24  # the share of pixels that must have a second place, and the pixels across for counting
_PLANES = 8  # that are looked at for it


def two_sets(y: Tensor, maps: Tensor, ndim: int) -> Tensor | None:
    """``(..., 2, coils, *grid)`` from Cartesian k-space and its plain maps, or None if nothing folds over.

    The readout never folds, so a volume is a stack of planes across it.
    """
    if y.shape[-ndim - 1] < _FEWEST_COILS:
        return None
    middle = middle_of(y.detach(), ndim)
    if min(middle.shape[-ndim:]) < 2 * _KERNEL + 1:
        return None
    if ndim == 3:
        margin = y.shape[-1] // 2 - middle.shape[-1] // 2
        padded = torch.nn.functional.pad(middle, (margin, y.shape[-1] - middle.shape[-1] - margin))
        middle, maps = centred_fft(padded, (-1,), inverse=True).movedim(-1, -4), maps.movedim(-1, -4)
    planes = middle.reshape(-1, *middle.shape[-3:])
    if not _folds(planes):
        return None
    sets = torch.stack([_sets(plane, own) for plane, own in zip(planes, maps.reshape(-1, *maps.shape[-3:]))])
    sets = sets.view(*maps.shape[:-3], *sets.shape[1:])
    return sets.movedim(-5, -1) if ndim == 3 else sets


def _folds(planes: Tensor) -> bool:
    smooth = root(square(centred_fft(planes, (-2, -1), inverse=True)).sum(1))
    edges = torch.maximum(smooth[:, [0, -1]].amin(1).amax(-1), smooth[:, :, [0, -1]].amin(2).amax(-1))
    brightest = edges.argsort(descending=True)[:_PLANES]
    for k in brightest[edges[brightest] > _AT_THE_EDGE * smooth.max()]:
        second = torch.linalg.eigvalsh(_projections(planes[k], (_COARSE, _COARSE)))[..., -2]
        if (second > _PRESENT).float().mean() > _FOLDED:
            return True
    return False


def _projections(middle: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``(*shape, coils, coils)``: at each pixel, about the projection onto what the coils can show there."""
    coils, taps = len(middle), torch.arange(_KERNEL, device=middle.device)
    patches = middle.unfold(1, _KERNEL, 1).unfold(2, _KERNEL, 1).permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1)
    vectors, values, _ = torch.linalg.svd(patches, full_matrices=False)
    kept = vectors[:, values > torch.maximum(_SIGNAL * values[0], _ABOVE_NOISE * values.quantile(0.25))]
    projector = (kept @ kept.mH).view(coils, _KERNEL, _KERNEL, coils, _KERNEL, _KERNEL) / _KERNEL**2
    lags = taps[:, None] - taps
    down, across = (
        torch.exp(2j * math.pi * lags * (from_middle(n) / n).to(taps.device)[:, None, None]).to(middle) for n in shape
    )
    return torch.einsum("ycbdf,xbf->yxcd", torch.einsum("cabdef,yae->ycbdf", projector, down), across)


def _sets(middle: Tensor, plain: Tensor) -> Tensor:
    """Two eigenvectors may mix freely, so the first set is the one nearest to the plain maps, which is smooth."""
    values, vectors = torch.linalg.eigh(_projections(middle, tuple(plain.shape[1:])))
    share = ((values[..., -2:-1] - _ABSENT) / (_PRESENT - _ABSENT)).clamp(0, 1)
    one, other, plain = vectors[..., -1], vectors[..., -2], plain.movedim(0, -1)
    a, b = ((vector.conj() * plain).sum(-1, keepdim=True) for vector in (one, share * other))
    size = root(square(a) + square(b))
    first, second = safe_divide(a * one + b * other, size), share * safe_divide(a.conj() * other - b.conj() * one, size)
    strongest = square(second).sum((0, 1)).argmax()
    return torch.stack([first, second * second[..., strongest, None].sgn().conj()]).movedim(-1, 1)
