"""Quadrature weights that make every line through the object count once."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon.geometry._angles import TURN, Coverage, between_angles, coverage, distinct
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._kept import kept
from diffrecon.geometry._orbit import fixed

SHIFTED = 0.8  # a short side that is less than this share of the long one is half acquisition
_BRIDGED = math.radians(60)  # a shifted detector's turn that lacks a wider wedge is a short scan
_ARC_TAPER = math.radians(30)  # over which a view's weight rises from the end of an arc
_SAMPLES = 720, 32  # angles and distances from the axis, of the lines that are looked for


def detector_ends(beam: Any) -> tuple[float, float]:
    """The outer edges of the first and of the last bin, in mm from where the axis falls."""
    half = beam.bins * beam.spacing / 2
    return -half - float(beam.offset), half - float(beam.offset)


def detector_sides(beam: Any) -> tuple[float, float]:
    """From the axis to the nearer end of the detector and to the farther one."""
    low, high = detector_ends(beam)
    return min(-low, high), max(-low, high)


def joins_halves(beam: Any) -> bool:
    """Whether the detector is shifted, and the views go far enough round for its long side to serve for both."""
    if beam.offset == 0:
        return False
    turn = coverage(beam.angles, TURN)
    return len(turn.share) > 2 and float(turn.share.max()) < TURN / 4 and turn.widest_wedge <= _BRIDGED


def _rise(distance: Tensor, width: float) -> Tensor:
    """From 0 at distance zero smoothly up to 1 at ``width``."""
    return (math.pi / 2 * (distance / max(width, 1e-12)).clamp(0, 1)).sin() ** 2


def ray_weights(beam: Any, views: slice = slice(None)) -> Tensor:
    """``(views, bins)``: the angle that each ray stands for, times the cosine of its fan angle.

    A line that is measured twice is split between its two rays by smooth windows over the arc and over the detector
    (after Parker, Med. Phys. 9, 254, 1982, and Noo et al., Phys. Med. Biol. 47, 2525, 2002).
    """
    if beam._measured is not None:
        return _bridged_weights(beam)[views]
    if not uses_whole_turn(beam):
        return coverage(beam.angles, math.pi).share[:, None].expand(beam.shape)[views]
    return _split_weights(beam, coverage(beam.angles, TURN), views)


def uses_whole_turn(beam: Any) -> bool:
    """Whether opposite views are told apart. Parallel ones are the same view, unless they see different halves."""
    return not traits_of(beam).parallel or (coverage(beam.angles, TURN).complete and joins_halves(beam))


def _bridged_weights(beam: Any) -> Tensor:
    """Near the axis, opposite rays make up for a missing wedge. Farther out there are none, and made-up views must."""
    measured = beam.subset(slice(beam._measured))
    measured._measured = None
    exact = torch.nn.functional.pad(ray_weights(measured), (0, 0, 0, len(beam.angles) - beam._measured))
    short, long = detector_sides(beam)
    near_axis = _rise(short - beam.positions().detach().abs(), min(long - short, short / 2))
    return near_axis * exact + (1 - near_axis) * _split_weights(beam, coverage(beam.angles, TURN))


def with_wedges_bridged(y: Tensor, geometry: Any, beam: Any) -> tuple[Tensor, Any]:
    """A shifted detector's data with views interpolated into each missing wedge. ``beam`` is its central one."""
    bridge = kept(geometry, "wedges", y, lambda: _bridge(geometry, beam, y))
    if bridge is None:
        return y, geometry
    (before, after, fraction, whole), axis = bridge, -len(geometry.shape)
    first, second = (y.index_select(axis, views) for views in (before, after))
    return torch.cat([y, first.lerp(second, fraction.view(-1, *(1,) * (-axis - 1)))], axis), whole


def needs_bridging(beam: Any) -> bool:
    return beam.offset != 0 and not coverage(beam.angles, TURN).complete and joins_halves(beam)


def _bridge(geometry: Any, beam: Any, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Any] | None:
    """The views on both sides of each one that is made up, the way between them, and the geometry of all."""
    if not needs_bridging(beam):
        return None
    turn = coverage(beam.angles, TURN)
    step, added = turn.span / len(distinct(beam.angles)[0]), []
    for end, start in zip((turn.starts + turn.spans).tolist(), turn.starts.roll(-1).tolist()):
        width = (start - end) % TURN
        count = max(round(width / step), 1)
        added.append(end + (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (width / count))
    before, after, fraction = between_angles(beam.angles, torch.cat(added))
    whole = fixed(geometry)
    whole.angles, whole._measured = torch.cat([beam.angles, *added]), len(beam.angles)
    return before.to(like.device), after.to(like.device), fraction.to(like), whole


def _split_weights(beam: Any, turn: Coverage, views: slice = slice(None)) -> Tensor:
    t, fan = beam.positions().detach(), beam._fan_angles().detach()
    (low, high), (short, long) = detector_ends(beam), detector_sides(beam)
    taper = min(long - short, 2 * max(short, 0))
    arc_taper = min(_ARC_TAPER, float(turn.spans.mean()) / 4)

    def presence(angle: Tensor, t: Tensor) -> Tensor:
        on_detector = _rise(torch.minimum(t - low, high - t), taper)
        return on_detector if turn.complete else on_detector * _rise(turn.depth(angle), arc_taper)

    angle = beam.angles.detach()[views, None]
    own, opposite = presence(angle, t), presence(angle + math.pi - 2 * fan, -t)
    return turn.share[views, None] * fan.cos() * own / (own + opposite).clamp_min(1e-300)


def missing_lines(beam: Any) -> float:
    """The share of the lines through the field of view that no ray measures."""
    turn, (short, long) = coverage(beam.angles, TURN), detector_sides(beam)
    joined = joins_halves(beam)
    if traits_of(beam).parallel and not joined:
        return 1 - coverage(beam.angles, math.pi).span / math.pi
    if turn.complete:
        return 0.0
    t, fan = beam.positions().detach(), beam._fan_angles().detach()
    chosen = (t.abs() <= max(long if joined else short, float(t.abs().min()))).nonzero()[:, 0]
    chosen = chosen[:: max(len(chosen) // _SAMPLES[1], 1)]
    angle = torch.arange(_SAMPLES[0], dtype=t.dtype, device="cpu")[:, None] * (TURN / _SAMPLES[0])
    opposite = turn.contains(angle + math.pi - 2 * fan[chosen]) & (t[chosen].abs() <= short)
    return 1 - float((turn.contains(angle) | opposite).double().mean())
