"""Pixel-driven back-projection on the CPU."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels.cpu import batch_vectors
from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel, parallel
from diffrecon._kernels.cpu.window import LANES, SPAN, WINDOW, around
from diffrecon._kernels.tables.pixel_map import PixelMap

_L = (0,) * LANES
_VIEWS = 32  # that share the cache
_FEW = 3  # sinograms; from four on, the batch makes the better vector


@inline
def _add_views(total: Any, row: Any, column: Any, views: Any, fan: bool, table: Any) -> Any:
    """Add some views to one vector of pixels, whose bins lie within a window."""
    forms, centre, sinogram = table
    for k in range(*views):
        position = v.fma(forms[k, 0], row, v.fma(forms[k, 1], column, forms[k, 2]))
        nearness = 1 / v.fma(forms[k, 3], row, v.fma(forms[k, 4], column, forms[k, 5]))
        left, right, way = around(sinogram, k, (position * nearness if fan else position) + centre)
        value = v.fma(way, right - left, left)
        total = v.fma(value, nearness * nearness, total) if fan else total + value
    return total


@kernel
def _gather(first: int, last: int, image: Any, fan: bool, table: Any) -> None:
    """Add one float32 sinogram, with ``WINDOW`` zeros around each view, to rows ``first:last``."""
    for block in range(0, len(table[0]), _VIEWS):
        views = block, min(block + _VIEWS, len(table[0]))
        for r in range(first, last):
            for left in range(0, image.shape[1], LANES):
                at, row, column = r * image.shape[1] + left, v.full(image, r, _L), v.ramp(image, _L) + left
                if fan:  # a constant lets the division go
                    v.store(image, at, _add_views(v.load(image, at, _L), row, column, views, True, table))
                else:
                    v.store(image, at, _add_views(v.load(image, at, _L), row, column, views, False, table))


def _fits_window(pencils: PixelMap) -> bool:
    """Whether each vector of pixels sees one window in every view."""
    if not LANES or pencils.curvature or pencils.forms.dtype != torch.float32:
        return False
    forms, (rows, columns) = pencils.forms, pencils.shape
    corners = forms.new_tensor([[r, c, 1] for r in (0, rows) for c in (0, batch_vectors.round_up(columns, LANES))])
    above, below = (forms @ corners.T).unbind(1)
    rate = (forms[:, 0, 1:2] * below - forms[:, 1, 1:2] * above).abs().amax(1) / below.amin(1) ** 2
    return bool((below > 1e-3).all() and rate.max() * (LANES - 1) < SPAN)


class Backprojection:
    def __init__(self, pencils: PixelMap, device: torch.device) -> None:
        self.shape, self.pixels = (len(pencils.forms), pencils.bins), math.prod(pencils.shape)
        forms = pad(pencils.forms.flatten(1).T, (0, -self.shape[0] % batch_vectors.BAND), value=1)
        self.table = (forms.contiguous().numpy(), pencils.shape[1], pencils.curvature, pencils.centre)
        self.cost = 2 * self.pixels * self.shape[0]
        self.image_shape, self.windowed = pencils.shape, _fits_window(pencils)
        by_view = pencils.forms.flatten(1).contiguous()
        self.window_table = by_view.numpy(), pencils.centre
        self.fan = bool((by_view[:, 3:] != by_view.new_tensor([0, 0, 1])).any())

    def _through_window(self, sinogram: Tensor) -> Tensor:
        rows, columns = self.image_shape
        image = sinogram.new_zeros(rows, batch_vectors.round_up(columns, LANES))
        padded = pad(sinogram, (WINDOW, WINDOW)).numpy()
        parallel(_gather, rows, self.cost, image, self.fan, (*self.window_table, padded))
        return image[:, :columns].flatten()

    def forward(self, y: Tensor) -> Tensor:
        if self.windowed and len(y) <= _FEW:
            return torch.stack([self._through_window(sinogram.view(self.shape)) for sinogram in y])
        x = y.new_empty(len(y), self.pixels)
        for part, lanes in batch_vectors.parts(y):
            (array, inside), image = batch_vectors.padded(y, *self.shape, lanes), y.new_zeros(self.pixels, lanes)
            inside[: len(y[part])] = y[part].view(-1, *self.shape)
            parallel(batch_vectors.gather_pixels, self.pixels, self.cost, array, self.table, image, (0,) * lanes)
            x[part] = image.T[: len(y[part])]
        return x

    def adjoint(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), *self.shape)
        for part, lanes in batch_vectors.parts(x):
            (array, inside), image = batch_vectors.padded(x, *self.shape, lanes), x.new_zeros(self.pixels, lanes)
            image.T[: len(x[part])] = x[part]
            parallel(
                batch_vectors.scatter_pixels,
                len(array) // batch_vectors.BAND,
                self.cost,
                array,
                self.table,
                image,
                (0,) * lanes,
            )
            y[part] = inside[: len(x[part])]
        return y.flatten(1)
