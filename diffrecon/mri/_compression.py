"""Fewer coils that hold the same signal (Huang et al., Magn. Reson. Imaging 26, 133, 2008)."""

import torch
from torch import Tensor

from diffrecon._tensors import square

_LOST = 1e-4  # of the signal's energy: 1% of the coils' images, and far less of their sum
_FEWEST = 12  # coils; weak ones still help to undo an undersampling
_STRONG, _MOST = 0.05, 1 << 15  # the share of each image's samples that are nearly all signal, and the most to take


def virtual_coils(y: Tensor, axis: int) -> Tensor | None:
    """An orthonormal matrix ``(fewer, coils)`` for the coils along this axis, or None if all are needed."""
    coils = y.shape[axis]
    if coils <= _FEWEST:
        return None
    covariance = y.new_zeros(coils, coils, dtype=torch.complex128)
    for image in y.detach().reshape(-1, coils, y.shape[axis:][1:].numel()):
        power = square(image).sum(0)
        strong = image[:, power.topk(min(round(_STRONG * int((power > 0).sum())), _MOST)).indices].to(covariance)
        covariance += strong @ strong.mH
    energies, vectors = torch.linalg.eigh(covariance)
    signal = energies - energies[0]  # the weakest holds noise, which all have alike
    count = max(int((signal.cumsum(0) > _LOST * signal.sum()).sum()), _FEWEST)
    return vectors[:, -count:].flip(1).mH.to(y) if count < coils and signal.any() else None
