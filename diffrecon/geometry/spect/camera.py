"""The parallel-hole SPECT camera."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry._geometry import Traits
from diffrecon.geometry._grid import Grid, centred
from diffrecon.geometry._orbit import Orbit, view_angles
from diffrecon.geometry.ct.beams import Angles
from diffrecon.geometry.spect.response import Collimator, Photopeak, Scatter

_NEAREST = 1 / 8  # of the grid's width; an orbit about a head has a fifth of a large camera's


class SPECTCamera(Orbit):
    """A camera at ``radius * (-sin φ, cos φ)``, above the object at φ = 0. Data are ``(..., views, rows, bins)``.

    Bins run along ``(cos φ, sin φ)`` and rows along z, as for a parallel beam.

    Args:
        angles: A list of radians, or a count of even views over 360°.
        bins: ``(rows, columns)``, or one number for a square detector.
        spacing: A bin's size in mm: one number, or ``(rows, columns)``.
        radius: From the axis to the collimator's face in mm: one number, or one per view for a non-circular orbit.
        collimator: A ``dr.Collimator``, for blur that grows with distance.
        scatter: A ``dr.Scatter``. It needs an attenuation map.
        peaks: A ``dr.Photopeak`` for each energy, if the data sum several. The attenuation map is then that for their
            mean energy, and is scaled to each as water's would be.

    Example:
        >>> dr.SPECTCamera(120, bins=(64, 128), spacing=3.3, radius=150, collimator=dr.Collimator(0.016, 1.5)).shape
        (120, 64, 128)
    """

    modality = "spect"
    _traits = Traits(panel=True)
    _per_view = ("angles", "radius")
    peaks: tuple[Photopeak, ...] | None = None

    def __init__(
        self,
        angles: Angles,
        bins: int | Sequence[int],
        spacing: float | Sequence[float],
        radius: float | Sequence[float] | Array,
        collimator: Collimator | None = None,
        scatter: Scatter | None = None,
        peaks: Sequence[Photopeak] | None = None,
    ) -> None:
        if getattr(angles, "requires_grad", False) or getattr(radius, "requires_grad", False):
            raise ValueError(
                "a SPECTCamera's angles and radius have no gradients, got a tensor that requires one; detach it"
            )
        self.angles = view_angles(angles, 2 * math.pi)
        self.bins, self.spacing = _checks.panel("bins", bins), _checks.per_axis("spacing", spacing, 2)
        given = as_tensor("radius", radius).detach().flatten().tolist()
        radii = _checks.per_axis("radius", given[0] if len(given) == 1 else given, len(self.angles))
        self.radius = self.angles.new_tensor(radii)
        for name, value, kind in (("collimator", collimator, Collimator), ("scatter", scatter, Scatter)):
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be a dr.{kind.__name__} or None, got {value!r}")
        self.collimator, self.scatter = collimator, scatter
        if peaks is not None:
            if not peaks or not all(isinstance(peak, Photopeak) for peak in peaks):
                raise TypeError(f"peaks must be a list of dr.Photopeak, got {peaks!r}")
            if scatter is not None:
                raise ValueError("a dr.Scatter describes one energy; with peaks, give scatter as a background")
            self.peaks = tuple(peaks)

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, rows, bins)``."""
        return (len(self.angles), *self.bins)

    def default_grid(self) -> Grid:
        """A voxel for each bin."""
        (rows, columns), (height, width) = self.bins, self.spacing
        return Grid((rows, columns, columns), (height, width, width))

    def rays(self) -> tuple[Tensor, Tensor]:
        """A point on the axis of each bin's hole and its unit direction toward the camera, as ``(x, y, z)``."""
        cos, sin = self.angles.cos()[:, None, None], self.angles.sin()[:, None, None]
        z, t = (centred(count) * step for count, step in zip(self.bins, self.spacing))
        points = torch.stack(torch.broadcast_tensors(t * cos, t * sin, z[:, None]), -1)
        return points, torch.stack([-sin, cos, torch.zeros_like(cos)], -1)

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 3D."""
        if grid.ndim != 3:
            raise ValueError(f"grid must be 3D for SPECTCamera, got shape {grid.shape}; use Grid({(1, *grid.shape)})")
        if self.collimator is not None and (radius := float(self.radius.max())) < _NEAREST * max(grid.extent[-2:]):
            _checks.implausible(f"the camera turns at a radius of {radius:.3g} mm, deep inside the grid; give it in mm")
