"""Taking the halos off edges.

A projector interpolates between pixels, which blurs. To fit the data of a sharp object, a solver undoes that blur, and
so overshoots the pixels' means at each edge. That shows where it cannot be true: as negative values in the air.
"""

import torch
from torch import Tensor

from diffrecon._tensors import last, safe_divide
from diffrecon.priors import level

_EDGE, _AIR = 0.3, (-0.5, 0.0)  # of the typical value: the least curvature beside an edge, and the range of air there
_MOST = 1 / 8  # of the curvature: what turns the knots of a linear interpolation into its means over pixels


def without_halos(x: Tensor, ndim: int) -> Tensor:
    """Each image is smoothed within its slices, by as much as brings the air beside its edges up to zero."""
    rows, columns = (_curvature(x, axis) for axis in (-2, -1))
    typical = level(x.detach(), ndim, "typical")
    values, bends = x / typical, (rows + columns) / typical
    beside = bends * ((bends > _EDGE) & (values > _AIR[0]) & (values < _AIR[1]))
    share = safe_divide(*((beside * part).sum(last(ndim), keepdim=True) for part in (-values, bends))).clamp(0, _MOST)
    x = x + share * rows
    return x + share * _curvature(x, -1)


def _curvature(x: Tensor, axis: int) -> Tensor:
    return torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis).diff(n=2, dim=axis)
