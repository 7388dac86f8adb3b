"""Taking the halos off edges.

A projector interpolates between pixels, which blurs. To fit the data of a sharp object, a solver undoes that blur, and
so overshoots the pixels' means at each edge. That shows where it cannot be true: as negative values in the air.
"""

import torch
from torch import Tensor

from diffrecon._tensors import last, safe_divide
from diffrecon.priors import level

# Of the typical value: the least curvature beside an edge, the lowest value of air there, and the width of each limit.
_EDGE, _DEEPEST, _SOFT = 0.3, 0.5, 0.02
_CHANCE, _GAIN = 0.02, 1.4  # of the curvature, the dip that noise alone leaves; and what makes up for taking that off
_FEW = 8  # pixels in a halo; so few may be the ringing of one bead
_MOST = 1 / 8  # of the curvature: what turns the knots of a linear interpolation into its means over pixels


def without_halos(x: Tensor, ndim: int) -> Tensor:
    """Each image is smoothed within its slices, by as much as brings the air beside its edges up to zero."""
    rows, columns = (_curvature(x, axis) for axis in (-2, -1))
    typical = level(x.detach(), ndim, "typical")
    values, bends = x / typical, (rows + columns) / typical
    in_air = (-values / _SOFT).minimum((values + _DEEPEST) / _SOFT).clamp(0, 1)
    beside = in_air * (bends - _EDGE).clamp_min(0)
    dips, curvatures = ((beside * part).sum(last(ndim), keepdim=True) for part in (-values, bends))
    count = (in_air * ((bends - _EDGE) / _SOFT).clamp(0, 1)).sum(last(ndim), keepdim=True)
    share = (_GAIN * (safe_divide(dips, curvatures) - _CHANCE)).clamp(0, _MOST) * (count / _FEW - 1).clamp(0, 1)
    x = x + share * rows
    return x + share * _curvature(x, -1)


def _curvature(x: Tensor, axis: int) -> Tensor:
    return torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis).diff(n=2, dim=axis)
