"""Several bed positions as one image. Each is solved by itself, and counts in a voxel by its sensitivity there."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide, smoothed, take_views
from diffrecon.geometry import Grid
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._choose import choose
from diffrecon.reconstruction._correct import corrected, holding_grid
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._place import placed
from diffrecon.reconstruction._read import Source
from diffrecon.reconstruction._side_images import guides_for, is_located, with_attenuation
from diffrecon.reconstruction._solve import Solution, solve
from diffrecon.reconstruction._units import with_exam
from diffrecon.reconstruction._widening import cropped
from diffrecon.scans import EMISSION, Exam, Image, Scan, average_onto, has_several_beds, on_grid
from diffrecon.solvers import OSEM

_ACROSS, _BLUR = 32, 1.0  # voxels of the quick images that show which way the bed went, and their blur in voxels
_CLEARLY = 0.5  # of the wrong direction's mismatch, under which the right one's must lie
_UNLIKE = 0.02  # the least mismatch of a wrong direction: that of two images which differ by a fifth
_ASIDE = 1.0  # mm by which a bed may move other than along the axis


class _UnknownDirection(ValueError):
    """The beds' positions are known only up to their sign."""


def as_beds(first: Source, others: Sequence[Source]) -> Image | None:
    """The joined image, or None for one position. Those of one file stay a batch if nothing says how they lie."""
    scan, options = first.scan, first.options
    if others:
        return _joined([source.scan for source in (first, *others)], options, f"{first.name} and {len(others)} more")
    if not has_several_beds(scan):
        if options.beds is not None:
            raise ValueError("`beds` is for several bed positions, got one")
        return None
    may_stay_apart = options.attenuation is None and options.guide is None and options.beds is None
    if may_stay_apart and scan.data.ndim > len(scan.geometry.shape) + 1:
        return None
    try:
        return _joined(_apart(scan), options, first.name)
    except _UnknownDirection as reason:
        if not may_stay_apart:
            raise
        note(scan, f"the image's first axis counts the bed positions, since {reason}")
        return None


def _apart(scan: Scan) -> list[Scan]:
    """The bed positions along a scan's first axis, which were counted one after the other."""
    exam, axes = scan.exam or Exam(), scan.data.ndim

    def bed(k: int, position: float) -> Scan:
        arrays = {name: getattr(scan, name) for name in ("data", "background", "weights")}
        own: Any = {
            name: take_views(a, slice(k, k + 1), axes).squeeze(0) for name, a in arrays.items() if a is not None
        }
        timed = replace(exam, beds=(position,), start=exam.start + k * (exam.span or 0))
        return replace(scan, exam=timed, place=None if k else scan.place, **own)

    return list(itertools.starmap(bed, enumerate(exam.beds or ())))


def _joined(scans: Sequence[Scan], options: Options, name: str) -> Image:
    _check_alike(scans, options)
    scans = _on_one_clock([with_exam(replace(scan, notes=scans[0].notes), options) for scan in scans])
    grid, heights = holding_grid(scans[0], options), _heights(scans, options.beds)
    middle, length = (max(heights) + min(heights)) / 2, max(heights) - min(heights)
    note(scans[0], f"joined {len(scans)} bed positions, at {', '.join(f'{z - middle:.4g}' for z in heights)} mm")
    whole, asked = _lengthened(grid, length), _lengthened(options.grid, length)

    body = replace(scans[0], grid=whole, place=_raised(scans[0], middle - heights[0]), attenuation=None)
    if options.attenuation is not None:
        body = with_attenuation(body, options.attenuation, options.energy, asked)
    guides = guides_for(body, options.guide, asked)
    total = weights = torch.zeros(())
    for scan, height in zip(scans, heights):
        here, scan = _at(grid, height - middle), on_grid(scan, grid)
        if body.attenuation is not None:
            scan = replace(scan, attenuation=average_onto(body.attenuation, whole, here))
        guide = [average_onto(image, whole, here) for image in guides]
        own = replace(options, grid=grid, attenuation=None, energy=None, guide=guide)
        plan = choose(corrected(scan, own), own)
        x, time = solve(plan).x, _counting_time(scan) / _counting_time(scans[0])
        sensitivity = cropped(plan.A.sensitivity(x.dtype, x.device).detach(), plan.scan.grid, grid)
        total = total + average_onto(sensitivity * x, here, asked)
        weights = weights + average_onto(sensitivity * time, here, asked)
    return placed(Solution(safe_divide(total, weights, 3)), body, asked, plan.solver, plan.options, name)


def _check_alike(scans: Sequence[Scan], options: Options) -> None:
    for scan in scans:
        if scan.modality not in EMISSION or scan.grid.ndim != 3:
            raise ValueError("several scans are joined as bed positions, which needs volumes of PET or SPECT")
        if scan.data.shape != scan.geometry.shape or scan.frames is not None:
            raise ValueError("bed positions are joined one frame or gate at a time; pass those of one")
        if (scan.modality, scan.grid) != (scans[0].modality, scans[0].grid):
            raise ValueError(f"bed positions must come from one scanner, got {scans[0].grid} and {scan.grid}")
    if options.uncertainty:
        raise ValueError("`uncertainty` is not for several bed positions; leave it out")
    if options.energy is not None and options.attenuation is None:
        raise ValueError("`energy` has no effect without `attenuation`")


