"""A tube as one disc in each slice."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from diffrecon.geometry import Grid, ParallelBeam, plane_of, traits_of
from diffrecon.phantoms import Ellipse, Phantom

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Tube:
    """An object that advances along z, with one entry for each slice that it crosses.

    Attributes:
        center: ``(slices, 3)``, as ``(x, y, z)`` in mm.
        radius: In mm.
        density: In image units.
        center_sigma: For an estimate, the standard deviation of x and y, ``(slices, 2)``.
        radius_sigma: That of the radius.
        density_sigma: That of the density.

    Example:
        >>> dr.objects.simulate(dr.Grid((20, 64, 64)), count=1, seed=0)[0].center.shape[1]
        3
    """

    center: Tensor
    radius: Tensor
    density: Tensor
    center_sigma: Tensor | None = None
    radius_sigma: Tensor | None = None
    density_sigma: Tensor | None = None


def check_scene(grid: Grid, geometry: Any = None) -> None:
    if grid.ndim != 3:
        raise ValueError(f"grid must be 3D, got shape {grid.shape}")
    if any(grid.center[:2]):
        raise ValueError(f"tubes are sought about the axis, so leave out the grid's center, got {grid.center}")
    if geometry is not None and not traits_of(geometry).parallel:
        raise ValueError(f"geometry must be a ParallelBeam, got {type(geometry).__name__}; rebin a fan first")


def shadows(discs: Floats, angles: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """For discs ``(n, (x, y, radius, density))``: each bin's mean line integral, and its four derivatives."""
    x, y, radius, density = discs.T[..., None, None]
    cos, sin, width = np.cos(angles)[:, None], np.sin(angles)[:, None], edges[1] - edges[0]
    u = np.clip((edges - x * cos - y * sin) / radius, -1, 1)
    half, arc = np.sqrt(1 - u * u), np.arcsin(u)
    unit, slope = radius**2 * np.diff(u * half + arc) / width, -2 * density * radius * np.diff(half) / width
    return density * unit, np.stack([slope * cos, slope * sin, 2 * density * radius * np.diff(arc) / width, unit], 1)


def bin_edges(geometry: ParallelBeam) -> Floats:
    return float(geometry.positions()[0]) + geometry.spacing * (np.arange(geometry.bins + 1) - 0.5)


def _discs(tubes: Iterable[Tube], grid: Grid) -> Iterator[Floats]:
    """The discs of each slice."""
    tubes = list(tubes)
    for z in grid.coordinates()[0].tolist():
        found = []
        for tube in tubes:
            x, y, heights = tube.center.double().numpy().T
            margin = np.diff(heights).min(initial=grid.spacing[0]) / 2
            if heights[0] - margin < z <= heights[-1] + margin:
                found.append([np.interp(z, heights, values) for values in (x, y, tube.radius, tube.density)])
        yield np.reshape(found, (-1, 4))


def project(tubes: Iterable[Tube], geometry: ParallelBeam, grid: Grid) -> Tensor:
    """Exact projections ``(slices, views, bins)``, averaged over each bin.

    Args:
        tubes: From ``simulate`` or ``estimate``.
        geometry: The views of one slice.
        grid: The volume, which gives the slices' heights.

    Example:
        >>> dr.objects.project([], dr.ParallelBeam(6, 64), dr.Grid((20, 64, 64))).shape
        torch.Size([20, 6, 64])
    """
    check_scene(grid, geometry)
    angles, edges = geometry.angles.numpy(), bin_edges(geometry)
    return torch.from_numpy(
        np.stack([shadows(discs, angles, edges)[0].sum(0) for discs in _discs(tubes, grid)])
    ).float()


def rasterize(tubes: Iterable[Tube], grid: Grid) -> Tensor:
    """The tubes as a volume.

    Args:
        tubes: From ``simulate`` or ``estimate``.
        grid: A 3D grid, whose shape the result has.

    Example:
        >>> dr.objects.rasterize(dr.objects.simulate(grid := dr.Grid((20, 64, 64)), seed=0), grid).shape
        torch.Size([20, 64, 64])
    """
    check_scene(grid)
    planes = (
        Phantom([Ellipse((x, y), r, 0, density) for x, y, r, density in discs], 1.0) for discs in _discs(tubes, grid)
    )
    return torch.stack([plane.rasterize(plane_of(grid)) for plane in planes])
