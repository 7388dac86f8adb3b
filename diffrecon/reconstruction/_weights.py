"""How far a solver should trust each of a scan's data."""

import torch
from torch import Tensor

from diffrecon.preprocessing import about_one, logged_counts, noise_weights
from diffrecon.scans import Scan

_EVEN = 1.2  # a ratio of the largest weight to the least that makes no visible difference
_FEWEST = 0.5  # counts that an empty bin stands for, as in their logarithm


def weights_of(scan: Scan) -> Tensor | None:
    """About one in the object, so that a prior's weight means the same with them as without. None for even noise."""
    y, ndim = scan.data.detach(), len(scan.geometry.shape)
    given = None if scan.weights is None else scan.weights.to(y.real)
    if scan.modality != "ct":
        return None if given is None else about_one(given, y, ndim)
    if scan.blank is not None:
        blank = scan.blank.detach().to(y)
        net = y if scan.background is None else y - scan.background.detach().to(y)
        given = net.clamp_min(_FEWEST) ** 2 / y.clamp_min(_FEWEST) * (blank > 0)
        y = logged_counts(net, blank)
    with torch.no_grad():
        weights = noise_weights(y, given, ndim)
    return None if weights.max() <= _EVEN * weights.min() else weights