def _on_one_clock(scans: list[Scan]) -> list[Scan]:
    """Each with the first one's time zero. Those that state the same start were counted one after the other."""
    exams = [scan.exam or Exam() for scan in scans]
    if len({exam.duration is None for exam in exams}) > 1:
        raise ValueError("only some of the bed positions say how long they counted; give each its exam's duration")
    first = exams[0].delay
    starts = [e.start + (0 if first is None or e.delay is None else e.delay - first) for e in exams]
    if len(set(starts)) == 1 and exams[0].half_life and exams[0].duration:
        starts = list(itertools.accumulate((e.span or e.duration or 0 for e in exams[:-1]), initial=starts[0]))
        note(scans[0], "for their decay, took the bed positions as counted one after the other, in the order given")
    return [replace(scan, exam=replace(e, start=start, delay=first)) for scan, e, start in zip(scans, exams, starts)]


def _counting_time(scan: Scan) -> float:
    return scan.exam.counting_time() if scan.exam and scan.exam.duration else 1.0


def _at(grid: Grid, height: float) -> Grid:
    return Grid(grid.shape, grid.spacing, (*grid.center[:2], grid.center[2] + height))


def _lengthened(grid: Grid, length: float) -> Grid:
    slices = grid.shape[0] + math.ceil(length / grid.spacing[0] - 0.01)  # a header rounds its positions
    _checks.fits_memory(f"an image of {slices} slices", 16 * slices * math.prod(grid.shape[1:]), "check `beds`")
    return Grid((slices, *grid.shape[1:]), grid.spacing, grid.center)


def _raised(scan: Scan, height: float) -> Tensor | None:
    """The place of a scanner that lies so much further along its own z."""
    if scan.place is None or not is_located(scan):
        return scan.place
    return torch.cat([scan.place[:, :3], scan.place[:, 3:] + height * scan.place[:, 2:3]], 1)


def _heights(scans: Sequence[Scan], given: Sequence[float] | None) -> list[float]:
    """Of each bed's middle along the scanner's z: as given, from their places, or from the bed's positions."""
    places = [scan.place for scan in scans if scan.place is not None]
    if given is not None:
        if len(given) != len(scans):
            raise ValueError(f"`beds` must hold a height for each of the {len(scans)} positions, got {len(given)}")
        return [_checks.number("each of `beds`", height) for height in given]
    if len(places) == len(scans) and any(map(is_located, scans)):
        moves = torch.stack([torch.linalg.solve(places[0], place) for place in places])
        if moves[:, :2, 3].abs().max() > _ASIDE or not moves[:, :3, :3].allclose(torch.eye(3).to(moves), atol=1e-3):
            raise ValueError("the scans' places differ by more than a move along the axis; reconstruct each by itself")
        return moves[:, 2, 3].tolist()
    positions = [scan.exam.beds[0] for scan in scans if scan.exam and scan.exam.beds]
    if len(positions) < len(scans) or len(set(positions)) == 1:
        raise ValueError("the scans do not say where each bed position lies; give `beds`")
    sign = _direction(scans, positions)
    note(scans[0], "took the bed's direction from where the positions overlap; `beds` overrules it")
    return [sign * position for position in positions]


def _direction(scans: Sequence[Scan], positions: Sequence[float]) -> int:
    """Makers count the bed's position either way, so the sign is the one under which overlapping slices agree."""
    own = scans[0].grid
    grid = Grid((own.shape[0], _ACROSS, _ACROSS), (own.spacing[0], *(side / _ACROSS for side in own.extent[1:])))
    seen = [_quick_image(scan, grid) for scan in scans]

    def mismatch(sign: int) -> float:
        apart = together = 0.0
        for (first, here), (second, there) in itertools.combinations(zip(seen, positions), 2):
            (x, weight), (other, other_weight) = first, average_onto(second, _at(grid, sign * (there - here)), grid)
            trust = safe_divide(weight * other_weight, weight + other_weight)
            ratios = safe_divide(x, weight, 3), safe_divide(other, other_weight, 3)
            apart += float((trust * (ratios[0] - ratios[1]) ** 2).sum())
            together += float((trust * (ratios[0] ** 2 + ratios[1] ** 2)).sum())
        return apart / together if together else 1.0

    (best, sign), (worst, _) = sorted((mismatch(sign), sign) for sign in (1, -1))
    if not (best < _CLEARLY * worst and worst > _UNLIKE):
        raise _UnknownDirection(
            "the bed positions do not overlap in anything that shows which way the bed went; give `beds`, the height "
            "of each along the image's slices"
        )
    return sign


@torch.no_grad()
def _quick_image(scan: Scan, grid: Grid) -> Tensor:
    """The activity times the sensitivity, and the sensitivity."""
    A = scan.projector(grid).to(scan.data.device)
    x = OSEM(2, min(4, A.range_shape[0]))(scan.data.clamp_min(0), A, background=scan.background)
    weight = A.sensitivity(x.dtype, x.device)
    return smoothed(torch.stack([x * weight / _counting_time(scan), weight]), 2, _BLUR)
