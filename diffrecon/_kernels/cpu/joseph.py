"""The 2D Joseph projector on the CPU: lays the data out for the fastest kernel that fits."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu import joseph_window as window
from diffrecon._kernels.cpu import stack, vector
from diffrecon._kernels.cpu import joseph_tiles as tiles
from diffrecon._kernels.cpu.runtime import arrays, parallel
from diffrecon._kernels.lines import Lines


class _Footprints(NamedTuple):
    """The tables of the backward window kernel, for the views that have rays along one axis."""

    views: Tensor
    ends: Tensor
    length: Tensor
    table: tuple[Any, ...]


class _Axis:
    """The rays that march along one image axis, with the image turned so that they cross its rows."""

    def __init__(self, lines: Lines, steep: bool) -> None:
        self.steep, self.lines = steep, lines
        self.rows, self.columns = lines.shape if steep else lines.shape[::-1]
        chosen = (lines.steep == steep).nonzero()[:, 0]
        self.rays = chosen.int()
        # A vector may be loaded from the last ray.
        self.start, self.slope = (
            torch.nn.functional.pad(t[chosen], (0, window.LANES)) for t in (lines.start, lines.slope)
        )
        self.table = tuple(arrays(self.rays, self.start, self.slope))
        self.cost = len(chosen) * self.rows

    def turn(self, images: Tensor) -> Tensor:
        return images if self.steep else images.mT

    def project_stack(self, images: Tensor, data: Tensor) -> None:
        lanes = data.shape[1]
        array, inside = stack.padded(images, self.rows, self.columns, lanes)
        inside[: len(images)] = self.turn(images)
        parallel(stack.gather_rays, len(self.rays), 2 * self.cost, array, self.table, data, (0,) * lanes, pieces=1)

    def backproject_stack(self, data: Tensor, images: Tensor) -> None:
        lanes = data.shape[1]
        array, inside = stack.padded(data, self.rows, self.columns, lanes)
        parallel(stack.scatter_rays, len(array) // stack.BAND, 2 * self.cost, array, self.table, data, (0,) * lanes)
        images += self.turn(inside[: len(images)])

    @cached_property
    def groups(self) -> Tensor | None:
        """Runs of rays for the forward window kernel, or None if too few rays share a window to pay."""
        groups = torch.empty(len(self.rays) // 4 + 1, 6, dtype=torch.int64, device="cpu")
        count = window.group(self.rows, self.columns, *self.table, groups.numpy())
        return groups[:count].clone() if count <= len(groups) else None

    def project_window(self, images: Tensor, data: Tensor) -> None:
        assert self.groups is not None
        # Rows an odd number of cache lines apart do not evict each other.
        width = (stack.round_up(self.columns + 2 * window.WINDOW, 16) // 16 | 1) * 16
        buffer = images.new_zeros(self.rows, len(images), width)
        buffer[..., window.WINDOW : window.WINDOW + self.columns] = self.turn(images).transpose(0, 1)
        shifts = vector.INTEGERS + window.WINDOW - np.arange(width, dtype=np.float32)
        totals, cost = images.new_zeros(len(self.groups), len(images), window.LANES), self.cost * len(images) / 2
        table = self.groups.numpy(), *self.table[1:], shifts
        parallel(window.project, len(totals), cost, buffer, table, totals, (0,) * len(images))
        parallel(window.place, len(totals), totals.numel(), self.groups, self.rays, self.lines.length, totals, data)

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
        bottom, right = stack.round_up(self.rows, tiles.TILE), stack.round_up(self.columns, window.LANES)
        corners = pencils.new_tensor([[r, c, 1] for r in (0, bottom) for c in (-1, right)])
        nearest = (pencils[:, 1] @ corners.T).amin(1)
        reach = ends + pencils.new_tensor([-window.WINDOW, window.WINDOW])
        rates = (pencils[:, 0, None, 1] - reach * pencils[:, 1, None, 1]) / nearest[:, None]
        span = rates.abs().amax(1) * (window.LANES + 1) + 1.1
        if ((span > window.WINDOW) | (nearest <= 0) | (rates.prod(1) <= 0)).any():
            return None
        sign = rates[:, :1].sign()
        start, slope, length = (
            torch.nn.functional.pad(t.view(-1, own.shape[1])[views].mul_(own), (window.WINDOW,) * 2).mul_(factor)
            for t, factor in ((self.lines.start, sign), (self.lines.slope, sign), (self.lines.length, 1))
        )
        forms = torch.cat([pencils.flatten(1), sign], 1)
        return _Footprints(views, ends, length, tuple(arrays(forms, start, slope)))

    def backproject_window(self, data: Tensor, images: Tensor) -> None:
        assert self.footprints is not None
        (views, ends, length, table), count = self.footprints, len(data)
        own = data.view(count, -1, length.shape[1] - 2 * window.WINDOW).index_select(1, views)
        table += torch.nn.functional.pad(own, (window.WINDOW,) * 2).mul_(length).numpy(), (0,) * count
        buffer = data.new_zeros(stack.round_up(self.rows, tiles.TILE), count, stack.round_up(self.columns, window.LANES))
        parallel(tiles.backproject, len(buffer) // tiles.TILE, self.cost * count / 2, buffer, ends, table)
        images += self.turn(buffer[: self.rows, :, : self.columns].transpose(0, 1))


def _few(count: int) -> Iterator[slice]:
    """Slices of a batch, of sizes for which the window kernels are compiled."""
    first = 0
    while first < count:
        size = min(window.MOST, 1 << (count - first).bit_length() - 1)
        yield slice(first, first := first + size)


class Joseph:
    def __init__(self, lines: Lines, device: torch.device) -> None:
        self.lines, self.length = lines, lines.length
        self.axes = [axis for steep in (True, False) if len((axis := _Axis(lines, steep)).rays)]
        # The largest batch for the window kernels. They repeat their set-up, which only a large image repays.
        permutes = window.LANES > 0 and self.length.dtype == torch.float32
        self.windowed = permutes * window.MOST * (2 if min(lines.shape) >= 192 else 1)

    def forward(self, x: Tensor) -> Tensor:
        images, y = x.view(len(x), *self.lines.shape), x.new_zeros(len(x), len(self.lines))
        for part, lanes in stack.parts(x):
            if lanes <= self.windowed and all(axis.groups is not None for axis in self.axes):
                for few, axis in itertools.product(_few(len(y[part])), self.axes):
                    axis.project_window(images[part][few], y[part][few])
            else:
                data = x.new_zeros(len(self.lines), lanes)
                for axis in self.axes:
                    axis.project_stack(images[part], data)
                torch.mul(data.T[: len(y[part])], self.length, out=y[part])
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), *self.lines.shape)
        for part, lanes in stack.parts(y):
            if lanes <= self.windowed and all(axis.footprints is not None for axis in self.axes):
                for few, axis in itertools.product(_few(len(y[part])), self.axes):
                    axis.backproject_window(y[part][few], x[part][few])
            else:
                data = y.new_zeros(len(self.lines), lanes)
                torch.mul(y[part].T, self.length[:, None], out=data[:, : len(y[part])])
                for axis in self.axes:
                    axis.backproject_stack(data, x[part])
        return x.flatten(1)
