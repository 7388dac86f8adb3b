"""The image grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon import _checks


@dataclass(frozen=True, init=False)
class Grid:
    """Pixels or voxels, centred on the origin. x grows with the column, y upward (row 0 is the top), z with the slice.

    Args:
        shape: ``(y, x)`` or ``(z, y, x)``.
        spacing: Pixel size in mm: one number, or one per axis in the same order.

    Example:
        >>> dr.Grid((2, 3), spacing=(2.0, 1.0)).coordinates()
        (tensor([ 1., -1.], dtype=torch.float64), tensor([-1.,  0.,  1.], dtype=torch.float64))
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (y, x) or (z, y, x), got {shape!r}")
        object.__setattr__(
            self, "shape", tuple(_checks.integer("each size in shape", n, 1, _checks.LONGEST) for n in shape)
        )
        object.__setattr__(self, "spacing", _checks.per_axis("spacing", spacing, len(shape)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis in mm, edge to edge."""
        return tuple(n * d for n, d in zip(self.shape, self.spacing))

    def coordinates(self) -> tuple[Tensor, ...]:
        """The pixel centres along each axis in mm, in array order."""
        return tuple(centred(n) * step for n, step in zip(self.shape, signed_steps(self)))

    @property
    def _plane(self) -> "Grid":
        return Grid(self.shape[-2:], self.spacing[-2:])


def plane_of(grid: Grid) -> Grid:
    """The grid of one slice."""
    return grid._plane


def signed_steps(grid: Grid) -> tuple[float, ...]:
    """How each coordinate changes from one index to the next. Rows run against y."""
    return (*grid.spacing[:-2], -grid.spacing[-2], grid.spacing[-1])


def corner_radius(grid: Grid) -> float:
    """From the z axis to the farthest corner."""
    return math.hypot(*grid.extent[-2:]) / 2


def index_rates(grid: Grid, directions: Tensor) -> Tensor:
    """Vectors ``(..., (x, y[, z]))`` in mm as changes of the array index."""
    return directions.flip(-1) / directions.new_tensor(signed_steps(grid))


def indices_of(grid: Grid, points: Tensor) -> Tensor:
    """Points ``(..., (x, y[, z]))`` in mm as fractional array indices."""
    return index_rates(grid, points) + (points.new_tensor(grid.shape) - 1) / 2


def centred(count: int) -> Tensor:
    """``count`` positions one apart, symmetric about zero. Geometry is always float64 on the CPU."""
    return torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2


def overlaps(count: int, size: float, other_count: int, other_size: float) -> Tensor:
    """``(count, other_count)``: the part of each cell that each cell of another centred row covers."""
    distance = (centred(count)[:, None] * size - centred(other_count) * other_size).abs()
    return ((size + other_size) / 2 - distance).clamp(0, min(size, other_size)) / size
