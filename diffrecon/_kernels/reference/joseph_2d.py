"""Joseph's method in 2D (IEEE Trans. Med. Imaging 1, 192, 1982)."""

import torch
from torch import Tensor

from diffrecon._kernels.reference.taps import Taps
from diffrecon._kernels.tables.rays_2d import Rays2D


class Joseph2D(Taps):
    def __init__(self, lines: Rays2D, device: torch.device) -> None:
        self.rows, self.columns = lines.shape
        super().__init__(len(lines), self.rows * self.columns, 2 * max(lines.shape))
        self.steep = lines.steep.to(device)[:, None]
        self.start, self.slope, self.length = (t.to(device)[:, None] for t in (lines.start, lines.slope, lines.length))

    def taps(self, rays: slice | Tensor) -> tuple[Tensor, Tensor]:
        steep = self.steep[rays]
        step = torch.arange(max(self.rows, self.columns), device=steep.device).repeat_interleave(2)
        position = self.start[rays] + self.slope[rays] * step
        cell = position.floor().long() + torch.arange(len(step), device=steep.device) % 2
        row, column = torch.where(steep, step, cell), torch.where(steep, cell, step)
        inside = (row >= 0) & (row < self.rows) & (column >= 0) & (column < self.columns)
        weight = (1 - (position - cell).abs()) * self.length[rays]
        return (row * self.columns + column) * inside, weight * inside
