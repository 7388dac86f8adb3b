"""Predicting missing projections with autoregressive models."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, precise, safe_divide
from diffrecon.geometry import FanBeam, ParallelBeam, coverage, path_order, traits_of


def burg(lines: Tensor, known: Tensor, order: int) -> Tensor:
    """Each line's prediction weights for every order up to this, ``(..., order, order)``, the newest sample's first.

    Only windows that are wholly known count, and an order with too few of them adds nothing.
    """
    forward = backward = lines
    weights, floor, models = lines[..., :0], 1e-6 * (lines * known).square().sum(-1, keepdim=True), []
    for k in range(order):
        forward, backward, known = forward[..., 1:], backward[..., :-1], known[..., 1:] & known[..., :-1]
        power = ((forward**2 + backward**2) * known).sum(-1, keepdim=True) + floor
        enough = known.sum(-1, keepdim=True) > 4 * k
        reflection = safe_divide(2 * (forward * backward * known).sum(-1, keepdim=True), power) * enough
        forward, backward = forward - reflection * backward, backward - reflection * forward
        weights = torch.cat([weights - reflection * weights.flip(-1), reflection], -1)
        models.append(torch.nn.functional.pad(weights, (0, order - k - 1)))
    return torch.stack(models, -2)


def _predict(lines: Tensor, known: Tensor, models: Tensor) -> tuple[Tensor, Tensor]:
    """Run along each line, and give the values and how far each lies behind the last known one.

    A gap is bridged by the highest order that the known run before it can feed.
    """
    order, steps = models.shape[-1], []
    recent, distance = lines.new_zeros(*lines.shape[:-1], order), torch.full_like(lines[..., 0], torch.inf)
    run, models = torch.zeros_like(distance, dtype=torch.long), models.expand(*distance.shape, order, order)
    for value, given in zip(lines.unbind(-1), known.unbind(-1)):
        weights = models.take_along_dim(run[..., None, None], -2)[..., 0, :]
        value = torch.where(given, value, (recent * weights).sum(-1))
        recent = torch.cat([value[..., None], recent[..., :-1]], -1)
        run = torch.where(given, ((run + 1) * (distance == 0)).clamp_max(order - 1), run)
        distance = torch.where(given, 0, distance + 1)
        steps.append((value, distance))
    values, distances = zip(*steps)
    return torch.stack(values, -1), torch.stack(distances, -1)


def _along(lines: Tensor, measured: Tensor, empty: Tensor, order: int, centre: bool) -> tuple[Tensor, Tensor]:
    """The sum of both directions' weighted predictions, and of their weights. ``empty`` samples are known zeros.

    Far from the data, predictions tend to the line's mean if it is centred, and to zero if not.
    """
    mean = centre * safe_divide(lines.sum(-1, keepdim=True), measured.sum(-1, keepdim=True).to(lines))
    both = (torch.stack([t, t.flip(-1)]) for t in (lines - mean, measured | empty))
    values, distances = _predict(next(both), next(both), burg(lines - mean, measured, order))
    trust = measured.any(-1, keepdim=True) / distances.clamp_min(1) ** 2
    weighted = trust * (values + mean).clamp_min(0)
    return weighted[0] + weighted[1].flip(-1), trust[0] + trust[1].flip(-1)


def _wrapped(data: Tensor, geometry: Any) -> Tensor:
    """The views with what precedes and follows them, if the geometry goes all the way round."""
    angles = geometry.angles.detach()
    if coverage(angles, 2 * math.pi).complete and angles.max() - angles.min() > math.pi:
        return torch.cat([data] * 3, -2)
    if traits_of(geometry).parallel and coverage(angles, math.pi).complete:
        twice_the_axis = geometry.bins - 1 + round(2 * float(geometry.offset) / geometry.spacing)
        mirrored = twice_the_axis - torch.arange(geometry.bins, device=data.device)
        opposite = data[..., mirrored.clamp(0, geometry.bins - 1)]
        return torch.cat([opposite, data, opposite], -2)
    return data


def complete(
    y: Array, known: Array, geometry: ParallelBeam | FanBeam, order: int = 4, radius: float | None = None
) -> Tensor:
    """Fill in the line integrals that were not measured: a missing wedge, truncated or hollow views, or any others.

    Burg's autoregressive model is fitted to each bin along the views and to each view along the bins, and predicts in
    both directions. The predictions are averaged by the inverse square of their distance from measured data, and kept
    from going negative.

    Args:
        y: ``(..., views, bins)``, with any values where data are missing.
        known: True where ``y`` was measured. It broadcasts against ``y``.
        geometry: The whole scan, the missing rays included.
        order: How many earlier samples predict the next.
        radius: The object lies within this many mm of the axis. By default, within the detector.

    Example:
        >>> known = (torch.arange(30) < 20)[:, None]
        >>> dr.preprocessing.complete(torch.ones(30, 9) * known, known, dr.ParallelBeam(30, 9))[25, 4]
        tensor(1.)
    """
    y, order = as_tensor("y", y), _checks.integer("order", order)
    if not isinstance(geometry, (ParallelBeam, FanBeam)):
        raise ValueError(f"geometry must be a ParallelBeam or a FanBeam, got {type(geometry).__name__}")
    _checks.trailing_shape("y", y, geometry.shape)
    mask = as_tensor("known", known).to(y.device) != 0
    _checks.broadcasts("known", mask, y.shape)
    if mask.ndim > y.ndim:
        y = y.expand(torch.broadcast_shapes(y.shape, mask.shape))
    if not mask.any():
        raise ValueError("known must be true somewhere, got no measured data")
    y, mask = torch.where(mask, y, 0), mask.expand(y.shape)
    _checks.finite("y", y)
    sweep = path_order(geometry.angles)
    if not torch.equal(sweep, sweep.sort().values):
        in_order = complete(y[..., sweep, :], mask[..., sweep, :], geometry.subset(sweep), order, radius)
        return in_order[..., sweep.argsort(), :]
    points, directions = geometry.rays()
    reach = (points[..., 0] * directions[..., 1] - points[..., 1] * directions[..., 0]).abs()
    outside = (reach > (math.inf if radius is None else _checks.positive("radius", radius))).to(y.device) & ~mask

    data, views = precise(y), geometry.shape[0]
    lines, measured, empty = (_wrapped(t, geometry).mT for t in (data, mask, outside))
    first = (lines.shape[-1] - views) // 2
    total, trust = (t.mT.narrow(-2, first, views) for t in _along(lines, measured, empty, order, centre=True))
    # Beyond the detector there is nothing.
    padded = [
        torch.nn.functional.pad(t, (order, order), value=v) for t, v in ((data, 0), (mask, False), (outside, True))
    ]
    more, more_trust = (t[..., order:-order] for t in _along(padded[0], padded[1], padded[2], order, centre=False))
    return torch.where(mask, y, (safe_divide(total + more, trust + more_trust).clamp_min(0) * ~outside).to(y))
