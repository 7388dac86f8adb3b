"""Inverse variances from the data themselves. Each scan of a batch is judged by itself, on its own device."""

import math

import torch
from torch import Tensor

from diffrecon._tensors import last, safe_divide

_ORDER = 4  # of the differences that show the noise; they leave little of a projection's own shape
_IN_OBJECT = 0.15  # of the largest datum. Below it lie air, and rays that graze the object and are rough for that.
_GROUPS, _IN_A_GROUP = 10, 100  # of data of like size, and the fewest in one
_UNEVEN = 2.5  # a ratio of variances that neither chance nor the object's shape gives
_MEAN_ROOT = 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi)  # the mean square root of a unit normal's magnitude


def local_mean(y: Tensor, ndim: int) -> Tensor:
    """Over each datum and its neighbours along the first and the last axis of a scan: the views and the bins."""
    for axis in {-ndim, -1}:
        edged = torch.cat([y.narrow(axis, 0, 1), y, y.narrow(axis, -1, 1)], axis)
        y = sum(edged.narrow(axis, k, y.shape[axis]) for k in range(3)) / 3  # type: ignore[assignment]
    return y


def roughness(y: Tensor) -> Tensor:
    """Differences along the last axis that have the noise's deviation. The ends repeat their neighbours'."""
    steps = y.diff(n=_ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    return torch.cat([*[steps[..., :1]] * (_ORDER // 2), steps, *[steps[..., -1:]] * (_ORDER // 2)], -1)


def usual_size(values: Tensor, counted: Tensor, ndim: int) -> Tensor:
    """The deviation of the values that count, for each scan. A few outliers hardly move it."""
    counted = counted.expand_as(values).to(values)
    roots = safe_divide((counted * values.abs().sqrt()).sum(last(ndim)), counted.sum(last(ndim)))
    return (roots / _MEAN_ROOT) ** 2


def can_show_noise(shape: tuple[int, ...]) -> bool:
    return shape[-1] > 2 * _ORDER and math.prod(shape) >= 2 * _GROUPS * _IN_A_GROUP


def growing_weights(y: Tensor, ndim: int) -> Tensor:
    """For real data whose variance grows with their value. The largest is one, and all are if the noise is even."""
    y = y.detach()
    level, rough = local_mean(y, ndim), roughness(y).flatten(-ndim)
    level = safe_divide(level, level.amax(last(ndim), keepdim=True)).flatten(-ndim)

    # Groups of equal size, from the faintest data in the object to the largest.
    ordered, order = level.sort()
    inside = (ordered > _IN_OBJECT).to(y)
    group = (_GROUPS * safe_divide(inside.cumsum(-1) - 1, inside.sum(-1, keepdim=True))).long().clamp(0, _GROUPS - 1)

    def means(values: Tensor) -> Tensor:
        sums = [
            y.new_zeros(*y.shape[:-ndim], _GROUPS).scatter_add(-1, group, part) for part in (values * inside, inside)
        ]
        return safe_divide(*sums)

    places, logs = means(ordered), 4 * means(rough.gather(-1, order).abs().sqrt()).clamp_min(1e-30).log()
    logs = logs.flip(-1).cummin(-1).values.flip(-1)  # what falls with the value is the object's shape
    is_uneven = (logs[..., -1:] - logs[..., :1] > math.log(_UNEVEN)) & (
        inside.sum(-1, keepdim=True) >= _GROUPS * _IN_A_GROUP
    )
    found = _interpolated(level, places, logs - logs[..., :1])
    return torch.exp(-found * is_uneven).view(y.shape)


def _interpolated(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Flat below the first place. Beyond the last, it goes on as it did over the last half of them."""
    upper = torch.searchsorted(places.contiguous(), x.contiguous()).clamp(1, _GROUPS - 1)
    lower = torch.where(x > places[..., -1:], _GROUPS // 2, upper - 1)
    (start, end), (low, high) = ((t.gather(-1, lower), t.gather(-1, upper)) for t in (places, values))
    return low + (high - low) * safe_divide(x - start, end - start).clamp_min(0)
