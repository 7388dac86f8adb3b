"""Resampling sinograms."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, safe_divide
from diffrecon.geometry._angles import TURN, between_angles, coverage
from diffrecon.geometry._kept import kept
from diffrecon.geometry.ct.beams import Beam, FanBeam, ParallelBeam, axis_distances, fan_angles
from diffrecon.geometry.pet.rings import PETScanner, live_tubes

_GUESSED = 1e-4  # the weight of an interpolated ray, which so counts only where its opposite was not measured


def fill_bins(values: Tensor, good: Tensor) -> Tensor:
    """Replace the other entries by interpolating between the nearest ``good`` ones along the last axis."""
    count = values.shape[-1]
    index = torch.arange(count, device=values.device).expand(good.shape)
    left = torch.where(good, index, -1).cummax(-1).values
    right = torch.where(good, index, count).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == count, left, right)
    values = torch.where(good, values, 0)
    a, b = (values.gather(-1, side.clamp(0, count - 1).expand(values.shape)) for side in (left, right))
    return a + (b - a) * ((index - left) / (right - left).clamp_min(1)).to(values.real.dtype)


def single_slice_rebin(y: Array, scanner: PETScanner) -> tuple[Tensor, PETScanner]:
    """Add each oblique sinogram to the plane halfway between its rings (Daube-Witherspoon and Muehllehner, 1987).

    Returns the counts and their scanner, which has one segment of at most ``2 * rings - 1`` planes.

    Args:
        y: Counts, ``(..., *scanner.shape)``.
        scanner: The rings that measured them.

    Example:
        >>> scanner = dr.PETScanner(16, radius=100, rings=3)
        >>> dr.preprocessing.single_slice_rebin(torch.ones(scanner.shape), scanner)[0][0, :, 0]
        tensor([1., 2., 3., 2., 1.])
    """
    y = as_tensor("y", y)
    _checks.trailing_shape("y", y, scanner.shape)
    if scanner.rings == 1:
        return y, scanner
    sums, flat = _summed_into_slices(y, scanner)
    return sums, copy.copy(flat)


def _summed_into_slices(y: Tensor, scanner: PETScanner) -> tuple[Tensor, PETScanner]:
    def build() -> tuple[PETScanner, Tensor]:
        flat, used = scanner.replace(span=2 * scanner.max_ring_difference + 1), scanner._michelogram >= 0
        target = torch.empty_like(scanner._pair_counts)
        target[scanner._michelogram[used]] = flat._michelogram[used]
        return flat, target.to(y.device)

    (flat, target), axes = kept(scanner, "single slices", y, build), len(scanner.shape)
    return y.new_zeros(*y.shape[:-axes], *flat.shape).index_add(1 - axes, target, y), flat


def arc_correct(y: Array, scanner: PETScanner) -> tuple[Tensor, ParallelBeam]:
    """Resample one ring's line integrals ``(..., views, bins)`` to evenly spaced parallel rays, filling the gaps.

    Returns the sinogram and its geometry.

    Args:
        y: Line integrals.
        scanner: The ring that measured them.

    Example:
        >>> scanner = dr.PETScanner(64, radius=100)
        >>> dr.preprocessing.arc_correct(torch.ones(scanner.shape), scanner)[1].shape
        (32, 41)
    """
    even, beam = evenly_spaced(as_tensor("y", y), scanner)
    return even, copy.deepcopy(beam)


def evenly_spaced(y: Tensor, scanner: PETScanner) -> tuple[Tensor, ParallelBeam]:
    """``arc_correct``, with the scanner's own copy of the beam."""
    _checks.trailing_shape("y", y, (len(scanner.angles), scanner.bins))
    if not scanner._is_whole():
        return _evenly_spaced_views(y, scanner)
    live, taps, beam = kept(scanner, "arcs", y, lambda: _arc_tables(scanner, y.real))
    y = fill_bins(y, live).repeat_interleave(scanner.mashing, -2).flatten(-2)
    return sum((y[..., tube] * weight for tube, weight in taps), y.new_zeros(())), beam


def _evenly_spaced_views(y: Tensor, part: PETScanner) -> tuple[Tensor, ParallelBeam]:
    """For some of the views. A parallel ray lies between a view's tubes and its neighbours', of which any may lack."""

    def build() -> tuple[PETScanner, Tensor, Tensor, Tensor, Tensor, ParallelBeam]:
        whole = part.replace(detectors=part.detectors)  # which starts again from all views
        views = part._views.to(y.device)
        present = y.real.new_zeros(len(whole._views), part.bins).index_fill(0, views, 1)
        (seen, beam), (full, _) = evenly_spaced(present, whole), evenly_spaced(torch.ones_like(present), whole)
        rows = (part._views[:, None] * part.mashing + torch.arange(part.mashing, device="cpu")).flatten()
        return whole, views, present, rows.to(y.device), safe_divide(full, seen), beam.subset(rows)

    whole, views, present, rows, gain, beam = kept(part, "some arcs", y, build)
    spread = y.new_zeros(*y.shape[:-2], *present.shape).index_copy(-2, views, y)
    return (evenly_spaced(spread, whole)[0] * gain)[..., rows, :], beam


