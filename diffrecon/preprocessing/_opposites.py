"""Pairs of views that look at the object from opposite sides, and so mirror each other about the rotation axis."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon.geometry import (
    TURN,
    between_angles,
    centred,
    coverage,
    distinct,
    panel_offsets,
    shortest_turn,
    traits_of,
)

SMOOTHING = 1.5  # bins; it quiets the noise, and keeps the edges that place the axis
_PAIRS = 96  # of views; more only cost time
_SLICES, _LOOKED_AT = 16, 256  # that are compared, and that they are chosen from
_SHOWS_OBJECT = 0.2  # of the liveliest slice's spread
_ENDS_MEET = math.radians(5)  # a half turn may fall this short, or by three steps
_FITTED = math.radians(4)  # of views at an end, through which a straight line runs to where the two ends meet


class Pairs(NamedTuple):
    """Each is ``(slices, pairs, bins)``, or broadcasts against that. The masks are one where a ray was measured."""

    first: Tensor
    second: Tensor
    first_mask: Tensor
    second_mask: Tensor


def sinograms(y: Tensor, geometry: Any) -> tuple[Tensor, Tensor]:
    """A few smoothed sinograms that show the object, and those that hold their opposite rays."""
    data = y.detach().reshape(-1, *geometry.shape)
    if not traits_of(geometry).panel:
        chosen = _lively(data)
        return (_smoothed(data[_spread(chosen, _SLICES)]),) * 2
    rows = data[0].movedim(1, 0)
    level = (len(rows) - 1) / 2 + float(panel_offsets(geometry)[0]) / geometry.spacing[0]  # the source's own row
    # Half a turn later the source of a helix has risen, and sees the same place this many rows lower.
    drop = round(geometry.pitch / 2 * geometry.source_to_detector / geometry.source_to_origin / geometry.spacing[0])
    chosen = _lively(rows)
    chosen = chosen[(chosen - drop >= 0) & (chosen - drop < len(rows))]
    if not len(chosen):
        raise ValueError("the helix rises too fast for any ray to be measured from both sides")
    # The farther a row is from the source's plane, the less its rays are those of the opposite view.
    nearest = chosen[(chosen - drop / 2 - level).abs().argsort()[: max(len(chosen) // 4, 1)]]
    nearest = _spread(nearest.sort().values, _SLICES)
    return _smoothed(rows[nearest]), _smoothed(rows[nearest - drop])


def _spread(values: Tensor, count: int) -> Tensor:
    return values[torch.linspace(0, len(values) - 1, min(len(values), count), device="cpu").long()]


def _lively(slices: Tensor) -> Tensor:
    """The indices of those that hold some of the object."""
    index = _spread(torch.arange(len(slices), device="cpu"), _LOOKED_AT)
    spread = slices[:, :: max(slices.shape[1] // 8, 1)][index].std(-1).mean(-1).cpu()
    return index[~(spread < _SHOWS_OBJECT * spread.max())]


def _smoothed(slices: Tensor) -> Tensor:
    reach, bins = round(4 * SMOOTHING), slices.shape[-1]
    weights = torch.exp(-((centred(2 * reach + 1) / SMOOTHING) ** 2) / 2)
    padded, total = pad(slices.cpu().double(), (reach, reach), "replicate"), weights.new_zeros(slices.shape)
    for first, weight in enumerate((weights / weights.sum()).tolist()):
        total.add_(padded[..., first : first + bins], alpha=weight)
    return total


def measured_pairs(first: Tensor, second: Tensor, angles: Tensor, fan: Tensor, helix: bool) -> Pairs:
    """Rays of one direction, gathered from the views that have them, with the rays of the opposite direction."""
    directions = _spread(angles.sort().values if helix else distinct(angles)[0], _PAIRS)[:, None]
    sample = _along_helix if helix else _round_circle
    there, there_mask = sample(first, angles, directions + fan)
    back, back_mask = sample(second, angles, directions + math.pi + fan)
    kept = there_mask.any(1) & back_mask.any(1)
    return Pairs(there[:, kept], back[:, kept], there_mask[kept].double(), back_mask[kept].double())


def _interpolated(slices: Tensor, before: Tensor, after: Tensor, fraction: Tensor) -> Tensor:
    column = torch.arange(slices.shape[-1], device="cpu")
    return slices[:, before, column].lerp(slices[:, after, column], fraction)


def _round_circle(slices: Tensor, angles: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    before, after, fraction = between_angles(angles, wanted)
    gap = (angles[after] - angles[before]) % TURN
    at_a_view = (fraction * gap).minimum((1 - fraction) * gap) < 1e-5
    measured = coverage(angles, TURN).contains(angles[before] + gap / 2) | at_a_view
    return _interpolated(slices, before, after, fraction), measured


def _along_helix(slices: Tensor, angles: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    path, order = angles.sort()
    after = torch.searchsorted(path, wanted.contiguous()).clamp(1, len(path) - 1)
    fraction = (wanted - path[after - 1]) / (path[after] - path[after - 1]).clamp_min(1e-12)
    return _interpolated(slices, order[after - 1], order[after], fraction.clamp(0, 1)), (fraction - 0.5).abs() <= 0.501


def meeting_ends(slices: Tensor, angles: Tensor) -> Pairs | None:
    """The one pair of a parallel scan over 180°, where its two ends are extended to meet; None if they are far off."""
    places, place_of = distinct(angles)
    views = slices.new_zeros(len(slices), len(places), slices.shape[-1]).index_add(1, place_of, slices)
    views = views / place_of.bincount()[:, None]
    before, after, _ = between_angles(places, places + math.pi)
    misses = torch.stack([shortest_turn(places[side] - places - math.pi) for side in (before, after)])
    side, view = divmod(int(misses.abs().argmin()), len(places))
    step = coverage(angles, TURN).span / len(places)
    if misses[side, view].abs() > max(3 * step, _ENDS_MEET):
        return None
    meeting, count = places[view] + misses[side, view] / 2, min(max(int(_FITTED / step), 2), 16)
    first, second = (_view_at(views, shortest_turn(places - meeting - turn), count) for turn in (0, math.pi))
    everywhere = torch.ones_like(first[0])
    return Pairs(first, second, everywhere, everywhere)


def _view_at(views: Tensor, distances: Tensor, count: int) -> Tensor:
    """The view at distance zero, from a straight-line fit through the ``count`` nearest."""
    nearest = distances.abs().argsort()[:count]
    design = torch.stack([torch.ones_like(distances[nearest]), distances[nearest]], 1)
    return torch.linalg.pinv(design)[:1] @ views[:, nearest]
