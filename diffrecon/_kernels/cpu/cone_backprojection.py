"""Voxel-driven back-projection of a cone beam on the CPU.

All voxels above one pixel see the same two detector columns, so those are blended once for the whole line. The data
and each tile of the volume have z innermost.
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
_ROWS, _COLUMNS = 8, 32  # of a tile of pixels, whose lines of voxels stay in the cache through all views
_EACH, _L = (0,) * _VIEWS, (0,) * LANES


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


@inline
def _corner(tile: int, image: Any) -> Any:
    """A tile's first row and column, and how many of each it has."""
    across = (image.shape[2] + _COLUMNS - 1) // _COLUMNS
    top, left = tile // across * _ROWS, tile % across * _COLUMNS
    return top, left, min(_ROWS, image.shape[1] - top), min(_COLUMNS, image.shape[2] - left)


@inline
def _unload(corner: Any, lines: Any, image: Any) -> None:
    """Add a tile's lines of voxels to the image, and empty them."""
    top, left, height, width = corner
    for k in range(len(image)):
        for row in range(height):
            target = image[k, top + row, left : left + width]
            for column in range(width):
                target[column] += lines[row * width + column, k]
    lines[:] = 0


@kernel
def _gather(first: int, last: int, forms: Any, table: Any, data: Any, image: Any, volume: Any, line: Any) -> None:
    for tile in range(first, last):
        top, left, height, width = corner = _corner(tile, image)
        for view in range(len(forms)):
            for own in range(height * width):
                target, pixel = volume[own], (top + own // width) * table[0] + left + own % width
                j, a, b, start, step, low, high = _locate(forms[view], pixel, table, data[view], len(image))
                for i in range(max(int(start + step * low) - 1, 0), min(int(start + step * high) + 2, len(line))):
                    line[i] = a * data[view, j, i] + b * data[view, j + 1, i]
                for k in range(low, high):
                    row = start + step * data.dtype.type(k)
                    r = np.uint32(row)
                    target[np.uint64(k)] += line[r] + (row - r) * (line[r + np.uint32(1)] - line[r])
        _unload(corner, volume, image)


@inline
def _blend_seen(data: Any, view: int, place: Any, slices: int, lines: Any, line: int) -> None:
    """Only the rows that the slices see, which in a slab of a large volume are few."""
    j, a, b, start, step, _, _ = place
    at, rows = (view * data.shape[1] + j) * data.shape[2], data.shape[2]
    for z in range(max(int(start) - 1, 0) // LANES * LANES, min(int(start + step * slices) + 2, rows), LANES):
        mixed = v.fma(a, v.load(data, at + z, _L), b * v.load(data, at + rows + z, _L))
        v.store(lines, line * lines.shape[1] + WINDOW + z, mixed)


@kernel
def _gather_windows(
    first: int, last: int, forms: Any, table: Any, data: Any, image: Any, volume: Any, lines: Any
) -> None:
    """As ``_gather``, in float32 and for lines of whole vectors."""
    notes, slices = v.scratch(v.ramp(data, _EACH), (0, 0)), (len(image) + LANES - 1) // LANES * LANES
    for tile in range(first, last):
        top, left, height, width = corner = _corner(tile, image)
        for block in range(0, len(forms), _VIEWS):
            for own in range(height * width):
                pixel = (top + own // width) * table[0] + left + own % width
                for k in range(min(_VIEWS, len(forms) - block)):
                    place = _locate(forms[block + k], pixel, table, data[0], 0)
                    notes[k], notes[_VIEWS + k] = place[3], place[4]
                    _blend_seen(data, block + k, place, slices, lines, k)
                for k in range(min(_VIEWS, len(forms) - block)):
                    at = own * volume.shape[1]
                    cone_beam_upright.sample(lines, k, notes[k], notes[_VIEWS + k], volume, at, slices)
        _unload(corner, volume, image)


@kernel
def _scatter(first: int, last: int, forms: Any, table: Any, data: Any, volume: Any, line: Any) -> None:
    for view in range(first, last):
        for pixel in range(len(volume)):
            source = volume[pixel]
            j, left, right, start, step, low, high = _locate(forms[view], pixel, table, data[view], len(source))
            line[:] = 0
            for k in range(np.uint64(low), np.uint64(max(high, low))):
                row = start + step * data.dtype.type(k)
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
        self.plane, self.bins = pencils.shape, pencils.bins
        self.table = (pencils.shape[1], pencils.centre, *heights)
        corners = self.forms.new_tensor([[r, c, 1] for r in (0, pencils.shape[0]) for c in (0, pencils.shape[1])])
        nearest = float((self.forms[:, 1] @ corners.T).min())
        self.windowed = (
            LANES > 0 and pencils.forms.dtype == torch.float32 and heights[2] <= cone_beam_upright.STEPS[1] * nearest
        )

    def _tiles(self, first: int, last: int, forms: Any, data: Any, image: Any) -> None:
        # Lines that are an odd number of vectors apart do not evict each other from the cache.
        volume = aligned_zeros((_ROWS * _COLUMNS, round_up(self.slices, 32) + 16), data.dtype)
        if self.windowed:
            lines = aligned_zeros((_VIEWS, data.shape[2] + 2 * WINDOW), data.dtype)
            _gather_windows(first, last, forms, self.table, data, image, volume, lines)
        else:
            _gather(first, last, forms, self.table, data, image, volume, np.empty(data.shape[2], data.dtype))

    def add_to(self, x: Tensor, y: Tensor) -> None:
        """``x += forward(y)``, without a second volume."""
        above = _MARGIN + -(self.rows + 2 * _MARGIN) % (LANES if self.windowed else 1)  # zeros up to whole vectors
        tiles = math.ceil(self.plane[0] / _ROWS) * math.ceil(self.plane[1] / _COLUMNS)
        for data, image in zip(y.view(len(y), -1, self.rows, self.bins), x.view(len(x), self.slices, *self.plane)):
            panels = torch.nn.functional.pad(data.mT, (_MARGIN, above, _MARGIN, _MARGIN)).contiguous()
            parallel(self._tiles, tiles, image.numel() * len(panels), self.forms, panels, image, pieces=8)

    def forward(self, y: Tensor) -> Tensor:
        self.add_to(x := y.new_zeros(len(y), self.slices * math.prod(self.plane)), y)
        return x

    def adjoint(self, x: Tensor) -> Tensor:
        def work(first: int, last: int, forms: Any, data: Any, volume: Any) -> None:
            _scatter(first, last, forms, self.table, data, volume, np.empty(data.shape[2], data.dtype))

        y = x.new_zeros(len(x), len(self.forms), self.bins + 2 * _MARGIN, self.rows + 2 * _MARGIN)
        for volume, data in zip(x.view(len(x), self.slices, -1), y):
            parallel(work, len(data), volume.numel() * len(data), self.forms, data, volume.T.contiguous())
        return y[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].mT.flatten(1)
