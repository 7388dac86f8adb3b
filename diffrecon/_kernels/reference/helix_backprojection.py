"""Weighted back-projection of a helix (Stierstorfer et al., Phys. Med. Biol. 49, 2209, 2004)."""

import math

import torch
from torch import Tensor

from diffrecon._kernels.reference.taps import Taps
from diffrecon._kernels.tables.helix_map import LEAST_PRESENCE, NEAREST, HelixMap


class Backprojection(Taps):
    def __init__(self, table: HelixMap, device: torch.device) -> None:
        self.table, self.forms, self.presence = table, table.forms.to(device), table.presence.to(device)
        self.halves = math.ceil(table.views / len(table.forms))
        inputs = table.views * len(table.presence) * table.bins
        super().__init__(math.prod(table.shape), inputs, 4 * self.halves * len(table.forms))

    def taps(self, outputs: slice | Tensor) -> tuple[Tensor, Tensor]:
        """The axes are voxels, half turns, directions, two bins and two rows."""
        p, device, rows = self.table, self.forms.device, len(self.presence)
        centre, rate, middle, low, rise, climb = p.constants
        voxel = torch.arange(outputs.start, outputs.stop, device=device) if isinstance(outputs, slice) else outputs
        layer, pixel = voxel // math.prod(p.shape[1:]), voxel % math.prod(p.shape[1:])
        points = torch.stack([pixel // p.shape[2], pixel % p.shape[2], torch.ones_like(pixel)], 1).to(self.forms)
        view = torch.arange(self.halves * len(self.forms), device=device).view(self.halves, -1)
        sign = 1 - 2 * (view // len(self.forms) % 2)
        t, s = (sign * part for part in (points[:, None, None, None] * self.forms).sum(-1).unbind(-1))
        gamma = t.clamp(-1, 1).asin()
        depth = ((gamma.cos() + s) * gamma.cos()).clamp_min(NEAREST)
        bearing = view.to(t) * (math.pi / len(self.forms)) + gamma
        height = middle + (low + rise * layer.to(t)[:, None, None] - climb * bearing) / depth
        column, along = _between(centre + t * rate, p.bins)
        row, up = _between(height, rows)
        up = up * (view < p.views)[..., None]
        seen = (up * self.presence[row]).sum((1, 3), keepdim=True)
        up = up / seen.where(seen > LEAST_PRESENCE, torch.inf)
        index = column[..., None] + p.bins * (row + rows * view.clamp_max(p.views - 1)[..., None])[..., None, :]
        return index.flatten(1), (along[..., None] * up[..., None, :]).flatten(1)


def _between(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    cell = position.floor().long()[..., None] + torch.arange(2, device=position.device)
    return cell.clamp(0, size - 1), (1 - (position[..., None] - cell).abs()) * ((cell >= 0) & (cell < size))
