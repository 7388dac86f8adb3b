"""The table that every 2D ray geometry reduces to."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rays2D:
    """Rays in pixel coordinates, for Joseph's method.

    A steep ray takes one sample in each row, at column ``start + slope * row``. Any other ray takes one in each
    column, at row ``start + slope * column``. A sample interpolates linearly and counts for ``length`` millimetres.

    Attributes:
        shape: The image's rows and columns.
        pencils: For parallel and flat-detector fan beams, ``(views, 2, 3)``: the bin that sees a pixel is the ratio
            of these two linear forms in ``(row, column, 1)``.
    """

    shape: tuple[int, ...]
    steep: Tensor
    start: Tensor
    slope: Tensor
    length: Tensor
    pencils: Tensor | None = None

    @staticmethod
    def through(points: Tensor, directions: Tensor, shape: tuple[int, ...]) -> "Rays2D":
        """From a point on each ray and its change per millimetre, both ``(..., 2)`` as (row, column)."""
        (row, column), (down, right) = points.unbind(-1), directions.unbind(-1)
        steep = down.abs() >= right.abs() * (1 - 1e-9)  # the margin settles exact diagonals the same way everywhere
        major = torch.where(steep, down, right)
        slope = torch.where(steep, right, down) / major
        start = torch.where(steep, column - slope * row, row - slope * column)
        table = torch.broadcast_tensors(steep, start, slope, 1 / major.abs())
        steep, start, slope, length = (entry.flatten().contiguous() for entry in table)
        return Rays2D(shape, steep, start, slope, length)

    @staticmethod
    def join(parts: list["Rays2D"], pencils: Tensor | None) -> "Rays2D":
        steep, start, slope, length = map(torch.cat, zip(*((p.steep, p.start, p.slope, p.length) for p in parts)))
        return Rays2D(parts[0].shape, steep, start, slope, length, pencils)

    def to(self, dtype: torch.dtype) -> "Rays2D":
        return replace(self, start=self.start.to(dtype), slope=self.slope.to(dtype), length=self.length.to(dtype))

    def __len__(self) -> int:
        return len(self.steep)
