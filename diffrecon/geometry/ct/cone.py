"""Cone beams with a flat panel."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry._angles import TURN, distinct, unwrapped
from diffrecon.geometry._geometry import Invert, Traits, traits_of
from diffrecon.geometry._grid import Grid, centred, corner_radius
from diffrecon.geometry._orbit import Orbit, fixed, plain, view_angles
from diffrecon.geometry.ct.beams import SLIGHT, Angles, Beam, FanBeam, check_source_outside, source_distances
from diffrecon.geometry.ct.leaning import lean, panel_axes, panel_offsets, untilted

_NEAREST = 0.95  # of the source's distance; a grid's corner that is nearer to the source counts as this far out


class Cone(Orbit):
    """A point source and a flat panel in each view."""

    bins: tuple[int, int]
    _traits = Traits(panel=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, rows, bins)``."""
        return (len(self.angles), *self.bins)

    def _vectors(self) -> Tensor:
        raise NotImplementedError

    def rays(self) -> tuple[Tensor, Tensor]:
        """The source, ``(views, 1, 1, 3)``, and the unit direction from it to each bin, ``(views, rows, bins, 3)``."""
        source, centre, across, up = self._vectors()[:, None, None].unbind(-2)
        rows, columns = (centred(count) for count in self.bins)
        directions = centre - source + columns[:, None] * across + rows[:, None, None] * up
        return source, directions / directions.norm(dim=-1, keepdim=True)

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 3D, and the source stays outside it."""
        if grid.ndim != 3:
            raise ValueError(f"grid must be 3D for a cone beam, got shape {grid.shape}; use Grid({(1, *grid.shape)})")
        sources = self._vectors()[:, 0]
        check_source_outside(sources, grid, float(sources[:, :2].norm(dim=1).min()))


class ConeBeam(Cone):
    """``FanBeam`` with rows: a circular or helical orbit about z. Data are ``(..., views, rows, bins)``.

    Args:
        angles: A list of radians, or a count of even views over 360°.
        bins: ``(rows, columns)``. Rows grow with z.
        spacing: A bin's size on the panel in mm: one number, or ``(rows, columns)``.
        source_to_origin: From the source to the rotation axis, in mm.
        source_to_detector: From the source to the panel, in mm.
        offset: Where the central ray falls, in mm from the panel's middle: ``(rows, columns)``, or one number for the
            columns.
        pitch: How far the source rises in a turn, in mm. Angles that start again at each turn are unwrapped.
        height: The source's z at angle zero. By default the orbit is centred on z = 0.
        tilt: The angle in radians by which the axis is turned on the panel, about the central ray. If it is positive,
            the axis crosses later rows at later columns.
        laminography: The angle in radians by which the central ray rises out of the plane that is square to the axis.

    Example:
        >>> dr.ConeBeam(360, bins=(96, 128), spacing=1.5, source_to_origin=600, source_to_detector=1000).shape
        (360, 96, 128)
    """

    _traits = Traits(panel=True, axis=True, leans=True)

    tilt: float
    laminography: float

    def __init__(
        self,
        angles: Angles,
        bins: int | Sequence[int],
        spacing: float | Sequence[float],
        source_to_origin: Real,
        source_to_detector: Real,
        offset: Real | Sequence[float] = 0.0,
        pitch: Real = 0.0,
        height: float | None = None,
        *,
        tilt: Real = 0.0,
        laminography: Real = 0.0,
    ) -> None:
        self.pitch = _checks.number("pitch", plain(pitch))
        self.angles = view_angles(angles, 2 * math.pi, helix=bool(self.pitch))
        if self.pitch:
            self.angles = _along_helix(self.angles, learned=getattr(angles, "requires_grad", False))
        self.bins, self.spacing = _checks.panel("bins", bins), _checks.per_axis("spacing", spacing, 2)
        self.source_to_origin, self.source_to_detector = source_distances(source_to_origin, source_to_detector)
        self.offset = check_offset(plain(offset))
        centring = 0.0 - self.pitch * float(self.angles.max() + self.angles.min()) / (4 * math.pi)
        self.height = centring if height is None else _checks.number("height", height)
        self._follow(
            angles=angles,
            source_to_origin=source_to_origin,
            source_to_detector=source_to_detector,
            offset=offset,
            pitch=pitch,
        )
        lean(self, tilt, laminography)

    def default_grid(self) -> Grid:
        """A voxel for each bin, as large as the bin is at the axis.

        A helix, a raised panel and half acquisition see more, and get more.
        """
        rows, plane = self.bins[0], central_fan(self).default_grid()
        thickness = self.spacing[0] * self.source_to_origin / self.source_to_detector
        turns = float(self.angles.max() - self.angles.min()) / (2 * math.pi)
        slices = rows + round(abs(self.pitch) * turns / thickness)
        off_centre = abs(sum(seen_heights(self, 0.0)) / 2) / thickness
        if off_centre > SLIGHT * rows:
            slices += 2 * math.ceil(off_centre - 1e-6)
        return Grid((slices, *plane.shape), (thickness, *plane.spacing))

    def _offset_with(self, sideways: float) -> tuple[float, float]:
        return float(panel_offsets(self)[0]), sideways

    def analytic_inverse(self, y: Tensor, grid: Grid, invert: Invert) -> Tensor:
        """For ``FBP``: turn the views of a tilted axis upright, and pass them to ``invert``."""
        return invert(*untilted(y, self), grid)

    def _vectors(self) -> Tensor:
        (across, along, up), (rise, shift) = panel_axes(self), panel_offsets(self)
        heights = self.height + self.pitch * self.angles[:, None] / (2 * math.pi)
        source = -self.source_to_origin * along + torch.nn.functional.pad(heights, (2, 0))
        centre = source + self.source_to_detector * along - shift * across - rise * up
        return torch.stack([source, centre, across * self.spacing[1], up * self.spacing[0]], 1)


def _along_helix(angles: Tensor, learned: bool) -> Tensor:
    """The angle gives the source's height too, so it must count the turns."""
    if len(angles) < 3 or angles.max() - angles.min() > 1.001 * TURN:
        return angles
    counted = unwrapped(angles)
    if counted is None:
        if 2 * len(distinct(angles)[0]) <= len(angles):
            _checks.implausible(
                "the helix's angles repeat within one turn and are out of order, so its turns cannot be counted and "
                "all lie at one height; give angles that go on beyond 2π"
            )
        return angles
    if not torch.equal(counted, angles) and counted.diff().abs().median() > TURN / 4:
        _checks.implausible(
            "the helix's wrapped angles take steps of over 90°, so its direction is a guess; unwrap them"
        )
    if learned and not torch.equal(counted, angles):
        raise ValueError("a helix's angles start again at each turn; to learn them, unwrap them first (numpy.unwrap)")
    return counted


