"""Finding the rotation axis."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import (
    TURN,
    Geometry,
    ParallelBeam,
    central_beam,
    coverage,
    fan_angles,
    hides_its_axis,
    is_truncated,
    panel_offsets,
    tilt_of,
    traits_of,
    untilted,
    with_axis,
)
from diffrecon.preprocessing._opposites import SMOOTHING, Pairs, measured_pairs, meeting_ends, sinograms
from diffrecon.solvers import fast_length

_FEWEST_PAIRS = 4  # a parallel scan with fewer counts as half a turn
_MANY_SLICES = 4  # are enough where each has many pairs
_REFINEMENTS = 3  # of a fan's angles, which are counted from the axis that is being looked for
_UNLIKE = 0.6  # a mismatch from which opposite views have little in common
_VAGUE = 2.0  # columns; if an axis this far away fits about as well, the data hardly determine it
_SHORTEST_ARC = math.radians(120)  # over which the centre of mass still tells the axis from the object's own place


class Axis(NamedTuple):
    column: float
    mismatch: float  # between opposite views: 0 if they mirror each other, and 1 if they are unrelated
    leeway: float  # how many columns away another axis fits about as well

    @property
    def is_hopeless(self) -> bool:
        return self.mismatch > _UNLIKE

    @property
    def doubt(self) -> str | None:
        if self.is_hopeless:
            return "opposite views hardly mirror each other about any column"
        if self.leeway > _VAGUE:
            return f"an axis {self.leeway:.0f} columns away fits about as well"
        return None


def find_center(sinogram: Array, angles: int | Sequence[float] | Array | Geometry) -> float:
    """The column index at which the rotation axis falls.

    Rays from opposite sides mirror each other about the axis. They are compared only where they overlap, so the object
    may be wider than the detector, and over a full turn the axis may lie near its edge. It warns if the data hardly
    determine the axis. The geometry's ``offset`` is then ``(center - (bins - 1) / 2) * spacing``.

    Args:
        sinogram: Line integrals, ``(..., views, bins)``, or a cone beam's. Slices share one axis.
        angles: For a parallel beam, radians spanning about 180° or more in any order, or a count of even views over
            180°. For a fan or a cone, its geometry.

    Example:
        >>> geometry = dr.ParallelBeam(180, 101, offset=3.0)
        >>> round(dr.find_center(dr.phantoms.dutta_2().project(geometry, dr.Grid((80, 80))), geometry.angles))
        53
    """
    data = as_tensor("sinogram", sinogram)
    geometry = angles if isinstance(angles, Geometry) else ParallelBeam(angles, max(data.shape[-1:], default=1) or 1)
    if hides_its_axis(geometry):
        raise ValueError("this scan's opposite views do not mirror each other row by row; learn its offset instead")
    if not traits_of(geometry).axis:
        raise ValueError(f"angles must be radians, or a parallel, fan or cone beam, got a {type(geometry).__name__}")
    axis = locate_axis(data, geometry)
    if axis.doubt:
        _checks.warn(f"the data hardly determine the rotation axis: {axis.doubt}; check column {axis.column:.1f}")
    return axis.column


def locate_axis(y: Tensor, geometry: Any) -> Axis:
    shape = geometry.shape
    if y.shape[-len(shape) :] != shape or min(shape[0], shape[-1]) < 4:
        wanted = ", ".join(map(str, shape[:-1]))
        raise ValueError(f"sinogram must be (..., {wanted}, bins), at least 4 by 4, got {tuple(y.shape)}")
    if tilt := tilt_of(geometry):
        pivot = (shape[-1] - 1) / 2 + float(panel_offsets(geometry)[1]) / geometry.spacing[1]
        upright = locate_axis(*untilted(y, geometry))
        return upright._replace(column=pivot + (upright.column - pivot) / math.cos(tilt))
    first, second = sinograms(y, geometry)
    _checks.finite("sinogram", first)
    if (first.amax(-1) - first.amin(-1)).max() <= 1e-6 * first.abs().max():
        raise ValueError("sinogram must show an object, got constant views; give the centre")
    angles, beam = geometry.angles.detach(), central_beam(geometry)
    few = slice(None, None, math.ceil(len(first) / _MANY_SLICES))
    helix, parallel = bool(getattr(geometry, "pitch", 0)), traits_of(geometry).parallel
    axis = None
    for _ in range(1 if parallel else _REFINEMENTS):
        centred: Any = beam if axis is None else with_axis(beam, axis.column)
        pairs = measured_pairs(first[few], second[few], angles, fan_angles(centred), helix)
        if pairs.first.shape[1] < _FEWEST_PAIRS:
            break
        axis = _best_mirror(pairs, half_turn=False)
    if axis is not None:
        return axis
    if parallel and (ends := meeting_ends(first, angles)) is not None:
        return _best_mirror(ends, half_turn=True)
    arc = coverage(angles, TURN).span
    if parallel and arc >= _SHORTEST_ARC and not is_truncated(y, geometry):
        return _from_centre_of_mass(first.sum(0), angles)
    raise ValueError(f"angles must span about 180° or more, got {math.degrees(arc):.1f}°; give the centre")


def _overlap(a: Tensor, b: Tensor) -> Tensor:
    """Entry k sums ``a[j] * b[k - j]``, which pairs the bins that an axis at ``k / 2`` mirrors."""
    count = 2 * a.shape[-1] - 1
    length = fast_length(count)
    return torch.fft.irfft(torch.fft.rfft(a, length) * torch.fft.rfft(b, length), length)[..., :count]


def _best_mirror(pairs: Pairs, half_turn: bool) -> Axis:
    """The axis about which the pairs differ least, as a share of how much they vary where they overlap."""
    p, q, on_p, on_q = pairs
    air, bins = min(p.min(), q.min()), p.shape[-1]
    p, q = (p - air) * on_p, (q - air) * on_q
    count = _overlap(on_p, on_q).round()
    total = _overlap(p, on_q) + _overlap(on_p, q)
    power = _overlap(p * p, on_q) + _overlap(on_p, q * q)
    variance = (power - total**2 / (2 * count.clamp_min(1))).sum((0, 1))
    mismatch = (power - 2 * _overlap(p, q)).sum((0, 1)).clamp_min(0) / variance.clamp_min(1e-300)

    # Air mirrors air at any axis, so an overlap must hold some of the object. That of half acquisition is narrow and
    # may be smooth, which only many pairs can tell from chance.
    samples, level = count.sum(0), total.sum((0, 1)) / count.sum(0).clamp_min(1)
    holds_object = variance > 0.01 * variance.max()
    if not half_turn:
        holds_object |= (level > 0.1 * level.max()) & (variance > 1e-9 * variance.max())
    wide_enough = count.amax(0) >= (max(4, bins / 16) if half_turn else max(6, bins / 64))
    usable = holds_object & wide_enough & (samples >= (0 if half_turn else 0.02 * samples.max()))
    if not usable.any():
        raise ValueError("sinogram must show the object from opposite sides, and does not; give the centre")
    mismatch = mismatch.nan_to_num(math.inf)
    best = int(torch.where(usable, mismatch, math.inf).argmin())
    before, at, after = mismatch[best - 1 : best + 2].tolist()
    shift = min(max((before - after) / max(2 * (before - 2 * at + after), 1e-300), -1), 1)

    independent = len(p) * samples.clamp(1, float(samples[best])) / (2 * math.sqrt(math.pi) * SMOOTHING)
    chance = (4 / independent.sqrt()).clamp_min(0.03)  # some three standard deviations, or the model's own error
    rivals = (usable & (mismatch <= at * (1 + chance) + 1e-7)).nonzero()
    return Axis((best + shift) / 2, at, float((rivals - best).abs().max()) / 2)


def _from_centre_of_mass(sinogram: Tensor, angles: Tensor) -> Axis:
    """An object that is seen whole has a centre of mass that swings about the axis as a sine."""
    weights = sinogram - sinogram[:, [0, -1]].mean()
    centres = (weights * torch.arange(sinogram.shape[-1], device="cpu")).sum(1) / weights.sum(1)
    design = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    inverse = torch.linalg.pinv(design)
    scatter = (centres - design @ (inverse @ centres)).std()
    if not scatter.isfinite():
        raise ValueError("sinogram must show an object in every view; give the centre")
    # The errors may be alike in many views, so they are not taken to average out.
    return Axis(float(inverse[0] @ centres), 0.0, float(scatter * inverse[0].abs().sum()))
