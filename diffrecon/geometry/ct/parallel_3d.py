"""Parallel rays onto a panel, for scans whose slices are not scans of their own."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon.geometry._angles import TURN, coverage
from diffrecon.geometry._geometry import Invert, Traits
from diffrecon.geometry._grid import Grid, centred
from diffrecon.geometry._kept import kept
from diffrecon.geometry._orbit import Orbit, plain, view_angles
from diffrecon.geometry._slices import invert_slices
from diffrecon.geometry.ct.beams import Angles, ParallelBeam
from diffrecon.geometry.ct.cone import central_beam, check_offset
from diffrecon.geometry.ct.leaning import lean, leans_into_the_beam, panel_axes, panel_offsets, untilted
from diffrecon.geometry.ct.redundancy import uses_whole_turn


class ParallelBeam3D(Orbit):
    """``ParallelBeam`` with rows, for a tilted axis or laminography. Data are ``(..., views, rows, bins)``.

    Args:
        angles: A list of radians, or a count of even views: over 180°, or over 360° in laminography.
        bins, spacing, offset, tilt, laminography: As for ``ConeBeam``.

    Example:
        >>> dr.ParallelBeam3D(360, bins=(96, 128), laminography=torch.pi / 6).shape
        (360, 96, 128)
    """

    _traits = Traits(panel=True, leans=True)

    tilt: float
    laminography: float

    def __init__(
        self,
        angles: Angles,
        bins: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        offset: Real | Sequence[float] = 0.0,
        *,
        tilt: Real = 0.0,
        laminography: Real = 0.0,
    ) -> None:
        self.angles = view_angles(angles, 2 * math.pi if plain(laminography) else math.pi)
        self.bins, self.spacing = _checks.panel("bins", bins), _checks.per_axis("spacing", spacing, 2)
        self.offset = check_offset(plain(offset))
        self._follow(angles=angles, offset=offset)
        lean(self, tilt, laminography)

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, rows, bins)``."""
        return (len(self.angles), *self.bins)

    def rays(self) -> tuple[Tensor, Tensor]:
        """A point on each ray, ``(views, rows, bins, 3)``, and each view's unit direction, ``(views, 1, 1, 3)``."""
        across, along, up = (axis[:, None, None] for axis in panel_axes(self))
        sides = zip(self.bins, self.spacing, panel_offsets(self))
        rows, columns = (centred(count) * step - offset for count, step, offset in sides)
        return columns[:, None] * across + rows[:, None, None] * up, along

    def default_grid(self) -> Grid:
        """A voxel for each bin."""
        (rows, columns), (height, width) = self.bins, self.spacing
        return Grid((rows, columns, columns), (height, width, width))

    def _offset_with(self, sideways: float) -> tuple[float, float]:
        return float(panel_offsets(self)[0]), sideways

    def analytic_inverse(self, y: Tensor, grid: Grid, invert: Invert) -> Tensor:
        """For ``FBP``: undo a tilt, and then ``invert`` slice by slice, or in laminography the whole volume."""
        y, upright = untilted(y, self)
        if leans_into_the_beam(self):
            return invert(y, upright, grid)
        beam = kept(self, "row", y, lambda: row_beam(self))
        return invert_slices(y, beam, self.spacing[0], grid, invert, -float(panel_offsets(self)[0]))


def row_beam(panel: ParallelBeam3D) -> ParallelBeam:
    """One row's rays, as if the axis were upright."""
    beam = ParallelBeam(1, panel.bins[1], panel.spacing[1], float(panel_offsets(panel)[1]))
    beam.angles = panel.angles
    return beam


def view_shares(geometry: Any, angles: Tensor) -> Tensor:
    """The angle that FBP lets each view stand for, as a differentiable function of the ``angles``."""
    beam = central_beam(geometry) or row_beam(geometry)
    is_half_turn = not leans_into_the_beam(geometry) and not uses_whole_turn(beam)
    return coverage(angles, math.pi if is_half_turn else TURN).share
