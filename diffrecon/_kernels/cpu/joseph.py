"""The 2D Joseph projector on the CPU: lays the data out for the fastest kernel that fits."""

from functools import cached_property

import torch
from torch import Tensor

from diffrecon._kernels.cpu import joseph_window as window
from diffrecon._kernels.cpu import stack
from diffrecon._kernels.cpu.runtime import arrays, parallel
from diffrecon._kernels.lines import Lines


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

    def project_window(self, image: Tensor, data: Tensor) -> None:
        assert self.groups is not None
        buffer = torch.nn.functional.pad(self.turn(image), (window.WINDOW, window.WINDOW)).contiguous()
        totals = image.new_zeros(len(self.groups), window.LANES)
        parallel(window.project, len(self.groups), self.cost / 2, buffer, self.groups, self.start, self.slope, totals)
        window.place(*arrays(self.groups, self.rays, totals, data))

    @cached_property
    def footprints(self) -> tuple[Tensor, ...] | None:
        """The tables of the backward window kernel, or None if some tile would see more than one window."""
        if self.lines.pencils is None:
            return None
        pencils = self.lines.pencils if self.steep else self.lines.pencils[..., [1, 0, 2]]
        own = (self.lines.steep == self.steep).view(len(pencils), -1)
        ends = torch.stack([own.byte().argmax(1), own.shape[1] - 1 - own.flip(1).byte().argmax(1)], 1)
        used = own.any(1)

        # Bound how fast the bin changes from pixel to pixel, over the padded image and this axis's own bins.
        height, width = stack.round_up(self.rows, window.TILE), stack.round_up(self.columns, window.LANES)
        corners = pencils.new_tensor([[r, c, 1] for r in (0, height) for c in (-1, width)])
        nearest = (pencils[:, 1] @ corners.T).amin(1)
        if (nearest[used] <= 0).any():
            return None
        reach = ends + pencils.new_tensor([-window.WINDOW, window.WINDOW])
        rates = (pencils[:, 0, None, :2] - reach[..., None] * pencils[:, 1, None, :2]) / nearest[:, None, None]
        per_row, per_column = rates.abs().amax(1).unbind(1)
        taps = (2 * per_column + 0.004).floor() + 1
        span = per_row * (window.TILE - 1) + per_column * (window.LANES - 1) + taps
        if ((span > window.WINDOW - 0.1) | (rates[:, 0, 1] * rates[:, 1, 1] <= 0))[used].any():
            return None

        # A footprint begins one pixel to the side on which the bins are lower.
        begins = pencils.clone()
        begins[..., 2] -= rates[:, :1, 1].sign() * pencils[..., 1]
        views = torch.stack([torch.arange(len(pencils), device="cpu"), taps.long(), *ends.unbind(1)], 1)[used]
        start, slope, length = (
            torch.nn.functional.pad(t.view_as(own) * own, (window.WINDOW, window.WINDOW))
            for t in (self.lines.start, self.lines.slope, self.lines.length)
        )
        return views, begins.flatten(1).contiguous(), start, slope, length

    def backproject_window(self, data: Tensor, image: Tensor) -> None:
        assert self.footprints is not None
        *table, length = self.footprints
        padded = torch.nn.functional.pad(data.view(len(length), -1), (window.WINDOW, window.WINDOW)).mul_(length)
        buffer = image.new_zeros(stack.round_up(self.rows, window.TILE), stack.round_up(self.columns, window.LANES))
        parallel(window.backproject, len(buffer) // window.TILE, self.cost / 2, buffer, *table, padded)
        image += self.turn(buffer[: self.rows, : self.columns])


class Joseph:
    def __init__(self, lines: Lines, device: torch.device) -> None:
        self.lines, self.length = lines, lines.length
        self.axes = [axis for steep in (True, False) if len((axis := _Axis(lines, steep)).rays)]
        self.permutes = window.LANES > 0 and self.length.dtype == torch.float32

    def forward(self, x: Tensor) -> Tensor:
        images, y = x.view(len(x), *self.lines.shape), x.new_empty(len(x), len(self.lines))
        for part, lanes in stack.parts(x):
            if lanes <= 2 and self.permutes and all(axis.groups is not None for axis in self.axes):
                for image, data in zip(images[part], y[part].zero_()):
                    for axis in self.axes:
                        axis.project_window(image, data)
                    data *= self.length
            else:
                data = x.new_zeros(len(self.lines), lanes)
                for axis in self.axes:
                    axis.project_stack(images[part], data)
                torch.mul(data.T[: len(y[part])], self.length, out=y[part])
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), *self.lines.shape)
        for part, lanes in stack.parts(y):
            if lanes == 1 and self.permutes and all(axis.footprints is not None for axis in self.axes):
                for axis in self.axes:
                    axis.backproject_window(y[part.start], x[part.start])
            else:
                data = y.new_zeros(len(self.lines), lanes)
                torch.mul(y[part].T, self.length[:, None], out=data[:, : len(y[part])])
                for axis in self.axes:
                    axis.backproject_stack(data, x[part])
        return x.flatten(1)
