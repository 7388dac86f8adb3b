"""The pinhole SPECT camera."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry._geometry import Traits
from diffrecon.geometry._grid import Grid, centred
from diffrecon.geometry._orbit import Orbit, view_angles
from diffrecon.geometry.ct.beams import Angles, check_source_outside
from diffrecon.geometry.ct.cone import FreeConeBeam

_CLEAR = 0.98  # of the orbit's radius, which the default grid's corners keep
_ABOUT_EQUAL = 0.1  # a bin whose image is this much wider than a voxel misses none
_POINT, _FOR_A_RING, _MOST_RINGS = 0.5, 2.5, 4  # a hole's blur in voxels: that of one ray, and of each ring of rays


class PinholeCamera(Orbit):
    """A plate with holes at ``radius * (-sin φ, cos φ)``, and a flat detector behind it.

    Data are ``(..., views, rows, bins)``. Bins run along ``(cos φ, sin φ)`` and rows along z, as for ``SPECTCamera``,
    and a hole turns the picture over on both. They are the mean counts of an image in photons for each mm³: a hole
    takes ``diameter² cos β / (16 distance²)`` of a point's photons, where β is the angle to its axis.

    Args:
        angles: A list of radians, or a count of even views over 360°.
        bins: ``(rows, columns)``, or one number for a square detector.
        spacing: A bin's size in mm: one number, or ``(rows, columns)``.
        radius: From the axis to the plate, in mm.
        focal_length: From the plate to where photons stop in the detector, in mm.
        diameter: Of a hole, in mm. To allow for photons that pass through its edge, give its effective one.
        holes: Where each lies in the plate, as ``(along z, along the bins)`` in mm. By default one, in the middle.
        aims: For each hole, the point that it looks at, likewise, in the plane through the axis. By default the origin.
        acceptance: The largest angle to a hole's axis, in degrees.
        resolution: The FWHM in mm of the detector's own blur.

    Example:
        >>> dr.PinholeCamera(60, (56, 64), 1.5, radius=32, focal_length=64, diameter=1.2).shape
        (60, 56, 64)
    """

    modality = "spect"
    _traits = Traits(panel=True)

    def __init__(
        self,
        angles: Angles,
        bins: int | Sequence[int],
        spacing: float | Sequence[float],
        radius: float,
        focal_length: float,
        diameter: float,
        *,
        holes: Sequence[Sequence[float]] | Array = ((0.0, 0.0),),
        aims: Sequence[Sequence[float]] | Array | None = None,
        acceptance: float = 45.0,
        resolution: float = 0.0,
    ) -> None:
        if any(getattr(value, "requires_grad", False) for value in (angles, radius, focal_length, diameter, holes)):
            raise ValueError("a PinholeCamera's geometry has no gradients, got a tensor that requires one; detach it")
        self.angles = view_angles(angles, 2 * math.pi)
        self.bins, self.spacing = _checks.panel("bins", bins), _checks.per_axis("spacing", spacing, 2)
        self.radius, self.focal_length = (
            _checks.positive("radius", radius),
            _checks.positive("focal_length", focal_length),
        )
        self.diameter = _checks.number("diameter", diameter, 0, self.radius)
        self.holes = _places("holes", holes)
        self.aims = ((0.0, 0.0),) * len(self.holes) if aims is None else _places("aims", aims)
        if len(self.aims) != len(self.holes):
            raise ValueError(f"aims must hold a point for each of the {len(self.holes)} holes, got {len(self.aims)}")
        self.acceptance = _checks.number("acceptance in degrees", acceptance, 2, 90, closed=True)
        self.resolution = _checks.number("resolution", resolution, 0, closed=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, rows, bins)``."""
        return (len(self.angles), *self.bins)

    def default_grid(self) -> Grid:
        """Voxels as large as a bin's image on the axis, over what a middle hole sees in all views."""
        (rows, columns), shrinking = self.bins, self.radius / self.focal_length
        height, width = (shrinking * size for size in self.spacing)
        widest = min(math.atan(columns * self.spacing[1] / (2 * self.focal_length)), math.radians(self.acceptance))
        side = max(int(2 * self.radius * min(math.sin(widest), _CLEAR / math.sqrt(2)) / width), 1)
        return Grid((rows, side, side), (height, width, width))

    def rays(self) -> tuple[Tensor, Tensor]:
        """The first hole, and the unit direction from each bin through it."""
        return _through(self, self.angles.new_tensor(self.holes[:1]), (1, 1)).rays()

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 3D, and the holes stay outside it."""
        if grid.ndim != 3:
            raise ValueError(f"grid must be 3D for PinholeCamera, got shape {grid.shape}")
        try:
            check_source_outside(hole_places(self), grid, self.radius)
        except ValueError:
            raise ValueError(f"holes at a radius of {self.radius:g} mm pass through {grid}; narrow the grid") from None


def _places(name: str, given: Sequence[Sequence[float]] | Array) -> tuple[tuple[float, ...], ...]:
    places = as_tensor(name, np.asarray(given, float))
    if places.ndim != 2 or places.shape[1] != 2 or not len(places):
        raise ValueError(f"{name} must list points (along z, along the bins), got shape {tuple(places.shape)}")
    _checks.finite(name, places)
    return tuple(map(tuple, places.tolist()))


def _axes(camera: PinholeCamera) -> Tensor:
    """``(views, 3, 3)``: the unit vectors along z, along the bins, and toward the camera."""
    cos, sin, zero = camera.angles.cos(), camera.angles.sin(), torch.zeros_like(camera.angles)
    return torch.stack(
        [torch.stack(way, 1) for way in ((zero, zero, zero + 1), (cos, sin, zero), (-sin, cos, zero))], 1
    )


def hole_places(camera: PinholeCamera, in_plate: Tensor | None = None) -> Tensor:
    """``(views, points, 3)``, as ``(x, y, z)``: of the holes, or of other points in the plate."""
    in_plate = camera.angles.new_tensor(camera.holes) if in_plate is None else in_plate
    return torch.nn.functional.pad(in_plate, (0, 1), value=camera.radius) @ _axes(camera)


def _through(camera: PinholeCamera, in_plate: Tensor, parts: Sequence[int]) -> FreeConeBeam:
    """Seen from a point of the plate, the detector's mirror image is a cone beam's panel."""
    sources, (up, across, outward) = hole_places(camera, in_plate), _axes(camera)[:, None].unbind(2)
    panels = 2 * sources - (camera.radius + camera.focal_length) * outward
    height, width = (size / count for size, count in zip(camera.spacing, parts))
    vectors = torch.stack(torch.broadcast_tensors(sources, panels, -width * across, -height * up), 2)
    return FreeConeBeam(vectors.flatten(0, 1), [bins * count for bins, count in zip(camera.bins, parts)])


def _disc(blur: float) -> tuple[Tensor, Tensor]:
    """Points of the unit disc and their shares, by Gauss's rule in the squared radius. ``blur`` is in voxels."""
    if blur < _POINT:
        return torch.zeros(1, 2, dtype=torch.float64, device="cpu"), torch.ones(1, dtype=torch.float64, device="cpu")
    rings = min(math.ceil(blur / _FOR_A_RING), _MOST_RINGS)
    (nodes, weights), around = np.polynomial.legendre.leggauss(rings), 4 * rings + 2
    turns = np.exp(2j * np.pi * (np.arange(around) + np.arange(rings)[:, None] / 2) / around)
    points = torch.from_numpy((np.sqrt((nodes[:, None] + 1) / 2) * turns).ravel())
    return torch.view_as_real(points), torch.from_numpy(np.repeat(weights / (2 * around), around))


