"""Plane integrals."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, held
from diffrecon.geometry._grid import Grid, centred
from diffrecon.geometry._orbit import MOST_VIEWS, Orbit


class Radon3D(Orbit):
    """Integrals over the planes ``n · (x, y, z) = t``, as projection MRI measures them.

    Data are ``(..., views, bins)``.

    Args:
        directions: The normals ``(views, 3)`` as ``(x, y, z)``, or a count to spread evenly over a hemisphere.
        bins: Planes for each direction.
        spacing: Between planes, in mm. It should be no finer than the voxels.

    Example:
        >>> dr.Radon3D(directions=500, bins=64).shape
        (500, 64)
    """

    modality = "mri"
    _per_view = ("directions",)

    def __init__(self, directions: int | Array, bins: int, spacing: float = 1.0) -> None:
        if getattr(directions, "ndim", hasattr(directions, "__len__")):
            normals = held("directions", directions).detach().cpu().double()
            if normals.ndim != 2 or normals.shape[1] != 3 or not len(normals) or not (normals.norm(dim=1) > 0).all():
                raise ValueError(
                    f"directions must be a count or non-zero vectors (views, 3), got shape {tuple(normals.shape)}"
                )
        else:  # a Fibonacci spiral
            k = torch.arange(
                _checks.integer("directions", directions, 1, MOST_VIEWS), dtype=torch.float64, device="cpu"
            )
            z, turn = (k + 0.5) / len(k), k * math.pi * (3 - math.sqrt(5))
            normals = torch.stack([(1 - z**2).sqrt() * turn.cos(), (1 - z**2).sqrt() * turn.sin(), z], 1)
        self.directions = normals / normals.norm(dim=1, keepdim=True)
        self.bins, self.spacing = (
            _checks.integer("bins", bins, 1, _checks.LONGEST),
            _checks.positive("spacing", spacing),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """``(views, bins)``."""
        return len(self.directions), self.bins

    def positions(self) -> Tensor:
        """Each plane's ``t`` in mm."""
        return centred(self.bins) * self.spacing

    def rays(self) -> tuple[Tensor, Tensor]:
        """Raise NotImplementedError, since it measures planes."""
        raise NotImplementedError("Radon3D measures planes, not rays; see its directions and positions()")

    def default_grid(self) -> Grid:
        """A voxel for each plane."""
        return Grid((self.bins,) * 3, self.spacing)

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid is 3D."""
        if grid.ndim != 3:
            raise ValueError(f"grid must be 3D for Radon3D, got shape {grid.shape}; in 2D use ParallelBeam")

    def __repr__(self) -> str:
        return f"Radon3D(directions=<{len(self.directions)}>, bins={self.bins}, spacing={self.spacing:.6g})"


def solid_angles(planes: Radon3D) -> Tensor:
    """The part of the sphere that is nearest to each direction or its opposite. Repeated ones share it."""
    from scipy.spatial import SphericalVoronoi

    if torch.linalg.matrix_rank(planes.directions, rtol=1e-5) < 3:
        raise ValueError("directions must not all lie in one plane for FBP; spread them over the sphere, or use CGLS")
    both = torch.cat([planes.directions, -planes.directions]).round(decimals=5) + 0.0
    points, which, counts = both.unique(dim=0, return_inverse=True, return_counts=True)
    areas = SphericalVoronoi((points / points.norm(dim=1, keepdim=True)).numpy()).calculate_areas()
    return (torch.from_numpy(areas) / counts)[which].view(2, -1).sum(0)
