"""The table that every cone beam reduces to."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffrecon._kernels.tables.rays_3d import Rays3D


@dataclass(frozen=True)
class ConeViews:
    """Each view in voxel coordinates, in array order.

    Attributes:
        shape, spacing: The volume's.
        vectors: ``(views, 4, 3)`` in float64: the source, the way from it to the first bin, and the steps to the next
            column and to the next row.
        bins: The panel's rows and columns.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    vectors: Tensor
    bins: tuple[int, int]

    def to(self, device: torch.device) -> "ConeViews":
        return replace(self, vectors=self.vectors.to(device))

    def rays(self, views: slice) -> Rays3D:
        source, corner, across, up = self.vectors[views, None, None].unbind(-2)
        row, column = (torch.arange(count, device=source.device) for count in self.bins)
        directions = corner + column[:, None] * across + row[:, None, None] * up
        sides = [side * step for side, step in zip(directions.unbind(-1), self.spacing)]
        millimetres = torch.stack(sides, -1).norm(dim=-1, keepdim=True)
        return Rays3D.through(source, directions / millimetres, self.shape)

    @property
    def data_shape(self) -> tuple[int, ...]:
        return (len(self.vectors), *self.bins)
