"""Cylindrical PET scanners."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry._grid import Grid, centred
from diffrecon.geometry._orbit import Orbit

FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations
_TINY = 2  # times as wide as the scanner: a grid for one that was given in cm is three to ten times
_TIMED = 0.1, 4  # of the scanner's width; time-of-flight bins cover about 0.7, and in ps seven times that
FAR = 1e6  # mm: where the outermost bins of time of flight end
_MOST_DETECTORS, _MOST_RINGS = 1 << 14, 1 << 12  # several times any scanner's; the tables of their pairs still fit


@dataclass(frozen=True)
class TOF:
    """Time of flight, as lengths along the line of response. 100 ps is 15 mm.

    Bins count from a line's first detector toward its second, centred on its middle. The outermost two take everything
    beyond them, so the bins sum to the projection without time of flight.

    Args:
        bins: How many.
        spacing: A bin's length in mm.
        fwhm: The resolution in mm.

    Example:
        >>> dr.PETScanner(64, radius=300, tof=dr.TOF(bins=13, spacing=45.0, fwhm=60.0)).shape
        (32, 63, 13)
    """

    bins: int
    spacing: float
    fwhm: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "bins", _checks.integer("bins", self.bins, 1, _checks.LONGEST))
        object.__setattr__(self, "spacing", _checks.positive("spacing", self.spacing))
        object.__setattr__(self, "fwhm", _checks.positive("fwhm", self.fwhm))

    def _windows(self) -> Tensor:
        """``(bins, 3)``: where each bin begins and ends, and the standard deviation."""
        edges = centred(self.bins + 1) * self.spacing
        edges[0], edges[-1] = -FAR, FAR
        return torch.stack([edges[:-1], edges[1:], torch.full_like(edges[1:], self.fwhm / FWHM)], 1)


class PETScanner(Orbit):
    """Rings of detectors. Data are ``(..., views, bins)`` for one ring and ``(..., views, planes, bins)`` for several,
    with a last axis for time of flight.

    Detector ``d`` sits at ``radius * (sin θ, -cos θ)`` with ``θ = 2πd / detectors``. Each bin is one pair of detectors;
    as usual, a view interleaves two neighbouring angles. Planes run through the segments 0, -1, +1, -2, ..., each in
    order of z.

    Args:
        detectors: Positions in a ring, gaps included. With an odd count, half of the last view stays empty.
        radius: In mm, to where photons interact.
        rings: How many rings.
        ring_spacing: In mm.
        span: An odd number: how many ring differences a segment combines.
        max_ring_difference: By default all. ``span=3, max_ring_difference=1`` is the 2D mode: direct and cross planes.
        tof: A ``dr.TOF``.
        bins: Keep only this many central bins of a view. By default all ``detectors - 1``.
        gaps: Positions in the ring that hold no detector.
        clockwise: Mirror the ring in y, so that detectors count clockwise from the top, as in Siemens and STIR files.
        segments: In place of ``span``, each segment's largest ring difference: ``(1, 3, 5)`` is GE's span of two.
        mashing: How many neighbouring views each view sums. It is modelled by their middle line.
        view_offset: Radians that are added to each detector's ``θ``.

    Example:
        >>> dr.PETScanner(detectors=128, radius=200, rings=4, span=3).shape
        (64, 13, 127)
    """

    modality = "pet"
    _per_view = ("angles", "_views")
    segments: tuple[int, ...] | None = None
    mashing, view_offset = 1, 0.0

    def __init__(
        self,
        detectors: int,
        radius: float,
        rings: int = 1,
        ring_spacing: float = 4.0,
        span: int = 1,
        max_ring_difference: int | None = None,
        tof: TOF | None = None,
        *,
        bins: int | None = None,
        gaps: Sequence[int] = (),
        clockwise: bool = False,
        segments: Sequence[int] | None = None,
        mashing: int = 1,
        view_offset: float = 0.0,
    ) -> None:
        self.detectors = _checks.integer("detectors", detectors, 3, _MOST_DETECTORS)
        self.radius = _checks.positive("radius", radius)
        self.rings = _checks.integer("rings", rings, 1, _MOST_RINGS)
        self.ring_spacing = _checks.positive("ring_spacing", ring_spacing)
        self.span = _checks.integer("span", span)
        if self.span % 2 == 0:
            raise ValueError(f"span must be odd, got {span}; for other groupings, give segments")
        if segments is not None:
            self.segments = _check_segments(segments, self.span, max_ring_difference)
            max_ring_difference = self.segments[-1]
        widest = self.rings - 1 if max_ring_difference is None else max_ring_difference
        self.max_ring_difference = _checks.integer("max_ring_difference", widest, 0, self.rings - 1)
        if tof is not None and not isinstance(tof, TOF):
            raise TypeError(f"tof must be dr.TOF(bins, spacing, fwhm) or None, got {tof!r}")
        self.tof = tof
        self.bins = _checks.integer("bins", self.detectors - 1 if bins is None else bins, 1, self.detectors - 1)
        self.gaps = tuple(sorted({_checks.integer("each of gaps", gap, 0, self.detectors - 1) for gap in gaps}))
        self.clockwise = bool(clockwise)
        if _checks.integer("mashing", mashing) > 1:
            if self.detectors % (2 * mashing):
                raise ValueError(f"mashing must divide the {self.detectors / 2:g} views, got {mashing}")
            self.mashing = int(mashing)
        if _checks.number("view_offset", view_offset):
            self.view_offset = float(view_offset)
        self._views = self._all_views()
        middles = self._views.double() * self.mashing + (self.mashing - 1) / 2
        self.angles = self._bearings(middles) * (-1 if clockwise else 1)
        self._sort_ring_pairs()

    def _all_views(self) -> Tensor:
        return torch.arange((self.detectors + 1) // 2 // self.mashing, device="cpu")

    def _bearings(self, detectors: Tensor) -> Tensor:
        return detectors.double() * (2 * math.pi / self.detectors) + self.view_offset

    def _sort_ring_pairs(self) -> None:
        """Find each pair's plane, and for each plane how many pairs it sums and their mean first and second ring."""
        ring = torch.arange(self.rings, device="cpu")
        difference, total = ring - ring[:, None], ring + ring[:, None]
        kept = difference.abs() <= self.max_ring_difference
        rank = 2 * segment_of(self, difference).abs()
        rank -= ((difference < 0) & (rank > 0)).long()  # of the segments, in the order 0, -1, +1, ...
        order = (rank * 2 * self.rings + total)[kept]  # by segment, then by height
        _, plane, self._pair_counts = order.unique(sorted=True, return_inverse=True, return_counts=True)
        self._michelogram = torch.full_like(total, -1).masked_scatter(kept, plane)
        sums = [plane.bincount(r.expand_as(total)[kept].double()) for r in (ring[:, None], ring)]
        self._plane_rings = torch.stack(sums, 1) / self._pair_counts[:, None]

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, bins)``, or ``(views, planes, bins)`` for several rings, with a last axis for time of flight."""
        planes = (len(self._pair_counts),) if self.rings > 1 else ()
        return (len(self._views), *planes, self.bins, *((self.tof.bins,) if self.tof else ()))

    def replace(self, **changes: Any) -> "PETScanner":
        """The same scanner with some arguments changed, such as ``tof=None`` or ``span=11``."""
        arguments = {name: value for name, value in vars(self).items() if name != "angles" and name[0] != "_"}
        if changes.get("segments") is not None:
            del arguments["span"], arguments["max_ring_difference"]
        elif changes.keys() & {"span", "max_ring_difference"}:
            arguments.pop("segments", None)
        scanner = PETScanner(**arguments | changes)
        other_views = "detectors" in changes or scanner.mashing != self.mashing
        return scanner if other_views else scanner.subset(self._views)

    def default_grid(self) -> Grid:
        """Pixels of one detector's width across the field of view, and a slice for each direct and cross plane."""
        pixel = 2 * math.pi * self.radius / self.detectors
        side = (self.bins + 1) // 2
        if self.rings == 1:
            return Grid((side, side), pixel)
        if self.max_ring_difference == 0:
            return Grid((self.rings, side, side), (self.ring_spacing, pixel, pixel))
        return Grid((2 * self.rings - 1, side, side), (self.ring_spacing / 2, pixel, pixel))

    def michelogram(self) -> Tensor:
        """``(rings, rings)``: the plane of each first and second ring, or -1 beyond the maximum ring difference."""
        return self._michelogram.clone()

    def detector_pairs(self) -> tuple[Tensor, Tensor]:
        """The first and the second detector of each bin, both ``(views, bins)``. A mashed view gives its first pair."""
        apart = torch.arange(self.bins, device="cpu") - self.bins // 2 + (self.detectors + 1) // 2
        first = self.mashing * self._views[:, None] + (apart - self.detectors // 2) // 2
        return first % self.detectors, (first - apart) % self.detectors

    def rays(self) -> tuple[Tensor, Tensor]:
        """The middle of each line of response and its unit direction, as ``(x, y[, z])``."""
        first, second = self.detector_pairs()
        if self.rings == 1:
            return self._lines(first, second, None)
        return self._lines(first[:, None], second[:, None], self._plane_rings[:, None])

    def efficiency(self) -> Tensor:
        """The geometric efficiency of each bin: the factor from a projection of emissions per mm² (mm³ with several
        rings) to mean counts. It broadcasts against the data; pass it as ``normalization``.
        """
        middle, direction = self.rays()
        facing = (1 - (middle[..., :2] / self.radius).square().sum(-1)).sqrt()
        pitch = 2 * math.pi * self.radius / self.detectors
        factor = pitch**2 * facing / (2 * math.pi * self.radius)
        if self.rings > 1:
            level = direction[..., :2].square().sum(-1)
            factor = (pitch * self.ring_spacing * level / (2 * self.radius)) ** 2 / (2 * math.pi)
        return (factor[..., None] if self.tof else factor).float()

    def _without_timing(self) -> "PETScanner":
        return self.replace(tof=None)

    def _bore(self) -> float:
        return self.radius

    def _is_whole(self) -> bool:
        return torch.equal(self._views, self._all_views())

    def _edges(self, side: float) -> tuple[Tensor, Tensor]:
        points, directions = self.rays()
        normal = directions.flip(-1) * directions.new_tensor([1, -1])
        distance = (points * normal).sum(-1, keepdim=True)
        slant = (1 - (distance / self.radius) ** 2).clamp_min(1e-6).sqrt()  # tubes narrow toward the ring
        return points + normal * side * slant * 2 * self.radius * math.sin(math.pi / self.detectors), directions

    def _chords(self) -> tuple[Tensor, Tensor, Tensor]:
        first, second = (detector_places(self, end + (self.mashing - 1) / 2) for end in self.detector_pairs())
        return first, second, (self._plane_rings - (self.rings - 1) / 2) * self.ring_spacing

    def _lines(self, first: Tensor, second: Tensor, rings: Tensor | None) -> tuple[Tensor, Tensor]:
        ends = [detector_places(self, end + (self.mashing - 1) / 2) for end in (first, second)]
        if rings is not None:
            heights = ((rings - (self.rings - 1) / 2) * self.ring_spacing).unbind(-1)
            ends = [torch.stack(torch.broadcast_tensors(*end.unbind(-1), z), -1) for end, z in zip(ends, heights)]
        return (ends[0] + ends[1]) / 2, torch.nn.functional.normalize(ends[1] - ends[0], dim=-1)

    def _windows(self) -> Tensor | None:
        return None if self.tof is None else self.tof._windows()

    def _live_pairs(self) -> Tensor:
        """``(views, bins)``: how many pairs of one ring's detectors each bin sums."""
        return self._live_members().sum(-1)

    def _live_members(self) -> Tensor:
        first, second = (end[..., None] + torch.arange(self.mashing, device="cpu") for end in self.detector_pairs())
        present = torch.ones(self.detectors, dtype=torch.bool, device="cpu")
        present[list(self.gaps)] = False
        # With an odd count, the last view repeats every other pair of the first.
        is_last = 2 * self._views[:, None, None] + 1 == self.detectors
        repeated = is_last & ((first - second) % self.detectors % 2 == self.detectors // 2 % 2)
        return present[first % self.detectors] & present[second % self.detectors] & ~repeated

    def _gains(self) -> Tensor:
        """How many pairs of detectors each bin sums. It broadcasts against the data."""
        gains = self._live_pairs().float()
        if self.rings > 1:
            gains = gains[:, None] * (self._pair_counts[:, None] if self._pair_counts.max() > 1 else 1)
        return gains[..., None] if self.tof else gains

    def _tubes(self) -> Tensor:
        """``(detectors, detectors)``: ``view * bins + bin`` of each first and second detector, or -1."""
        if self.mashing > 1:
            raise ValueError(
                f"this needs single pairs of detectors, got mashing={self.mashing}; use scanner.replace(mashing=1)"
            )
        (first, second), live = self.detector_pairs(), live_tubes(self)
        table = torch.full((self.detectors, self.detectors), -1, device="cpu")
        return table.index_put((first[live], second[live]), live.flatten().nonzero()[:, 0])

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 2D for one ring, or 3D for several."""
        if grid.ndim != (needed := 2 if self.rings == 1 else 3):
            raise ValueError(f"grid must be {needed}D for a scanner with rings={self.rings}, got shape {grid.shape}")
        check_scanner_size(2 * self.radius, grid, self.tof)


def check_scanner_size(width: float, grid: Grid, tof: Any = None) -> None:
    if isinstance(tof, TOF) and tof.bins > 2 and not _TIMED[0] < tof.bins * tof.spacing / width < _TIMED[1]:
        _checks.implausible(
            f"the time-of-flight bins cover {tof.bins * tof.spacing:.3g} mm and the detectors span {width:.3g} mm; "
            "give both in mm, where 100 ps is 15 mm"
        )
    if _TINY * width < (side := max(grid.extent[-2:])):
        _checks.implausible(
            f"the detectors span {width:.3g} mm and the grid {side:.3g} mm; give the scanner's lengths in mm"
        )


def _check_segments(segments: Sequence[int], span: int, widest: int | None) -> tuple[int, ...]:
    limits = tuple(_checks.integer("each of segments", limit, 0) for limit in segments)
    if not limits or any(a >= b for a, b in itertools.pairwise(limits)):
        raise ValueError(f"segments must be ring differences that grow, such as (1, 3, 5), got {limits}")
    if span != 1 or widest not in (None, limits[-1]):
        raise ValueError("segments take the place of span and max_ring_difference; leave those out")
    return limits


def segment_of(scanner: PETScanner, difference: Tensor) -> Tensor:
    """The segment, with its sign, that holds each ring difference."""
    if scanner.segments is None:
        return difference.sign() * ((difference.abs() + scanner.span // 2) // scanner.span)
    return difference.sign() * torch.bucketize(difference.abs(), difference.new_tensor(scanner.segments))


def ring_pairs_in_planes(scanner: PETScanner) -> Tensor:
    """How many pairs of rings each plane sums."""
    return scanner._pair_counts


def detector_places(scanner: PETScanner, detectors: Tensor) -> Tensor:
    """``(..., (x, y))`` of these positions in the ring, which need not be whole."""
    angle = scanner._bearings(detectors)
    return scanner.radius * torch.stack([angle.sin(), angle.cos() if scanner.clockwise else -angle.cos()], -1)


def live_tubes(scanner: PETScanner) -> Tensor:
    """``(views, bins)``: the bins that join two detectors, each pair once."""
    return scanner._live_pairs() > 0


def live_members(scanner: PETScanner) -> Tensor:
    """``(views, bins, mashing)``: the same for each of the pairs that a bin sums."""
    return scanner._live_members()
