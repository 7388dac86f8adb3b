"""The 2D Joseph projector on the CPU: lays the data out for the fastest kernel that fits."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from diffrecon._kernels.cpu import batch_vectors, vector
from diffrecon._kernels.cpu import joseph_2d_forward as window
from diffrecon._kernels.cpu import joseph_2d_transpose as tiles
from diffrecon._kernels.cpu.joseph_2d_layout import add_back, lay_out
from diffrecon._kernels.cpu.runtime import aligned_zeros, arrays, parallel
from diffrecon._kernels.cpu.window import LANES, WINDOW
from diffrecon._kernels.tables.rays_2d import Rays2D

_Array = NDArray[Any]  # around a small projection, NumPy's calls cost less than torch's


class _Windows(NamedTuple):
    """The table of the forward window kernel."""

    groups: _Array
    start: _Array
    slope: _Array
    shifts: _Array


class _Footprints(NamedTuple):
    """The tables of the backward window kernel, for the views that have rays along one axis."""

    views: _Array
    ends: _Array
    length: _Array
    table: tuple[_Array, ...]


class _Axis:
    """The rays that march along one image axis, with the image turned so that they cross its rows."""

    def __init__(self, lines: Rays2D, steep: bool) -> None:
        self.steep, self.lines = steep, lines
        self.rows, self.columns = lines.shape if steep else lines.shape[::-1]
        chosen = (lines.steep == steep).nonzero()[:, 0]
        self.rays = chosen.int()
        # A vector may be loaded from the last ray.
        self.start, self.slope = (torch.nn.functional.pad(t[chosen], (0, LANES)) for t in (lines.start, lines.slope))
        self.table = tuple(arrays(self.rays, self.start, self.slope))
        self.cost, self.length = len(chosen) * self.rows, lines.length.numpy()

    def turn(self, images: Tensor) -> Tensor:
        return images if self.steep else images.mT

    def project_stack(self, images: Tensor, data: Tensor) -> None:
        lanes = data.shape[1]
        array, inside = batch_vectors.padded(images, self.rows, self.columns, lanes)
        inside[: len(images)] = self.turn(images)
        parallel(
            batch_vectors.gather_rays, len(self.rays), 2 * self.cost, array, self.table, data, (0,) * lanes, pieces=1
        )

    def backproject_stack(self, data: Tensor, images: Tensor) -> None:
        lanes = data.shape[1]
        array, inside = batch_vectors.padded(data, self.rows, self.columns, lanes)
        parallel(
            batch_vectors.scatter_rays,
            len(array) // batch_vectors.BAND,
            2 * self.cost,
            array,
            self.table,
            data,
            (0,) * lanes,
        )
        images += self.turn(inside[: len(images)])

    @cached_property
    def windows(self) -> _Windows | None:
        """None if too few rays share a window to pay."""
        groups = np.empty((len(self.rays) // 4 + 1, 6), np.int64)
        if (count := window.group(self.rows, self.columns, *self.table, groups)) > len(groups):
            return None
        # Rows an odd number of cache lines apart do not evict each other.
        width = (batch_vectors.round_up(self.columns + 2 * WINDOW, 16) // 16 | 1) * 16
        shifts = vector.INTEGERS + WINDOW - np.arange(width, dtype=np.float32)
        return _Windows(groups[:count].copy(), self.start.numpy(), self.slope.numpy(), shifts)

    def project_window(self, images: _Array, data: _Array) -> None:
        assert self.windows is not None
        count, groups = len(images), self.windows.groups
        buffer = aligned_zeros((self.rows, count, len(self.windows.shifts)), images.dtype)
        parallel(lay_out, self.rows, images.size, images, self.steep, WINDOW, buffer)
        totals = aligned_zeros((len(groups), count, LANES), images.dtype)
        parallel(window.project, len(groups), self.cost * count / 8, buffer, (*self.windows,), totals, (0,) * count)
        parallel(window.place, len(groups), totals.size, groups, self.table[0], self.length, totals, data)

    @cached_property
    def footprints(self) -> _Footprints | None:
        """None if some row of a tile might see more than one window."""
        if self.lines.pencils is None:
            return None
        own = (self.lines.steep == self.steep).view(len(self.lines.pencils), -1)
        views = own.any(1).nonzero()[:, 0]
        own, pencils = own[views], self.lines.pencils[views][..., [0, 1, 2] if self.steep else [1, 0, 2]]
        ends = torch.stack([own.byte().argmax(1), own.shape[1] - 1 - own.flip(1).byte().argmax(1)], 1)

        # Bound how fast the bin changes from pixel to pixel, over the padded image and this axis's own bins.
        bottom, right = batch_vectors.round_up(self.rows, tiles.TILE), batch_vectors.round_up(self.columns, LANES)
        corners = pencils.new_tensor([[r, c, 1] for r in (0, bottom) for c in (-1, right)])
        nearest = (pencils[:, 1] @ corners.T).amin(1)
        reach = ends + pencils.new_tensor([-WINDOW, WINDOW])
        rates = (pencils[:, 0, None, 1] - reach * pencils[:, 1, None, 1]) / nearest[:, None]
        span = rates.abs().amax(1) * (LANES + 1) + 1.1
        if ((span > WINDOW) | (nearest <= 0) | (rates.prod(1) <= 0)).any():
            return None
        sign = rates[:, :1].sign()
        start, slope, length = (
            torch.nn.functional.pad(t.view(-1, own.shape[1])[views].mul_(own), (WINDOW,) * 2).mul_(factor)
            for t, factor in ((self.lines.start, sign), (self.lines.slope, sign), (self.lines.length, 1))
        )
        forms = torch.cat([pencils.flatten(1), sign], 1)
        return _Footprints(views.numpy(), ends.numpy(), length.numpy(), tuple(arrays(forms, start, slope)))

    def backproject_window(self, data: _Array, images: _Array) -> None:
        assert self.footprints is not None
        (views, ends, length, table), count = self.footprints, len(data)
        own = np.zeros((count, *length.shape), data.dtype)
        own[..., WINDOW:-WINDOW] = data.reshape(count, -1, length.shape[1] - 2 * WINDOW)[:, views]
        own *= length
        bands = -(-self.rows // tiles.TILE)
        buffer = aligned_zeros((bands * tiles.TILE, count, batch_vectors.round_up(self.columns, LANES)), data.dtype)
        parallel(tiles.backproject, bands, self.cost * count / 6, buffer, ends, (*table, own, (0,) * count))
        parallel(add_back, images.shape[1], images.size, buffer, self.steep, images)


def _few(count: int) -> Iterator[slice]:
    """Slices of a batch, of sizes for which the window kernels are compiled."""
    first = 0
    while first < count:
        size = min(window.MOST, 1 << (count - first).bit_length() - 1)
        yield slice(first, first := first + size)


class Joseph2D:
    def __init__(self, lines: Rays2D, device: torch.device) -> None:
        self.lines, self.length = lines, lines.length
        self.axes = [axis for steep in (True, False) if len((axis := _Axis(lines, steep)).rays)]
        # The largest batch for the window kernels. Only a large image and wide permutes repay a second few images.
        largest = window.MOST * (2 if min(lines.shape) >= 192 and LANES == 16 else 1)
        self.windowed = largest if LANES and self.length.dtype == torch.float32 else 0

    def forward(self, x: Tensor) -> Tensor:
        count = x.shape[0]
        images, y = x.view(count, *self.lines.shape), x.new_zeros(count, len(self.lines))
        if count <= self.windowed and all(axis.windows is not None for axis in self.axes):
            for few, axis in itertools.product(_few(count), self.axes):
                axis.project_window(images.numpy()[few], y.numpy()[few])
            return y
        for part, lanes in batch_vectors.parts(x):
            data = x.new_zeros(len(self.lines), lanes)
            for axis in self.axes:
                axis.project_stack(images[part], data)
            torch.mul(data.T[: len(y[part])], self.length, out=y[part])
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        count = y.shape[0]
        x = y.new_zeros(count, *self.lines.shape)
        if count <= self.windowed and all(axis.footprints is not None for axis in self.axes):
            for few, axis in itertools.product(_few(count), self.axes):
                axis.backproject_window(y.numpy()[few], x.numpy()[few])
            return x.flatten(1)
        for part, lanes in batch_vectors.parts(y):
            data = y.new_zeros(len(self.lines), lanes)
            torch.mul(y[part].T, self.length[:, None], out=data[:, : len(y[part])])
            for axis in self.axes:
                axis.backproject_stack(data, x[part])
        return x.flatten(1)
