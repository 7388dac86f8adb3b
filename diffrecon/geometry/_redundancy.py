"""Quadrature weights that make every line through the object count once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon.geometry._beams import Beam
from diffrecon.geometry._geometry import traits_of

TURN = 2 * math.pi


@dataclass(frozen=True)
class Coverage:
    """Each view's ``share`` of the circle, and the ``start`` and ``span`` of the arc that they cover."""

    share: Tensor
    start: float
    span: float
    complete: bool


def coverage(angles: Tensor, period: float) -> Coverage:
    """Give each view the angles nearest to it. Repeated views split their share, and a missing wedge goes to none."""
    same = 1e-5
    folded, order = ((angles.detach() + same) % period).sort()
    fresh = folded.diff(prepend=folded[:1] - 1) > same
    distinct, group = folded[fresh] - same, fresh.cumsum(0) - 1
    gaps = distinct.diff(append=distinct[:1] + period)
    widest, complete = int(gaps.argmax()), True
    if len(gaps) > 1:
        others = torch.cat([gaps[:widest], gaps[widest + 1 :]])
        if gaps[widest] > max(2.5 * float(others.max()), math.radians(10)):
            gaps[widest], complete = others.mean(), False
    share = torch.empty_like(folded)
    share[order] = ((gaps + gaps.roll(1)) / 2 / group.bincount())[group]
    start = float(distinct[(widest + 1) % len(gaps)] - gaps[widest] / 2)
    return Coverage(share, start, float(gaps.sum()), complete)


def _rise(distance: Tensor, width: float) -> Tensor:
    """From 0 at distance zero smoothly up to 1 at ``width``."""
    return (math.pi / 2 * (distance / max(width, 1e-12)).clamp(0, 1)).sin() ** 2


def ray_weights(geometry: Beam) -> Tensor:
    """``(views, bins)``: the angle that each ray stands for, times the cosine of its fan angle.

    A line that is measured twice is split between its two rays by smooth windows over the arc and over the detector
    (after Parker, Med. Phys. 9, 254, 1982, and Noo et al., Phys. Med. Biol. 47, 2525, 2002).
    """
    turn, t = coverage(geometry.angles, TURN), geometry.positions().detach()
    fan = geometry._fan_angles().detach()
    goes_round = turn.complete and len(turn.share) > 2 and turn.share.max() < TURN / 4
    if traits_of(geometry).parallel and not (goes_round and geometry.offset != 0):
        return coverage(geometry.angles, math.pi).share[:, None].expand(geometry.shape)

    low, high = float(t[0]) - geometry.spacing / 2, float(t[-1]) + geometry.spacing / 2
    taper = min(abs(low + high), 2 * max(min(-low, high), 0))

    def presence(angle: Tensor, t: Tensor) -> Tensor:
        on_detector = _rise(torch.minimum(t - low, high - t), taper)
        if turn.complete:
            return on_detector
        along = (angle - turn.start) % TURN
        return on_detector * _rise(torch.minimum(along, turn.span - along), min(math.radians(30), turn.span / 4))

    angle = geometry.angles.detach()[:, None]
    own, opposite = presence(angle, t), presence(angle + math.pi - 2 * fan, -t)
    return turn.share[:, None] * fan.cos() * own / (own + opposite).clamp_min(1e-300)
