"""The image grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks

_ROUNDING = 1e-3  # of a pixel's size, as in a header with four digits


@dataclass(frozen=True, init=False)
class Grid:
    """Pixels or voxels. x grows with the column, y upward (row 0 is the top), z with the slice.

    Args:
        shape: ``(y, x)`` or ``(z, y, x)``.
        spacing: Pixel size in mm: one number, or one per axis in the same order.
        center: Where its middle lies, as ``(x, y[, z])`` in mm. By default at the origin, on the scanner's axis.

    Example:
        >>> dr.Grid((2, 3), spacing=(2.0, 1.0)).coordinates()
        (tensor([ 1., -1.], dtype=torch.float64), tensor([-1.,  0.,  1.], dtype=torch.float64))
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    center: tuple[float, ...]

    def __init__(
        self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0, center: Sequence[float] | None = None
    ) -> None:
        if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (y, x) or (z, y, x), got {shape!r}")
        object.__setattr__(
            self, "shape", tuple(_checks.integer("each size in shape", n, 1, _checks.LONGEST) for n in shape)
        )
        object.__setattr__(self, "spacing", _checks.per_axis("spacing", spacing, len(shape)))
        object.__setattr__(self, "center", _checked_center(center, len(shape)))

    def __repr__(self) -> str:
        center = f", center={self.center}" if any(self.center) else ""
        return f"{type(self).__name__}(shape={self.shape}, spacing={self.spacing}{center})"

    @property
    def ndim(self) -> int:
        """The number of axes: 2 or 3."""
        return len(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis in mm, edge to edge."""
        return tuple(n * d for n, d in zip(self.shape, self.spacing))

    def coordinates(self) -> tuple[Tensor, ...]:
        """The pixel centres along each axis in mm, in array order."""
        axes = zip(self.shape, signed_steps(self), self.center[::-1])
        return tuple(centred(n) * step + middle for n, step, middle in axes)

    @property
    def _plane(self) -> "Grid":
        return Grid(self.shape[-2:], self.spacing[-2:], self.center[:2])


def _checked_center(center: Any, ndim: int) -> tuple[float, ...]:
    if center is None:
        return (0.0,) * ndim
    if not getattr(center, "ndim", isinstance(center, (tuple, list))) or len(center) != ndim:
        raise ValueError(f"center must be {'(x, y)' if ndim == 2 else '(x, y, z)'} in mm, got {center!r}")
    if getattr(center, "requires_grad", False):
        raise ValueError("a grid's center has no gradient, got a tensor that requires one; learn a dr.Warp instead")
    return tuple(_checks.number("each coordinate of center", value) for value in center)


def volume_of(plane: Grid, slices: int, thickness: float) -> Grid:
    """A stack of such planes about z = 0."""
    return Grid((slices, *plane.shape), (thickness, *plane.spacing), (*plane.center, 0.0))


def edges_of(grid: Grid) -> list[tuple[float, float]]:
    """The lowest and the highest x, y and perhaps z."""
    return [(middle - length / 2, middle + length / 2) for middle, length in zip(grid.center, grid.extent[::-1])]


def height_of(grid: Grid) -> float:
    """The z of its middle."""
    return grid.center[2] if grid.ndim == 3 else 0.0


def lie_together(grid: Grid, other: Grid) -> bool:
    """Whether they have the same pixels in the same places, up to a header's rounding, on the axes that both have."""
    axes = zip(other.spacing[::-1], grid.center, other.center)
    centred_alike = all(abs(p - q) <= _ROUNDING * step for step, p, q in axes)
    return centred_alike and has_spacing_of(grid, other) and grid.shape[-other.ndim :] == other.shape


def has_spacing_of(grid: Grid, other: Grid) -> bool:
    """Up to a header's rounding."""
    return all(abs(a / b - 1) <= _ROUNDING for a, b in zip(grid.spacing[::-1], other.spacing[::-1]))


def plane_of(grid: Grid) -> Grid:
    """The grid of one slice."""
    return grid._plane


def signed_steps(grid: Grid) -> tuple[float, ...]:
    """How each coordinate changes from one index to the next. Rows run against y."""
    return (*grid.spacing[:-2], -grid.spacing[-2], grid.spacing[-1])


def corner_radius(grid: Grid) -> float:
    """From the z axis to the farthest corner."""
    return math.hypot(*(length + 2 * abs(middle) for length, middle in zip(grid.extent[-2:], grid.center[1::-1]))) / 2


def index_rates(grid: Grid, directions: Tensor) -> Tensor:
    """Vectors ``(..., (x, y[, z]))`` in mm as changes of the array index."""
    return directions.flip(-1) / directions.new_tensor(signed_steps(grid))


def indices_of(grid: Grid, points: Tensor) -> Tensor:
    """Points ``(..., (x, y[, z]))`` in mm as fractional array indices."""
    return index_rates(grid, points - points.new_tensor(grid.center)) + (points.new_tensor(grid.shape) - 1) / 2


def centred(count: int) -> Tensor:
    """``count`` positions one apart, symmetric about zero. Geometry is always float64 on the CPU."""
    return torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2


def overlaps(count: int, size: float, other_count: int, other_size: float, shift: float = 0.0) -> Tensor:
    """``(count, other_count)``: the part of each cell that each cell of another row covers.

    The middle of that row lies ``shift`` further along than this one's.
    """
    distance = (centred(count)[:, None] * size - centred(other_count) * other_size - shift).abs()
    return ((size + other_size) / 2 - distance).clamp(0, min(size, other_size)) / size
