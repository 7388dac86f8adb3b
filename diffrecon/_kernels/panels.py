"""The table that every cone beam reduces to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon._kernels.rays import Rays


@dataclass(frozen=True)
class Panels:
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

    def rays(self, views: slice, device: torch.device | str = "cpu") -> Rays:
        source, corner, across, up = self.vectors[views].to(device)[:, None, None].unbind(-2)
        row, column = (torch.arange(count, device=device) for count in self.bins)
        directions = corner + column[:, None] * across + row[:, None, None] * up
        return Rays.through(
            source, directions / (directions * source.new_tensor(self.spacing)).norm(dim=-1, keepdim=True), self.shape
        )

    def chunks(self, rays: int) -> list[slice]:
        size = max(1, rays // (self.bins[0] * self.bins[1]))
        return [slice(first, min(first + size, len(self.vectors))) for first in range(0, len(self.vectors), size)]
