"""Scaling a model of scatter to the lines that miss the body."""

import torch
from torch import Tensor

from diffrecon._tensors import safe_divide

_MOST_GROUPS = 16  # of views, each split into the detector's two halves
_STRAY, _CHANCE = (
    1.5,
    4.0,
)  # a group holds a source that the map lacks if it has this many times the usual, and deviations
_CALMER = 0.35  # the quantile that stands for the usual; a source beside the body lies in under half of the groups
_LEVELS = 8  # of the model's value, over which it differs from even randoms
_CLEARLY = 0.3  # of the misfit without even randoms, which must remain with them
_MOST = 3.0  # times single scatter; multiple scatter and activity beyond the scanner add less than that


def fitted(counts: Tensor, randoms: Tensor, scatter: Tensor, even: Tensor, beside: Tensor) -> tuple[Tensor, Tensor]:
    """The factors on ``scatter`` and on ``even`` that explain the counts ``beside`` the body, less the ``randoms``."""
    groups = _groups(counts)[beside]
    counts, randoms, scatter, even = (t.expand_as(beside)[beside].double() for t in (counts, randoms, scatter, even))
    clean = _without_sources(counts, counts - randoms, scatter, groups)[groups]
    counts, randoms, scatter, even = (t[clean] for t in (counts, randoms, scatter, even))

    # Sums over lines of like scatter, each in units of its noise.
    height = scatter / even
    levels = (_LEVELS * safe_divide(height - height.min(), height.max() - height.min())).long().clamp_max(_LEVELS - 1)
    total, net, *columns = (levels.bincount(t, _LEVELS) for t in (counts, counts - randoms, scatter, even))
    trust = safe_divide(total.new_ones(()), total.abs().sqrt())
    matrix, net = torch.stack(columns, 1) * trust[:, None], net * trust

    alone = torch.stack([safe_divide((counts - randoms).sum(), scatter.sum()).clamp_min(0), net.new_zeros(())])
    both = (matrix.pinverse() @ net).clamp_min(0)
    if not both[0]:
        both[1] = safe_divide((counts - randoms).sum(), even.sum()).clamp_min(0)
    misfits = [(matrix @ factors - net).square().sum() for factors in (alone, both)]
    factor, level = both if misfits[1] < _CLEARLY * (misfits[0] - _LEVELS) or alone[0] > _MOST else alone
    return factor.clamp_max(_MOST).float(), level.float()


def _groups(counts: Tensor) -> Tensor:
    """For each bin, by its view and by the half of the detector."""
    views = torch.arange(len(counts), device=counts.device) * _MOST_GROUPS // len(counts)
    if counts.ndim == 1:
        return views
    halves = torch.arange(counts.shape[-1], device=counts.device) * 2 // counts.shape[-1]
    return (2 * views.view(-1, *(1,) * (counts.ndim - 1)) + halves).expand_as(counts)


def _without_sources(counts: Tensor, net: Tensor, scatter: Tensor, groups: Tensor) -> Tensor:
    """Which groups are not lit by activity outside the map, such as an arm that the CT cut off."""
    counts, net, scatter = (groups.bincount(values, 2 * _MOST_GROUPS) for values in (counts, net, scatter))
    if not scatter.any():
        return torch.ones_like(scatter, dtype=torch.bool)
    usual = (net / scatter)[scatter > 0].quantile(_CALMER).clamp_min(0) * scatter
    return net <= _STRAY * usual + _CHANCE * (counts - net + usual).clamp_min(1).sqrt()
