"""Pixel-driven back-projection with linear interpolation between bins."""

import math

import torch
from torch import Tensor

from diffrecon._kernels.reference.taps import Taps
from diffrecon._kernels.tables.pixel_map import NEAREST, PixelMap


class Backprojection(Taps):
    def __init__(self, pencils: PixelMap, device: torch.device) -> None:
        self.heights, views = pencils.heights or (1, 1, 0.0, 0.0, 0.0), len(pencils.forms)
        super().__init__(self.heights[0] * math.prod(pencils.shape), views * self.heights[1] * pencils.bins, 4 * views)
        self.pencils, self.forms = pencils, pencils.forms.to(device)

    def taps(self, outputs: slice | Tensor) -> tuple[Tensor, Tensor]:
        p, device = self.pencils, self.forms.device
        voxel = torch.arange(outputs.start, outputs.stop, device=device) if isinstance(outputs, slice) else outputs
        layer, pixel = voxel // math.prod(p.shape), voxel % math.prod(p.shape)
        points = torch.stack([pixel // p.shape[1], pixel % p.shape[1], torch.ones_like(pixel)], 1)
        across, depth = (points[:, None, None].to(self.forms) * self.forms).sum(-1, keepdim=True).unbind(2)
        depth = depth.clamp_min(NEAREST)
        position, weight = across / depth, depth**-2
        if p.curvature:
            tangent = position * p.curvature
            position, weight = tangent.atan() / p.curvature, weight / (1 + tangent**2)
        position = position + p.centre
        cell = position.floor().long() + torch.arange(2, device=device)
        inside = (cell >= 0) & (cell < p.bins)
        weight, (_, rows, middle, low, rise) = weight * (1 - (position - cell).abs()) * inside, self.heights
        height = (middle + (low + rise * layer.to(depth)[:, None, None]) / depth)[..., None]
        row = height.floor().long() + torch.arange(2 if p.heights else 1, device=device)
        weight = weight[..., None] * (1 - (height - row).abs()) * ((row >= 0) & (row < rows))
        index = cell[..., None] + p.bins * (row + rows * torch.arange(len(self.forms), device=device)[:, None, None])
        return index.clamp(0, self.inputs - 1).flatten(1), weight.flatten(1)
