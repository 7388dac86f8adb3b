"""The table behind a whole PET sinogram, whose planes all share the lines of one ring."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffrecon._kernels.tables.rays_3d import Rays3D


@dataclass(frozen=True)
class RingLines:
    """The ray of each line and plane runs from one detector to the other, and on beyond both. All is float64.

    Attributes:
        shape: The volume's. One ring has one slice.
        lines: ``(views, bins, 5)``: the middle's row and column, their changes from end to end, and the length in mm.
        planes: ``(planes, 3)``: the middle's slice, and the rise from end to end, in slices and in mm.
        edges: Where the time-of-flight bins begin and end, in mm from the middle. Empty without time of flight.
        sigma: The standard deviation of the time of flight, in mm.
    """

    shape: tuple[int, ...]
    lines: Tensor
    planes: Tensor
    edges: Tensor
    sigma: float

    @property
    def data_shape(self) -> tuple[int, ...]:
        views, bins, _ = self.lines.shape
        return views, len(self.planes), bins, max(len(self.edges) - 1, 1)

    def to(self, device: torch.device) -> "RingLines":
        return replace(self, lines=self.lines.to(device), planes=self.planes.to(device), edges=self.edges.to(device))

    def rays(self, views: slice) -> Rays3D:
        row, column, down, right, shadow = self.lines[views, None, :, None].unbind(-1)
        height, up, rise = self.planes[:, None, None].unbind(-1)
        middles = torch.stack(torch.broadcast_tensors(height, row, column), -1)
        ways = torch.stack(torch.broadcast_tensors(up, down, right), -1) / torch.hypot(shadow, rise)[..., None]
        low, high = self.edges[:-1], self.edges[1:]
        windows = torch.stack([low, high, torch.full_like(low, self.sigma)], 1) if len(low) else None
        return Rays3D.through(middles, ways, self.shape, windows)
