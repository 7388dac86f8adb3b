"""Inverse variances from the data themselves. Each scan of a batch is judged by itself, on its own device."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon._tensors import last, safe_divide
from diffrecon.priors import level

_ORDER = 4  # of the differences that show the noise; they leave little of a projection's own shape
_IN_OBJECT = 0.15  # of the largest datum. Below it lie air, and rays that graze the object and are rough for that.
_GROUPS, _IN_A_GROUP = 10, 100  # of data of like size, and the fewest in one
_UNEVEN = 2.5  # a ratio of variances that neither chance nor the object's shape gives
_MODEL_ERROR = 0.002  # of the typical datum: about what pixels miss of a real object, however many photons there are
_DENSE = 0.9  # of the typical datum; above it, rays are noisy and their projection is smooth
_LEAST_GROWTH = 0.1  # of the roughness, from the calmer half of the data to the noisier; less is within chance
_SHARP, _CHANCE = 0.03, 4.0  # an edge is rougher than this share of the typical datum, plus so many deviations
_MISSED = 0.1  # of an edge's roughness: about what pixels miss of it
_MOST_MISSED = 3.0  # deviations. All rays through a small bead are edges, and with less weight it would fade.
_STEEPER = 3.0  # times the mean step from group to group; the last one spans more values than the others
_NORMAL = 0.92  # two estimates of a deviation agree this well for noise, and not for the rare large steps at edges
_MEAN_SIZE = math.sqrt(2 / math.pi)  # a unit normal's mean magnitude
_QUARTILE = 0.3186  # the lower one of a unit normal's magnitude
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


def likely_weights(y: Tensor, ndim: int, given: Tensor | None = None) -> Tensor:
    """The given ones or those that real data show, but none higher than a model of pixels bears."""
    y = y.detach()
    weights = _growing_weights(y, ndim) if given is None else _tempered(given, y, ndim)
    typical = level(y, ndim, "typical")
    return weights / (1 + weights * safe_divide(_MODEL_ERROR * typical, typical_noise(y, weights, ndim)) ** 2)


def typical_noise(y: Tensor, weights: Tensor, ndim: int) -> Tensor:
    """The deviation of a datum of weight one, from the dense ones. It broadcasts against the data."""
    typical = level(y, ndim, "typical")
    noise = usual_size(roughness(y / typical) * weights.detach().sqrt(), (weights > 0) & (y > _DENSE * typical), ndim)
    return typical * noise[..., *(None,) * ndim]


def sparing_edges(weights: Tensor, y: Tensor, ndim: int) -> Tensor:
    """Lower for rays along very sharp edges, as of metal. Pixels cannot fit those, and would answer with streaks."""
    y = y.detach() / level(y.detach(), ndim, "typical")
    roots, rough = weights.detach().sqrt(), roughness(y).abs()
    noise = calm_size(rough * roots, (roots > 0) & (y > _SHARP), ndim).maximum(_MODEL_ERROR * roots)
    nearby = functional.pad(rough, (1, 1)).unfold(-1, 3, 1).amax(-1)
    excess = (safe_divide((nearby - _SHARP) * roots, noise) - _CHANCE).clamp_min(0)
    return weights / (1 + (_MISSED * excess).clamp_max(_MOST_MISSED) ** 2)


def calm_size(sizes: Tensor, counted: Tensor, ndim: int) -> Tensor:
    """A deviation from the lower quartile of the magnitudes that count, which holds even if half are outliers."""
    ordered = sizes.where(counted, math.inf).flatten(-ndim).sort().values
    quartile = ordered.gather(-1, counted.flatten(-ndim).sum(-1, keepdim=True) // 4)
    return quartile.nan_to_num(posinf=0)[..., *(None,) * (ndim - 1)] / _QUARTILE


def _tempered(weights: Tensor, y: Tensor, ndim: int) -> Tensor:
    """With a floor under the variances: the roughness that does not grow with them is detail that pixels miss."""

    def mean(values: Tensor, counted: Tensor) -> Tensor:
        return safe_divide((values * counted).sum(last(ndim), keepdim=True), counted.sum(last(ndim), keepdim=True))

    size, given = local_mean(y, ndim), weights.detach().expand(torch.broadcast_shapes(weights.shape, y.shape))
    inside = ((given > 0) & (size > _IN_OBJECT * size.amax(last(ndim), keepdim=True))).to(y)
    logs = -given.where(given > 0, 1).log()
    is_noisy = (logs > mean(logs, inside)).to(y)
    halves, rough = (inside * (1 - is_noisy), inside * is_noisy), roughness(y / level(y, ndim)).abs().sqrt()
    (low, high), (calm, noisy) = ([mean(t, half) ** 4 for half in halves] for t in ((logs / 4).exp(), rough))
    growth = (noisy - calm).maximum(_LEAST_GROWTH * calm)
    floor = (safe_divide(calm, growth) * (high - low) - low).clamp_min(0)
    return weights / (1 + weights * floor)


def _growing_weights(y: Tensor, ndim: int) -> Tensor:
    """For real data whose variance grows with their value. The largest is one, and all are if the noise is even."""
    size, rough = local_mean(y, ndim), roughness(y).flatten(-ndim)
    size = safe_divide(size, size.amax(last(ndim), keepdim=True)).flatten(-ndim)

    # Groups of equal size, from the faintest data in the object to the largest.
    ordered, order = size.sort()
    inside = (ordered > _IN_OBJECT).to(y)
    group = (_GROUPS * safe_divide(inside.cumsum(-1) - 1, inside.sum(-1, keepdim=True))).long().clamp(0, _GROUPS - 1)

    def means(values: Tensor) -> Tensor:
        empty = y.new_zeros(*y.shape[:-ndim], _GROUPS)
        return safe_divide(empty.scatter_add(-1, group, values * inside), empty.scatter_add(-1, group, inside))

    rough = rough.gather(-1, order).abs()
    places, roots = means(ordered), means(rough.sqrt())
    logs = 4 * roots.clamp_min(1e-30).log()
    normality = safe_divide((roots / _MEAN_ROOT) ** 2, means(rough) / _MEAN_SIZE)
    logs = logs.flip(-1).cummin(-1).values.flip(-1)  # what falls with the value is the object's shape
    # The largest data may be those of a small dense object, so the noise there grows no faster than before.
    steady = logs[..., -2:-1] + _STEEPER * (logs[..., -2:-1] - logs[..., :1]) / (_GROUPS - 2)
    logs = logs.minimum(steady)

    is_noise = normality[..., _GROUPS // 2 :].mean(-1, keepdim=True) > _NORMAL
    has_enough = inside.sum(-1, keepdim=True) >= _GROUPS * _IN_A_GROUP
    is_uneven = is_noise & has_enough & (logs[..., -1:] - logs[..., :1] > math.log(_UNEVEN))
    found = _interpolated(size, places, logs - logs[..., :1])
    return torch.exp(-found * is_uneven).view(y.shape)


def _interpolated(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Flat below the first place. Beyond the last, it goes on as it did over the last half of them."""
    upper = torch.searchsorted(places.contiguous(), x.contiguous()).clamp(1, _GROUPS - 1)
    lower = torch.where(x > places[..., -1:], _GROUPS // 2, upper - 1)
    (start, end), (low, high) = ((t.gather(-1, lower), t.gather(-1, upper)) for t in (places, values))
    return low + (high - low) * safe_divide(x - start, end - start).clamp_min(0)