def seen_heights(cone: ConeBeam, radius: float) -> tuple[float, float]:
    """The lowest and the highest z at which a ray passes within ``radius`` of the axis."""
    sources = cone.height + cone.pitch * cone.angles / TURN
    edges = cone.angles.new_tensor([-0.5, 0.5]) * cone.bins[0] * cone.spacing[0] - panel_offsets(cone)[0]
    depths = cone.source_to_origin + edges.new_tensor([[-radius], [radius]])
    rises = edges * depths / cone.source_to_detector
    return float(sources.min() + rises.min()), float(sources.max() + rises.max())


def reach_of(grid: Grid, source_to_origin: float) -> float:
    """How far from the axis the grid must be seen."""
    return min(corner_radius(grid), _NEAREST * source_to_origin)


def rows_seeing(cone: ConeBeam, grid: Grid) -> range:
    """Those of a circular orbit's panel that the grid's shadow falls on, with one more at each side."""
    radius = reach_of(grid, cone.source_to_origin)
    depths = cone.source_to_origin + cone.angles.new_tensor([[-radius], [radius]])
    heights = (grid.coordinates()[0][[0, -1]] - cone.height) * cone.source_to_detector / depths
    rows = (heights + panel_offsets(cone)[0]) / cone.spacing[0] + (cone.bins[0] - 1) / 2
    leeway = 1 + abs(math.tan(cone.tilt)) * cone.bins[1] * cone.spacing[1] / cone.spacing[0] + 2 * bool(cone.tilt)
    return range(max(math.floor(rows.min() - leeway), 0), min(math.ceil(rows.max() + leeway) + 1, cone.bins[0]))


