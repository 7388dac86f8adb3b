"""Joseph's weights as matrix rows, for row-action solvers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import arrays, inline, kernel, parallel
from diffrecon._kernels.tables.rays_2d import Rays2D
from diffrecon._kernels.tables.sparse_rows import SparseRows

_L = (0,) * 8


@inline
def _crossed(ray: int, shape: Any, steep: Any, start: Any, slope: Any) -> tuple[int, int]:
    """The first and the end step at which the ray has a pixel on either side."""
    steps, cells = shape if steep[ray] else (shape[1], shape[0])
    rate = np.float64(slope[ray]) if abs(slope[ray]) > 1e-12 else 1e-12
    a, b = (-1.0 - start[ray]) / rate, (cells - start[ray]) / rate
    enter = max(math.ceil(max(min(a, b), -1.0)), 0)
    return enter, max(enter, min(math.floor(min(max(a, b), steps)) + 1, steps))


@kernel
def _count(rays: Any, shape: Any, steep: Any, start: Any, slope: Any, counts: Any) -> None:
    for k in range(len(rays)):
        enter, leave = _crossed(rays[k], shape, steep, start, slope)
        counts[k] = 2 * (leave - enter)


@kernel
def _fill(first: int, last: int, rays: Any, shape: Any, table: Any, bounds: Any, columns: Any, values: Any) -> None:
    steep, start, slope, length = table
    for k in range(first, last):
        ray = rays[k]
        enter, leave = _crossed(ray, shape, steep, start, slope)
        cells, per_step, per_cell = (shape[1], shape[1], 1) if steep[ray] else (shape[0], 1, shape[1])
        for step in range(enter, leave, len(_L)):
            position = v.fma(slope[ray], v.ramp(values, _L) + step, start[ray])
            # At an edge the pair of pixels stays inside the image, and the weights fade out.
            cell = v.minimum(v.maximum(v.floor(position), 0), max(cells - 2, 0))
            left = v.maximum(1 - v.absolute(position - cell), 0) * length[ray]
            right = v.maximum(1 - v.absolute(position - cell - 1), 0) * (length[ray] if cells > 1 else 0)
            pixel = (v.ramp(columns, _L) + step) * per_step + v.to_int(cell) * per_cell
            pixels, weights = v.interleave(pixel, pixel + per_cell * (cells > 1)), v.interleave(left, right)
            at = bounds[k] + 2 * (step - enter)
            if step + len(_L) <= leave:
                v.store(columns, at, pixels)
                v.store(values, at, weights)
            else:
                for i in range(2 * (leave - step)):
                    columns[at + i], values[at + i] = v.lane(pixels, i), v.lane(weights, i)


def joseph_rows(lines: Rays2D, rays: Tensor) -> SparseRows:
    rays = rays.contiguous()
    table, counts = tuple(arrays(lines.steep, lines.start, lines.slope, lines.length)), torch.empty_like(rays)
    _count(rays.numpy(), lines.shape, *table[:3], counts.numpy())
    rows = SparseRows.allocate(counts, math.prod(lines.shape), lines.start.dtype)
    parallel(_fill, len(rays), len(rows.values), rays, lines.shape, table, rows.bounds, rows.columns, rows.values)
    return rows
