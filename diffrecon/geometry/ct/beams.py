"""Parallel and fan beams."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Learned, Real
from diffrecon._tensors import Array
from diffrecon.geometry._geometry import Traits
from diffrecon.geometry._grid import Grid, centred, corner_radius, signed_steps
from diffrecon.geometry._orbit import Orbit, view_angles
from diffrecon.geometry.ct.redundancy import detector_sides, joins_halves

Angles = int | Sequence[float] | Array
SLIGHT = 1 / 16  # of a detector's size; a smaller shift is a misalignment, and leaves the default grid as it is


def _single(value: Real) -> float | Tensor:
    return value.initial if isinstance(value, Learned) else value


class Beam(Orbit):
    """One row of bins that turns in the plane."""

    _traits = Traits(axis=True)

    def __init__(self, angles: Tensor, bins: int, spacing: float, offset: Real) -> None:
        self.angles = angles
        self.bins = _checks.integer("bins", bins, 1, _checks.LONGEST)
        self.spacing = _checks.positive("spacing", spacing)
        self.offset = _checks.number("offset", _single(offset))

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, bins)``."""
        return len(self.angles), self.bins

    def positions(self) -> Tensor:
        """Each bin's coordinate ``t`` in mm, zero where the axis falls."""
        return centred(self.bins) * self.spacing - self.offset

    def default_grid(self) -> Grid:
        """A pixel for each bin, as large as the bin is at the axis. Half acquisition sees more, and gets more."""
        return self._seen_grid(SLIGHT * self.bins)

    def _seen_grid(self, slack: float) -> Grid:
        """With the pixels that a shifted detector adds at each side, if they are more than ``slack``."""
        pixel = self.spacing * self._shrinking()
        extra = math.ceil(self._from_axis(detector_sides(self)[1]) / pixel - self.bins / 2)
        size = self.bins + 2 * extra if extra > slack and joins_halves(self) else self.bins
        return Grid((size, size), pixel)

    def _from_axis(self, t: Any) -> Any:
        """How far from the axis the ray to this place on the detector passes."""
        return t

    def _shrinking(self) -> float:
        """From a length on the detector to that at the axis."""
        return 1.0

    def _fan_angles(self) -> Tensor:
        """Between each bin's ray and the central one."""
        return torch.zeros_like(self.positions())

    def _curvature(self) -> float:
        """The angle between the bins of a curved detector; zero for a flat one."""
        return 0.0

    def _offset_with(self, sideways: float) -> float:
        return sideways

    def _edges(self, side: float) -> tuple[Tensor, Tensor]:
        moved = copy.copy(self)
        moved.offset = self.offset + side * self.spacing
        return moved.rays()

    def _bin_forms(self, grid: Grid) -> Tensor | None:
        if self._curvature():
            return None
        position, depth = self._pencils(grid).unbind(1)
        return torch.stack([(position - self.positions()[0] * depth) / self.spacing, depth], 1)

    def _pencils(self, grid: Grid) -> Tensor:
        raise NotImplementedError

    def _frame(self) -> tuple[Tensor, Tensor]:
        """Unit vectors along the detector and along the central ray, ``(views, 1, 2)``."""
        cos, sin = self.angles.cos()[:, None], self.angles.sin()[:, None]
        return torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)

    def _forms(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """A pixel's coordinates in each view's frame, as linear forms in ``(row, column, 1)``."""
        (y, x), (dy, dx) = grid.coordinates(), signed_steps(grid)
        to_point = x.new_tensor([[0, dx, x[0]], [dy, 0, y[0]]])
        across, along = self._frame()
        return across[:, 0] @ to_point, along[:, 0] @ to_point

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 2D."""
        if grid.ndim != 2:
            raise ValueError(
                f"grid must be 2D for {type(self).__name__}, got shape {grid.shape}; "
                f"use Grid({grid.shape[1:]}) and pass the slices as a batch"
            )


class ParallelBeam(Beam):
    """Parallel rays ``x cos φ + y sin φ = t``. Data are ``(..., views, bins)``.

    Args:
        angles: A list of radians, or a count of even views over 180°.
        bins: Detector bins in a view.
        spacing: Bin width in mm.
        offset: Where the rotation axis falls, in mm from the detector's middle.

    Example:
        >>> dr.ParallelBeam(angles=180, bins=3, offset=0.5).positions()
        tensor([-1.5000, -0.5000,  0.5000], dtype=torch.float64)
    """

    _traits = Traits(axis=True, parallel=True)

    def __init__(self, angles: Angles, bins: int, spacing: float = 1.0, offset: Real = 0.0) -> None:
        super().__init__(view_angles(angles, math.pi), bins, spacing, offset)
        self._follow(angles=angles, offset=offset)

    def rays(self) -> tuple[Tensor, Tensor]:
        """Each ray's point nearest to the axis, ``(views, bins, 2)``, and its unit direction, ``(views, 1, 2)``."""
        across, along = self._frame()
        return self.positions()[:, None] * across, along

    def _pencils(self, grid: Grid) -> Tensor:
        """``t`` of the ray through a pixel, as the ratio of two linear forms in ``(row, column, 1)``."""
        across, _ = self._forms(grid)
        return torch.stack([across, across.new_tensor([0, 0, 1]).expand_as(across)], 1)


class FanBeam(Beam):
    """Rays from a source at ``source_to_origin * (sin φ, -cos φ)``. Data are ``(..., views, bins)``.

    Args:
        angles: A list of radians, or a count of even views over 360°.
        bins: Detector bins in a view.
        spacing: Bin width in mm, on the detector.
        source_to_origin: From the source to the rotation axis, in mm.
        source_to_detector: From the source to the detector, in mm.
        offset: Where the rotation axis falls, in mm from the detector's middle.
        detector: ``"flat"``, or ``"curved"`` for an arc centred on the source.

    Example:
        >>> dr.FanBeam(360, bins=512, spacing=1.5, source_to_origin=600, source_to_detector=1000).shape
        (360, 512)
    """

    def __init__(
        self,
        angles: Angles,
        bins: int,
        spacing: float,
        source_to_origin: Real,
        source_to_detector: Real,
        offset: Real = 0.0,
        detector: str = "flat",
    ) -> None:
        super().__init__(view_angles(angles, 2 * math.pi), bins, spacing, offset)
        self.source_to_origin, self.source_to_detector = source_distances(source_to_origin, source_to_detector)
        self.detector = _checks.choice("detector", detector, ("flat", "curved"))
        if (widest := float(self._fan_angles().abs().max())) >= math.pi / 2:
            raise ValueError(
                f"bins * spacing must keep a curved detector within 90° of the central ray, got "
                f"{math.degrees(widest):.0f}°"
            )
        self._follow(
            angles=angles, offset=offset, source_to_origin=source_to_origin, source_to_detector=source_to_detector
        )

    def _shrinking(self) -> float:
        return self.source_to_origin / self.source_to_detector

    def _curvature(self) -> float:
        return self.spacing / self.source_to_detector if self.detector == "curved" else 0.0

    def _fan_angles(self) -> Tensor:
        return self._fan_angle(self.positions())

    def _fan_angle(self, t: Any) -> Tensor:
        ratio = torch.as_tensor(t, dtype=torch.float64, device="cpu") / self.source_to_detector
        return ratio.atan() if self.detector == "flat" else ratio

    def _from_axis(self, t: Any) -> Any:
        return self.source_to_origin * self._fan_angle(t).sin()

    def rays(self) -> tuple[Tensor, Tensor]:
        """The source, ``(views, 1, 2)``, and the unit direction from it to each bin, ``(views, bins, 2)``."""
        (across, along), fan = self._frame(), self._fan_angles()[:, None]
        return -self.source_to_origin * along, fan.sin() * across + fan.cos() * along

    def _pencils(self, grid: Grid) -> Tensor:
        """``t`` on a flat detector of the ray through a pixel. The second form is its depth over the axis's."""
        across, along = self._forms(grid)
        depth = along / self.source_to_origin + along.new_tensor([0, 0, 1])
        return torch.stack([across * (self.source_to_detector / self.source_to_origin), depth], 1)

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 2D, and the source stays outside it."""
        super().check_grid(grid)
        check_source_outside(self.rays()[0], grid, self.source_to_origin)


def source_distances(source_to_origin: Real, source_to_detector: Real) -> tuple[float, float]:
    near = _checks.positive("source_to_origin", _single(source_to_origin))
    far = _checks.positive("source_to_detector", _single(source_to_detector))
    if far < near:
        raise ValueError(
            f"source_to_detector must be at least source_to_origin ({near:g} mm), got {far:g}; "
            "it is measured from the source, not from the axis"
        )
    return near, far


def check_source_outside(sources: Tensor, grid: Grid, distance: float) -> None:
    if ((sources - sources.new_tensor(grid.center)).abs() < sources.new_tensor(grid.extent[::-1]) / 2).all(-1).any():
        raise ValueError(
            f"source_to_origin must put the source outside the grid, whose corners are {corner_radius(grid):g} mm "
            f"from the axis, got {distance:g}; check that both are in mm"
        )


def fan_angles(beam: Beam) -> Tensor:
    """Between each bin's ray and the central one."""
    return beam._fan_angles().detach()


def axis_distances(beam: Beam) -> Tensor:
    """How far from the axis each bin's ray passes, with the sign of its place on the detector."""
    return beam._from_axis(beam.positions()).detach()