def _arc_tables(scanner: PETScanner, like: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]], ParallelBeam]:
    """The bins that count, the four tubes and weights around each parallel ray, and those rays."""
    live, count = live_tubes(scanner).to(like.device), scanner.detectors
    scanner = scanner.replace(mashing=1)
    tubes, pitch = scanner.replace(gaps=())._tubes(), math.pi * scanner.radius / count
    tubes = torch.maximum(tubes, tubes.T)
    reach = scanner.radius * math.sin(math.pi * ((scanner.bins - 1) // 2) / count)
    beam = ParallelBeam(len(scanner.angles), 2 * int(reach / pitch) + 1, pitch)
    # The line through detectors d and d - apart has t = radius * sin(α), with α = π (apart / count - 1 / 2).
    apart = ((beam.positions() / scanner.radius).asin() / math.pi + 0.5) * count
    taps = []
    for m in (apart.floor(), apart.floor() + 1):
        first = beam.angles[:, None] * count / (2 * math.pi) + m / 2 - count / 4
        for d in (first.floor(), first.floor() + 1):
            tube = tubes[d.long() % count, (d - m).long() % count]
            weight = (1 - (apart - m).abs()) * (1 - (first - d).abs()) * (tube >= 0)
            taps.append((tube.to(like.device), weight.to(like)))
    angles = beam.angles + scanner.view_offset
    return live, taps, ParallelBeam(-angles if scanner.clockwise else angles, beam.bins, pitch)


def to_parallel_slices(y: Tensor, scanner: PETScanner) -> tuple[Tensor, ParallelBeam, float]:
    """Several rings' line integrals as ``(..., views, rows, bins)``, with their beam and the distance between rows."""

    def weights() -> Tensor:
        level = scanner.rays()[1][..., :2].norm(dim=-1)  # an oblique line is longer than its shadow
        return (level * scanner._pair_counts[:, None]).to(y)

    sums, flat = _summed_into_slices(y * kept(scanner, "levels", y, weights), scanner)
    means = sums / kept(flat, "pairs", y, lambda: flat._pair_counts[:, None].to(y))
    even, beam = evenly_spaced(means.movedim(-2, -3), flat)
    return even.movedim(-3, -2), beam, scanner.ring_spacing / (2 if scanner.max_ring_difference else 1)


def fan_to_parallel(y: Array, geometry: FanBeam) -> tuple[Tensor, ParallelBeam]:
    """Rebin a fan sinogram ``(..., views, bins)`` to parallel rays over 180°: first across views, then along each.

    A line that was measured twice gets the mean, and one that was not measured gets zero. Returns the sinogram and its
    geometry.

    Args:
        y: Line integrals.
        geometry: The fan beam that measured them.

    Example:
        >>> fan = dr.FanBeam(120, 64, 2.0, source_to_origin=300, source_to_detector=600)
        >>> dr.preprocessing.fan_to_parallel(torch.ones(120, 64), fan)[0].shape
        torch.Size([60, 63])
    """
    y = as_tensor("y", y)
    if not isinstance(geometry, FanBeam) or geometry.bins < 2:
        raise ValueError(f"geometry must be a FanBeam with at least two bins, got {geometry}")
    _checks.trailing_shape("y", y, geometry.shape)
    even, beam = to_half_turn(y, geometry, bridged=False)
    return even, copy.deepcopy(beam)


def to_half_turn(y: Tensor, geometry: Beam, bridged: bool) -> tuple[Tensor, ParallelBeam]:
    """Any beam's lines as a centred parallel beam over 180°.

    With ``bridged``, a line that was not measured is interpolated across its missing wedge.
    """
    plan = kept(geometry, ("half turn", bridged), y, lambda: _plan_half_turn(geometry, bridged, y.real))
    column = torch.arange(geometry.bins, device=y.device)
    before, after = (y[..., view, column] for view in plan.views)
    uneven = (before + (after - before) * plan.fraction) * plan.trust
    return safe_divide(_evened(uneven, plan.right, plan.shares), plan.total_trust), plan.beam


class _HalfTurn(NamedTuple):
    """Each bin is interpolated between two ``views``. Each parallel ray then has ``shares`` of two such bins."""

    beam: ParallelBeam
    views: tuple[Tensor, Tensor]
    fraction: Tensor
    trust: Tensor
    right: Tensor
    shares: Tensor
    total_trust: Tensor


def _evened(values: Tensor, right: Tensor, shares: Tensor) -> Tensor:
    """A whole turn's values at evenly spaced bins, with the second half folded onto the first."""
    first, second = (values[..., right - 1] * shares[0] + values[..., right] * shares[1]).chunk(2, -2)
    return first + second.flip(-1)


def _plan_half_turn(geometry: Beam, bridged: bool, like: Tensor) -> _HalfTurn:
    angles, t = geometry.angles.detach(), axis_distances(geometry)
    turn, pitch = coverage(angles, TURN), geometry.spacing * geometry._shrinking()
    views = max(1, round(len(angles) * math.pi / turn.span))
    beam = ParallelBeam(views, 2 * int(t.abs().max() / pitch) + 1, pitch)

    source = torch.cat([beam.angles, beam.angles + math.pi])[:, None] + fan_angles(geometry)
    before, after, fraction = between_angles(angles, source)
    measured = turn.contains(source)
    beside_wedge = ~turn.contains(angles[before] + (angles[after] - angles[before]) % TURN / 2)
    fraction = torch.where(measured & beside_wedge, fraction.round(), fraction)  # at an arc's end, its last view
    trust = measured.double().clamp_min(_GUESSED if bridged else 0)

    right = torch.searchsorted(t, beam.positions()).clamp(1, len(t) - 1)
    share = (beam.positions() - t[right - 1]) / (t[right] - t[right - 1])
    shares = torch.stack([1 - share, share]) * ((share - 0.5).abs() <= 0.501)
    weights = fraction.to(like), trust.to(like), right.to(like.device), shares.to(like)
    ends = before.to(like.device), after.to(like.device)
    return _HalfTurn(beam, ends, *weights, _evened(trust, right, shares).to(like))