def some_rows(cone: ConeBeam, rows: slice) -> ConeBeam:
    """The same scan with only these rows of its panel."""
    wanted, part, (rise, shift) = range(cone.bins[0])[rows], fixed(cone), panel_offsets(cone).tolist()
    part.bins, part.spacing = (len(wanted), cone.bins[1]), (cone.spacing[0] * wanted.step, cone.spacing[1])
    part.offset = rise - (wanted[0] + wanted[-1] - (cone.bins[0] - 1)) / 2 * cone.spacing[0], shift
    return part


def check_offset(offset: Any) -> float | tuple[float, ...]:
    if not isinstance(offset, (list, tuple)):
        return _checks.number("offset", offset)
    if len(offset) != 2:
        raise ValueError(f"offset must be one number or (rows, columns), got {offset!r}")
    return tuple(_checks.number("offset", shift) for shift in offset)


def central_fan(cone: ConeBeam) -> FanBeam:
    """The rays in the source's plane."""
    distances = cone.source_to_origin, cone.source_to_detector
    fan = FanBeam(1, cone.bins[1], cone.spacing[1], *distances, float(panel_offsets(cone)[1]))
    fan.angles, fan._measured = cone.angles, cone._measured
    return fan


def central_beam(geometry: Any) -> Beam | None:
    """The row of rays that turns about the axis: a beam itself, a cone's central fan, or None."""
    if not traits_of(geometry).axis:
        return None
    return central_fan(geometry) if traits_of(geometry).panel else geometry


class FreeConeBeam(Cone):
    """A cone beam with any source and panel in each view. Data are ``(..., views, rows, bins)``.

    Args:
        vectors: ``(views, 4, 3)`` or ``(views, 12)``, as ``(x, y, z)`` in mm: the source, the panel's centre, the step
            to the next column, and the step to the next row.
        bins: ``(rows, columns)``.

    Example:
        >>> dr.FreeConeBeam([[0, -500, 0, 0, 300, 0, 1, 0, 0, 0, 0, 1]], bins=(48, 64)).shape
        (1, 48, 64)
    """

    _per_view = ("vectors",)

    def __init__(self, vectors: Array, bins: int | Sequence[int]) -> None:
        self.vectors = as_tensor("vectors", vectors).detach().to("cpu", torch.float64, copy=True)
        if self.vectors.shape[1:] not in ((4, 3), (12,)) or not len(self.vectors):
            raise ValueError(f"vectors must have shape (views, 4, 3) or (views, 12), got {tuple(self.vectors.shape)}")
        _checks.finite("vectors", self.vectors)
        source, centre, across, up = self._vectors().unbind(1)
        if (flat := (torch.linalg.cross(across, up) * (centre - source)).sum(1) == 0).any():
            raise ValueError(
                f"vectors must span a panel that faces the source, got none in view {int(flat.byte().argmax())}"
            )
        self.bins = _checks.panel("bins", bins)
        self._follow(vectors=vectors)

    @property
    def angles(self) -> Tensor:  # type: ignore[override]
        """The source's bearing about z."""
        x, y, _ = self._vectors()[:, 0].detach().T
        return torch.atan2(x, -y)

    def _vectors(self) -> Tensor:
        return self.vectors.reshape(-1, 4, 3)
