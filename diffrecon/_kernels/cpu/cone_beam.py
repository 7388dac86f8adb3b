"""The cone beam on the CPU: as vertical sheets where the panel allows, else ray by ray."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.chunks import split_views
from diffrecon._kernels.cpu import cone_beam_upright
from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.joseph_3d import Joseph3D
from diffrecon._kernels.cpu.runtime import aligned_zeros, parallel
from diffrecon._kernels.cpu.window import LANES, WINDOW
from diffrecon._kernels.cpu.z_innermost import turn
from diffrecon._kernels.reference import cone_beam as reference
from diffrecon._kernels.tables.cone_views import ConeViews
from diffrecon._kernels.tables.rays_2d import Rays2D

_RAYS = 1 << 22  # whose data are laid out at once


class _Sheets:
    def __init__(self, panels: ConeViews) -> None:
        self.panels = panels
        self.rows, self.columns = panels.bins
        depth, height, width = panels.shape
        self.depth = round_up(depth, LANES)
        self.chunks = split_views(panels.data_shape, _RAYS)
        source, corner, across, up = panels.vectors[:, None].unbind(-2)
        lowest = corner + torch.arange(self.columns, device="cpu")[:, None] * across
        lines = Rays2D.through(source[..., 1:], lowest[..., 1:], (height, width))
        self.steep = lines.steep.view(-1, self.columns)
        major, origin = (torch.where(self.steep, t[..., 1], t[..., 2]) for t in (lowest, source))
        rise, step = lowest[..., 0] / major, up[..., 0] / major
        heights = (source[..., 0] - origin * rise, rise, -origin * step, step)
        self.table = torch.stack([lines.start.view_as(rise), lines.slope.view_as(rise), *heights], -1)
        flat = (lowest[..., 1:] * lowest.new_tensor(panels.spacing[1:])).square().sum(-1) / major**2
        self.slants = torch.stack([flat, rise * panels.spacing[0], step * panels.spacing[0]])[..., None].float()
        per_row = (width + 2) * self.depth
        self.strides = {True: (height, width, per_row, self.depth), False: (width, height, self.depth, per_row)}

        # The step from row to row matters only in the slices where a sheet is inside the volume.
        start, slope = self.table[..., 0], self.table[..., 1]
        slices, cells = torch.where(self.steep, height, width), torch.where(self.steep, width, height)
        sides = torch.stack([-1 - start, cells - start]) / torch.where(slope == 0, 1e-12, slope)
        inside = torch.stack([sides.amin(0).clamp_min(0), sides.amax(0).minimum(slices - 1)])
        steps = (heights[2] + step * inside)[:, inside[0] <= inside[1]]
        level = torch.maximum(rise.abs(), (rise + (self.rows - 1) * step).abs()).max() <= 1
        finest, coarsest = cone_beam_upright.STEPS
        self.fits = level and ((finest <= steps) & (steps <= coarsest)).all()

    def _lengths(self, views: slice) -> Tensor:
        """A sample's millimetres, ``(views, columns, rows)``."""
        flat, rise, step = self.slants[:, views]
        return torch.addcmul(rise, step, torch.arange(self.rows, device="cpu")).square_().add_(flat).sqrt_()

    def _axes(self, views: slice) -> Iterator[tuple[Tensor, Tensor, tuple[int, ...]]]:
        for steep, strides in self.strides.items():
            if len(chosen := (self.steep[views].flatten() == steep).nonzero()[:, 0]):
                yield chosen, self.table[views].flatten(0, 1)[chosen], strides

    def _volume(self, like: Tensor) -> Tensor:
        """A zeroed array for the kernels."""
        _, height, width = self.panels.shape
        return like.new_zeros(height + 2, width + 2, self.depth)

    def _project(self, first: int, last: int, *arguments: Any) -> None:
        lines = aligned_zeros((cone_beam_upright.BAND, self.depth + 2 * WINDOW), np.dtype(np.float32))
        cone_beam_upright.project(first, last, *arguments, lines)

    def forward(self, x: Tensor) -> Tensor:
        y, volume = x.new_empty(len(x), len(self.steep), self.rows, self.columns), self._volume(x)
        for image, data in zip(x, y):
            turn(image.view(self.panels.shape), volume, border=1)
            for views in self.chunks:
                lengths = self._lengths(views)
                for chosen, table, strides in self._axes(views):
                    sums = x.new_zeros(len(chosen), round_up(self.rows, LANES))
                    parallel(self._project, len(sums), sums.numel() * strides[0], volume, strides, table, sums)
                    lengths.view(-1, self.rows)[chosen] *= sums[:, : self.rows]
                data[views] = lengths.mT
        return y.flatten(1)

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), *self.panels.shape)
        for image, data in zip(x, y.view(len(y), -1, self.rows, self.columns)):
            volume = self._volume(y)
            for views in self.chunks:
                weighted = self._lengths(views).mul_(data[views].mT).view(-1, self.rows)
                for chosen, table, strides in self._axes(views):
                    values = torch.nn.functional.pad(weighted[chosen], (WINDOW, WINDOW))
                    bands, cost = math.ceil(strides[0] / cone_beam_upright.BAND), values.numel() * strides[0]
                    parallel(cone_beam_upright.backproject, bands, cost, volume, strides, table, values, pieces=16)
            turn(image, volume, border=1, back=True)
        return x.flatten(1)


class Cone:
    def __init__(self, panels: ConeViews, dtype: torch.dtype, device: torch.device) -> None:
        is_upright = not panels.vectors[:, 3, 1:].any()  # from row to row, only z changes
        upright = _Sheets(panels) if is_upright and LANES and dtype == torch.float32 else None
        kernel = upright if upright is not None and upright.fits else reference.Cone(panels, dtype, device, Joseph3D)
        self.forward, self.adjoint = kernel.forward, kernel.adjoint
