"""Joseph's method in 3D, with time of flight."""

import math

import torch
from torch import Tensor

from diffrecon._kernels.reference.taps import Taps
from diffrecon._kernels.tables.rays_3d import AXES, Rays3D, centred_cdf


class Joseph3D(Taps):
    def __init__(self, rays: Rays3D, device: torch.device) -> None:
        super().__init__(len(rays), math.prod(rays.shape), 4 * max(rays.shape))
        self.rays, (_, rows, columns) = rays.to(rays.table.dtype, device), rays.shape
        by_axis = torch.tensor([rays.shape, (rows * columns, columns, 1)], device="cpu")
        self.sizes, self.strides = by_axis[:, torch.tensor(AXES, device="cpu")].to(device)

    def taps(self, rays: slice | Tensor) -> tuple[Tensor, Tensor]:
        axis, device = self.rays.axis[rays].long(), self.sizes.device
        a, da, b, db, length, *window = self.rays.table[rays].T[..., None, None, None]
        sizes, strides = (t[axis].T[..., None, None, None] for t in (self.sizes, self.strides))
        step, side = torch.arange(max(self.rays.shape), device=device)[:, None, None], torch.arange(2, device=device)
        index, weight = step * strides[0], length * (step < sizes[0])
        if window:
            low, high, rate = window
            weight = weight * (centred_cdf(high - rate * step) - centred_cdf(low - rate * step)).clamp_min(0)
        for k, position, corner in ((1, a + da * step, side[:, None]), (2, b + db * step, side)):
            cell = position.floor().long() + corner
            index = index + cell * strides[k]
            weight = (
                weight
                * torch.where(corner == 1, part := position - position.floor(), 1 - part)
                * ((cell >= 0) & (cell < sizes[k]))
            )
        return index.clamp(0, self.inputs - 1).flatten(1), weight.flatten(1)
