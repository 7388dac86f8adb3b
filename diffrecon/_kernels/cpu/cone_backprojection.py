"""Voxel-driven back-projection of a cone beam on the CPU.

All voxels above one pixel see the same two detector columns, so those are blended once for the whole line. Both arrays
have z innermost.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu import cone_beam_upright
from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.runtime import aligned_zeros, inline, kernel, parallel
from diffrecon._kernels.cpu.window import LANES, WINDOW
from diffrecon._kernels.tables.pixel_map import PixelMap

_MARGIN, _VIEWS = 2, 8  # zeros around the panel; views that share the cache
_EACH = (0,) * _VIEWS


@inline
def _locate(form: Any, pixel: int, table: Any, panel: Any, slices: int) -> Any:
    """The left column, both columns' weights, the first slice's row and the step to the next, and the slices seen."""
    columns, centre, middle, low, rise = table
    row, column = pixel // columns, pixel % columns
    nearness = 1 / max(form[1, 0] * row + form[1, 1] * column + form[1, 2], 1e-3)
    across = (form[0, 0] * row + form[0, 1] * column + form[0, 2]) * nearness + centre + _MARGIN
    across = min(max(across, 0.0), panel.shape[0] - 2.0)
    right, start, step = across - int(across), middle + _MARGIN + low * nearness, rise * nearness
    first, last = max(math.ceil((0.5 - start) / step), 0), min(math.ceil((panel.shape[1] - 1.5 - start) / step), slices)
    real = panel.dtype.type
    return int(across), real((1 - right) * nearness**2), real(right * nearness**2), real(start), real(step), first, last


@kernel
def _gather(first: int, last: int, forms: Any, table: Any, data: Any, volume: Any, line: Any, heights: Any) -> None:
    for block in range(0, len(forms), _VIEWS):
        for pixel in range(first, last):
            target = volume[pixel]
            for view in range(block, min(block + _VIEWS, len(forms))):
                j, left, right, start, step, low, high = _locate(forms[view], pixel, table, data[view], len(target))
                for i in range(len(line)):
                    line[i] = left * data[view, j, i] + right * data[view, j + 1, i]
                for k in range(np.uint64(low), np.uint64(max(high, low))):
                    row = start + step * heights[k]
                    cell = np.floor(row)
                    r = np.uint32(cell)
                    target[k] += line[r] + (row - cell) * (line[r + np.uint32(1)] - line[r])


@kernel
def _gather_windows(first: int, last: int, forms: Any, table: Any, data: Any, volume: Any, lines: Any) -> None:
    """As ``_gather``, in float32 and for lines of whole vectors."""
    (_, bins, rows), slices = data.shape, volume.shape[1]
    notes = v.scratch(v.ramp(data, _EACH), (0, 0))
    for block in range(0, len(forms), _VIEWS):
        for pixel in range(first, last):
            for k in range(min(_VIEWS, len(forms) - block)):
                j, left, right, notes[k], notes[_VIEWS + k], _, _ = _locate(forms[block + k], pixel, table, data[0], 0)
                at = ((block + k) * bins + j) * rows
                cone_beam_upright.blend(data, at, at + rows, (left, right), rows, lines, k)
            for k in range(min(_VIEWS, len(forms) - block)):
                cone_beam_upright.sample(lines, k, notes[k], notes[_VIEWS + k], volume, pixel * slices, slices)


@kernel
def _scatter(first: int, last: int, forms: Any, table: Any, data: Any, volume: Any, line: Any, heights: Any) -> None:
    for view in range(first, last):
        for pixel in range(len(volume)):
            source = volume[pixel]
            j, left, right, start, step, low, high = _locate(forms[view], pixel, table, data[view], len(source))
            line[:] = 0
            for k in range(np.uint64(low), np.uint64(max(high, low))):
                row = start + step * heights[k]
                cell = np.floor(row)
                r, upper = np.uint32(cell), (row - cell) * source[k]
                line[r] += source[k] - upper
                line[r + np.uint32(1)] += upper
            for i in range(len(line)):
                data[view, j, i] += left * line[i]
                data[view, j + 1, i] += right * line[i]


class Backprojection:
    def __init__(self, pencils: PixelMap, device: torch.device) -> None:
        assert pencils.heights is not None
        self.forms, (self.slices, self.rows, *heights) = pencils.forms.double(), pencils.heights
        self.pixels, self.bins = math.prod(pencils.shape), pencils.bins
        self.table = (pencils.shape[1], pencils.centre, *heights)
        corners = self.forms.new_tensor([[r, c, 1] for r in (0, pencils.shape[0]) for c in (0, pencils.shape[1])])
        nearest = float((self.forms[:, 1] @ corners.T).min())
        self.windowed = (
            LANES > 0 and pencils.forms.dtype == torch.float32 and heights[2] <= cone_beam_upright.STEPS[1] * nearest
        )

    def _interpolating(self, function: Any) -> Any:
        """A scalar kernel with the scratch memory that each thread needs."""

        def work(first: int, last: int, forms: Any, data: Any, volume: Any) -> None:
            line, heights = np.empty(data.shape[2], data.dtype), np.arange(self.slices, dtype=data.dtype)
            function(first, last, forms, self.table, data, volume, line, heights)

        return work

    def _through_windows(self, first: int, last: int, forms: Any, data: Any, volume: Any) -> None:
        lines = aligned_zeros((_VIEWS, data.shape[2] + 2 * WINDOW), data.dtype)
        _gather_windows(first, last, forms, self.table, data, volume, lines)

    def forward(self, y: Tensor) -> Tensor:
        work, lanes = (self._through_windows, LANES) if self.windowed else (self._interpolating(_gather), 1)
        above = _MARGIN + -(self.rows + 2 * _MARGIN) % lanes  # zeros that fill a column up to whole vectors
        x = y.new_empty(len(y), self.slices, self.pixels)
        for data, target in zip(y.view(len(y), -1, self.rows, self.bins), x):
            volume = y.new_zeros(self.pixels, round_up(self.slices, lanes))
            panels = torch.nn.functional.pad(data.mT, (_MARGIN, above, _MARGIN, _MARGIN)).contiguous()
            parallel(work, self.pixels, volume.numel() * len(panels), self.forms, panels, volume)
            target.copy_(volume.T[: self.slices])
        return x.flatten(1)

    def adjoint(self, x: Tensor) -> Tensor:
        work = self._interpolating(_scatter)
        y = x.new_zeros(len(x), len(self.forms), self.bins + 2 * _MARGIN, self.rows + 2 * _MARGIN)
        for volume, data in zip(x.view(len(x), self.slices, -1), y):
            parallel(work, len(data), volume.numel() * len(data), self.forms, data, volume.T.contiguous())
        return y[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].mT.flatten(1)
