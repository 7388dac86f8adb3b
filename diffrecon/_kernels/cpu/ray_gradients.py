"""The derivative of Joseph's sums with respect to each ray's place."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel, parallel
from diffrecon._kernels.cpu.window import LANES, SPAN, WINDOW, around
from diffrecon._kernels.tables.rays_3d import AXES, Rays3D

_MARGIN, _L = 2, (0,) * LANES


@inline
def _steps(start: float, slope: float, size: int, first: float, last: float) -> tuple[float, float]:
    """Narrow a range of steps to those at which a coordinate lies within a voxel of the grid."""
    rate = slope if abs(slope) > 1e-12 else 1e-12
    a, b = (-1 - start) / rate, (size - start) / rate
    return max(first, min(a, b)), min(last, max(a, b))


@kernel
def _moments(first: int, last: int, rays: Any, table: Any, volume: Any, data: Any, sums: Any, flat: bool) -> None:
    """``volume`` is ``(steps, a, b)`` with margins, of which a ``flat`` one has none along ``a``."""
    for ray in rays[first:last]:
        a, da, b, db, length = table[ray, 0], table[ray, 1], table[ray, 2], table[ray, 3], table[ray, 4]
        enter, leave = _steps(b, db, volume.shape[2] - 2 * _MARGIN, 0.0, len(volume) - 1.0)
        if not flat:
            enter, leave = _steps(a, da, volume.shape[1] - 2 * _MARGIN, enter, leave)
        total = by_a = by_da = by_b = by_db = 0.0
        for k in range(np.uint64(np.ceil(enter)), np.uint64(leave + 1) if enter <= leave else np.uint64(0)):
            across = b + db * k + _MARGIN
            j = np.uint64(across)
            right, next_j = across - j, j + np.uint64(1)
            if flat:
                slope = volume[k, 0, next_j] - volume[k, 0, j]
                total += volume[k, 0, j] + right * slope
            else:
                down = a + da * k + _MARGIN
                i = np.uint64(down)
                far, next_i = down - i, i + np.uint64(1)
                slope, far_slope = (
                    volume[k, i, next_j] - volume[k, i, j],
                    volume[k, next_i, next_j] - volume[k, next_i, j],
                )
                near = volume[k, i, j] + right * slope
                rise = volume[k, next_i, j] + right * far_slope - near
                total, by_a, by_da, slope = (
                    total + near + far * rise,
                    by_a + rise,
                    by_da + rise * k,
                    slope + far * (far_slope - slope),
                )
            by_b, by_db = by_b + slope, by_db + slope * k
        for column, value in enumerate((by_a * length, by_da * length, by_b * length, by_db * length, total)):
            sums[ray, column] += data[ray] * value


@inline
def _run(rays: Any, first: int, table: Any, rows: int) -> int:
    """How many of these rays, up to a vector, stay in order and share a window through all rows."""
    b, db, direction = table[rays[first], 2], table[rays[first], 3], 0.0
    top = bottom = 0.0
    for size in range(1, min(LANES, len(rays) - first)):
        above = table[rays[first + size], 2] - b
        below, direction = above + (table[rays[first + size], 3] - db) * rows, direction or np.sign(above)
        if not (top + 0.01 < above * direction < SPAN and bottom + 0.01 < below * direction < SPAN):
            return size
        top, bottom = above * direction, below * direction
    return min(LANES, len(rays) - first)


@kernel
def _window_moments(first: int, last: int, rays: Any, table: Any, image: Any, data: Any, sums: Any) -> None:
    """As ``_moments`` for a float32 image, with neighbouring rays in the lanes of a vector."""
    lanes = v.scratch(v.ramp(image, _L), (0, 0))
    while first < last:
        size = _run(rays[:last], first, table, len(image))
        for k in range(LANES):
            ray = rays[first + min(k, size - 1)]
            lanes[k], lanes[LANES + k] = table[ray, 2], table[ray, 3]
        starts, slopes = v.load(lanes, 0, _L), v.load(lanes, LANES, _L)
        total = by_b = by_db = row = v.full(image, 0, _L)
        for line in range(len(image)):
            left, right, way = around(image, line, v.fma(slopes, row, starts))
            slope = right - left
            total, by_b, by_db, row = total + v.fma(way, slope, left), by_b + slope, v.fma(slope, row, by_db), row + 1
        for k, ray in enumerate(rays[first : first + size]):
            sums[ray, 2] += data[ray] * table[ray, 4] * v.lane(by_b, k)
            sums[ray, 3] += data[ray] * table[ray, 4] * v.lane(by_db, k)
            sums[ray, 4] += data[ray] * v.lane(total, k)
        first += size


class RayGradients:
    """For these images, the gradient of ``<A x, y>`` with respect to a table of rays."""

    def __init__(self, x: Tensor, shape: tuple[int, ...], flat: bool) -> None:
        self.volumes, self.flat = x.detach().view(-1, *shape), flat
        self.windowed = flat and LANES > 0 and x.dtype == torch.float32
        self.turned: dict[int, Tensor] = {}

    def __call__(self, rays: Rays3D, y: Tensor) -> Tensor:
        sums = torch.zeros_like(rays.table)
        for axis, order in enumerate(AXES):
            if not len(chosen := (rays.axis == axis).nonzero()[:, 0]):
                continue
            if axis not in self.turned:
                margins = (WINDOW if self.windowed else _MARGIN,) * (2 if self.flat else 4)
                self.turned[axis] = pad(self.volumes.permute(0, *(k + 1 for k in order)), margins).contiguous()
            for volume, data in zip(self.turned[axis], y.contiguous()):
                work = len(chosen), 8 * len(chosen) * len(volume), chosen, rays.table
                if self.windowed:
                    parallel(_window_moments, *work, volume[:, 0], data, sums)
                else:
                    parallel(_moments, *work, volume, data, sums, self.flat, pieces=4)
        return sums
