"""Pixel-driven back-projection with linear interpolation between bins."""

import math

import torch
from torch import Tensor

from diffrecon._kernels.pencils import Pencils
from diffrecon._kernels.reference.taps import Taps


class Backprojection(Taps):
    def __init__(self, pencils: Pencils, device: torch.device) -> None:
        views = len(pencils.forms)
        super().__init__(math.prod(pencils.shape), views * pencils.bins, 2 * views)
        self.pencils, self.forms = pencils, pencils.forms.to(device)

    def taps(self, outputs: slice | Tensor) -> tuple[Tensor, Tensor]:
        p, device = self.pencils, self.forms.device
        pixel = torch.arange(self.outputs, device=device)[outputs]
        points = torch.stack([pixel // p.shape[1], pixel % p.shape[1], torch.ones_like(pixel)], 1)
        across, depth = (points[:, None, None].to(self.forms) * self.forms).sum(-1, keepdim=True).unbind(2)
        depth = depth.clamp_min(1e-3)
        position, weight = across / depth, depth**-2
        if p.curvature:
            tangent = position * p.curvature
            position, weight = tangent.atan() / p.curvature, weight / (1 + tangent**2)
        position = position + p.centre
        cell = position.floor().long() + torch.arange(2, device=device)
        inside = (cell >= 0) & (cell < p.bins)
        index = cell + p.bins * torch.arange(len(self.forms), device=device)[:, None]
        return (index * inside).flatten(1), (weight * (1 - (position - cell).abs()) * inside).flatten(1)