def hole_views(camera: PinholeCamera, hole: int, grid: Grid) -> tuple[FreeConeBeam, Tensor]:
    """A cone beam for each view and each of some points across a hole, and the factor on each of its line integrals.

    The factors are ``(points, rows, bins)``. A bin that is wider than the voxels is split into several.
    """
    shrinking, voxels = camera.radius / camera.focal_length, (grid.spacing[0], min(grid.spacing[1:]))
    parts = [max(math.ceil(shrinking * size / voxel - _ABOUT_EQUAL), 1) for size, voxel in zip(camera.spacing, voxels)]
    sampled = max(min(voxels), shrinking * min(camera.spacing))
    disc, shares = _disc(camera.diameter * (1 + shrinking) / sampled)
    middle, aim = (camera.angles.new_tensor(places[hole]) for places in (camera.holes, camera.aims))
    points = middle + camera.diameter / 2 * disc

    sides = [centred(bins * count) * size / count for bins, count, size in zip(camera.bins, parts, camera.spacing)]
    aside = torch.cartesian_prod(*sides).view(*map(len, sides), 2) - points[:, None, None]
    ways = torch.nn.functional.normalize(torch.nn.functional.pad(aside, (0, 1), value=camera.focal_length), dim=-1)
    axis = torch.nn.functional.normalize(torch.nn.functional.pad(middle - aim, (0, 1), value=camera.radius), dim=0)
    facing = ways @ axis
    solid_angle = math.prod(camera.spacing) / math.prod(parts) * ways[..., 2] ** 3 / camera.focal_length**2
    accepted = facing * (facing >= math.cos(math.radians(camera.acceptance)))
    return _through(camera, points, parts), shares[:, None, None] * solid_angle * accepted * camera.diameter**2 / 16
