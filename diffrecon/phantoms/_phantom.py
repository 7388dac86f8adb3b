"""A sum of shapes, as an image or as exact data."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid, Radon3D, centred, checked_rays, rays_in_each_bin, timing_windows
from diffrecon.phantoms._shapes import Ellipsoid, Shape


def _timed(enter: Tensor, leave: Tensor, windows: Tensor) -> Tensor:
    """The part of a chord that each time-of-flight bin counts."""
    low, high, sigma = windows.unbind(-1)

    def below(edge: Tensor) -> Tensor:
        ends = (edge - torch.stack([enter, leave]).clamp(-1e5, 1e5)) / sigma
        first, second = ends * torch.special.ndtr(ends) + torch.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
        return sigma * (first - second)

    return (below(high) - below(low)).clamp_min(0)


@dataclass(frozen=True, init=False)
class Phantom:
    """Shapes whose densities add.

    Args:
        shapes: All 2D or all 3D.
        unit: The shapes' unit of length in mm. By default they fit the grid: 1 is half its shorter side in the plane.
            They lie about the origin, wherever the grid does.

    Example:
        >>> disc = dr.phantoms.Phantom([dr.phantoms.Ellipse((0, 0), 10.0)], unit=1.0)
        >>> disc.project(dr.ParallelBeam(angles=1, bins=3, spacing=6.0))
        tensor([[16., 20., 16.]])
    """

    shapes: tuple[Shape, ...]
    unit: float | None

    def __init__(self, shapes: Iterable[Shape], unit: float | None = None) -> None:
        object.__setattr__(self, "shapes", tuple(shapes))
        object.__setattr__(self, "unit", None if unit is None else _checks.positive("unit", unit))
        if not all(isinstance(s, Shape) for s in self.shapes) or len({s.ndim for s in self.shapes}) > 1:
            raise ValueError(f"shapes must be all 2D or all 3D shapes, got {[type(s).__name__ for s in self.shapes]}")

    def rasterize(self, grid: Grid, samples: int = 4, dtype: torch.dtype = torch.float32) -> Tensor:
        """An image of ``grid.shape``. Each pixel is the mean of ``samples`` points along each of its axes."""
        unit, samples = self._unit(grid, grid.ndim), _checks.integer("samples", samples)
        image = torch.zeros(grid.shape, dtype=torch.float64, device="cpu")
        axes, steps = [c / unit for c in grid.coordinates()], [d / unit for d in grid.spacing]
        offsets = centred(samples) / samples
        for shape in self.shapes:
            near = [
                ((axis - middle).abs() <= reach + step).nonzero()[:, 0]
                for axis, middle, reach, step in zip(axes, shape.center[::-1], shape._reach()[::-1], steps)
            ]
            if any(len(index) == 0 for index in near):
                continue
            box = tuple(slice(int(index[0]), int(index[-1]) + 1) for index in near)
            x = (axes[-1][box[-1], None] + offsets * steps[-1]).flatten()
            hits = torch.zeros(*image[box].shape[:-1], len(x), dtype=torch.int16, device="cpu")
            for shifts in itertools.product(offsets.tolist(), repeat=grid.ndim - 1):
                others = [
                    (axis[part] + shift * step).view(-1, *(1,) * (grid.ndim - 1 - k))
                    for k, (axis, part, shift, step) in enumerate(zip(axes, box, shifts, steps))
                ]
                hits += shape._contains([x, *others[::-1]])
            image[box] += shape.density * hits.unflatten(-1, (-1, samples)).sum(-1).double() / samples**grid.ndim
        # Densities that cancel leave rounding errors, and a negative one would spoil an emitter.
        largest = max((abs(shape.density) for shape in self.shapes), default=0.0)
        return (image * (image.abs() > 1e-12 * largest)).to(dtype)

    def project(self, geometry: Any, grid: Grid | None = None, dtype: torch.dtype = torch.float32) -> Tensor:
        """Exact line integrals, of shape ``geometry.shape``. ``grid`` gives the size of a phantom that fits one."""
        if isinstance(geometry, Radon3D):
            return self._planes(geometry, self._unit(grid, 3)).to(dtype)
        points, directions = (t.detach() for t in checked_rays(geometry))
        unit = self._unit(grid, points.shape[-1])
        total, windows, gains = points.new_zeros(geometry.shape), timing_windows(geometry), rays_in_each_bin(geometry)
        if windows is not None and len(geometry.shape) > 1:
            points, directions = points[..., None, :], directions[..., None, :]
        for shape in self.shapes:
            enter, leave = (unit * t for t in shape._interval((points / unit).unbind(-1), directions.unbind(-1)))
            total += shape.density * (leave - enter if windows is None else _timed(enter, leave, windows))
        total = total if gains is None else total * gains
        largest = max((abs(shape.density) for shape in self.shapes), default=0.0)
        return (total * (total.abs() > 1e-12 * largest * unit)).to(dtype)

    def _planes(self, planes: Radon3D, unit: float) -> Tensor:
        total, normals = planes.directions.new_zeros(planes.shape), planes.directions
        for shape in self.shapes:
            if not isinstance(shape, Ellipsoid):
                raise ValueError(
                    f"exact plane integrals need ellipsoids, got a {type(shape).__name__}; project the rasterized image"
                )
            local = torch.stack(shape._local(normals.unbind(1)), 1) * normals.new_tensor(shape.size) ** 2
            reach = local.norm(dim=1, keepdim=True)
            height = (planes.positions() / unit - (normals @ normals.new_tensor(shape.center))[:, None]) / reach
            total += shape.density * math.pi * math.prod(shape.size) / reach * (1 - height**2).clamp_min(0)
        return total * unit**2

    def density(self, points: Array, grid: Grid | None = None) -> Tensor:
        """The density at points ``(..., (x, y[, z]))`` in mm."""
        points = as_tensor("points", points)
        coordinates = (points / self._unit(grid, points.shape[-1])).unbind(-1)
        total = points.new_zeros(points.shape[:-1])
        for shape in self.shapes:
            total.add_(shape._contains(coordinates), alpha=shape.density)
        return total

    def _unit(self, grid: Grid | None, ndim: int) -> float:
        if self.shapes and self.shapes[0].ndim != ndim:
            raise ValueError(f"a {self.shapes[0].ndim}D phantom needs a grid and a geometry to match, got {ndim}D")
        if self.unit is not None:
            return self.unit
        if grid is None:
            raise ValueError("grid must be given for a phantom without a unit, got None; it sets the phantom's size")
        return min(grid.extent[-2:]) / 2


def half_width(phantom: Phantom) -> float:
    """Of the smallest box around the origin that holds all shapes, in their own unit."""
    return max(abs(middle) + reach for shape in phantom.shapes for middle, reach in zip(shape.center, shape._reach()))
