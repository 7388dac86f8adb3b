"""The cone beam's transpose as a gather: each voxel sums the rays that touch it, so there are no atomics.

A ray touches a voxel if it crosses the voxel's slice less than one voxel away. Such rays pierce a small square about
the voxel, whose shadow on the panel bounds the rows and columns to visit.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.launch import items
from diffrecon._kernels.gpu.layout import at, of_samples
from diffrecon._kernels.gpu.march import SLACK, arrange
from diffrecon._kernels.gpu.spans import within
from diffrecon._kernels.tables.cone_views import ConeViews

_ENTRIES = tl.constexpr(25)


def view_table(panels: ConeViews) -> Tensor:
    """For each view: its four vectors, three linear forms, and a copy of the panel through the volume's centre.

    The forms of a point's way from the source give ``column * depth``, ``row * depth`` and ``depth``, which is one at
    the panel. Rays are followed from the copy, since float32 would lose their place on the way from the source.
    """
    source, corner, across, up = panels.vectors.unbind(1)
    forms = torch.linalg.inv(torch.stack([across, up, corner], 2))
    scale = (forms[:, 2] * (source.new_tensor(panels.shape) / 2 - source)).sum(1, keepdim=True)
    return torch.cat([panels.vectors.flatten(1), forms.flatten(1), source + scale * corner, scale], 1)


@triton.jit
def _three(entry: tl.tensor) -> Any:
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def _dot(a: tl.tensor, b: tl.tensor) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@triton.jit
def _possible_axes(way: tl.tensor) -> Any:
    """The axes along which a ray can march that passes within one voxel of this way's end."""
    z, y, x = tl.abs(way[0]), tl.abs(way[1]), tl.abs(way[2])
    least = tl.maximum(tl.maximum(z, y), x) - (1 + SLACK)
    return z >= least - 1, y >= least - 1, x >= least - 1


@triton.jit
def _shadow(form: tl.tensor, deeper: tl.tensor, way: tl.tensor, axes: tl.tensor, size: tl.tensor) -> Any:
    """The first row or column to visit, and how many."""
    depth = _dot(deeper, way)
    clearance = tl.abs(depth) - (tl.abs(deeper[0]) + tl.abs(deeper[1]) + tl.abs(deeper[2]))
    is_clear = clearance > 0  # or the square reaches the source's own plane, and its shadow has no bound
    middle = _dot(form, way) / tl.where(is_clear, depth, 1.0)
    z = tl.abs(form[0] - middle * deeper[0])
    y = tl.abs(form[1] - middle * deeper[1])
    x = tl.abs(form[2] - middle * deeper[2])
    reach = tl.maximum(
        tl.where(axes[0], y + x, 0.0), tl.maximum(tl.where(axes[1], z + x, 0.0), tl.where(axes[2], z + y, 0.0))
    )
    half = tl.where(is_clear, reach / tl.where(is_clear, clearance, 1.0), 1e30)
    return within(middle - half, middle + half, size)


@triton.jit
def _weight(axis: tl.tensor, shift: tl.tensor, corner: tl.tensor, start: tl.tensor, scale: tl.tensor) -> Any:
    """Of the ray whose bin lies at ``shift`` from the first. ``start`` leads from the voxel to the first bin's copy."""
    k, a, b = arrange(axis, start[0] + scale * shift[0], start[1] + scale * shift[1], start[2] + scale * shift[2])
    dk, da, db = arrange(axis, corner[0] + shift[0], corner[1] + shift[1], corner[2] + shift[2])
    back = -k / dk
    return tl.maximum(1 - tl.abs(tl.fma(back, da, a)), 0.0) * tl.maximum(1 - tl.abs(tl.fma(back, db, b)), 0.0)


@triton.jit
def cone_gather(
    count: tl.tensor,
    weighted: tl.tensor,
    ray_axes: tl.tensor,
    image: tl.tensor,
    table: tl.tensor,
    data_shape: tl.tensor,
    shape: tl.tensor,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    item, live, group = items(count, BLOCK, INDEX)
    views, rows, bins = data_shape
    real = image.dtype.element_ty
    z, y, x = (
        (item // shape[2] // shape[1]).to(real),
        (item // shape[2] % shape[1]).to(real),
        (item % shape[2]).to(real),
    )
    total = tl.zeros((BLOCK, SAMPLES), real)
    for view in range(views):
        entry = table + view * _ENTRIES
        source, corner, across, up = _three(entry), _three(entry + 3), _three(entry + 6), _three(entry + 9)
        deeper, copy, scale = _three(entry + 18), _three(entry + 21), tl.load(entry + 24)
        way, start = (z - source[0], y - source[1], x - source[2]), (copy[0] - z, copy[1] - y, copy[2] - x)
        axes = _possible_axes(way)
        left, width = _shadow(_three(entry + 12), deeper, way, axes, bins)
        top, height = _shadow(_three(entry + 15), deeper, way, axes, rows)
        widest = tl.max(width)
        for down in range(tl.max(height)):
            row = tl.minimum(top + down, rows - 1)
            for right in range(widest):
                column = tl.minimum(left + right, bins - 1)
                ray = (tl.cast(view, INDEX) * rows + row) * bins + column
                i, j = row.to(real), column.to(real)
                shift = i * up[0] + j * across[0], i * up[1] + j * across[1], i * up[2] + j * across[2]
                weight = _weight(tl.load(ray_axes + ray), shift, corner, start, scale)
                value = tl.load(at(weighted, group * views * rows * bins + ray, SAMPLES))
                total += value * tl.where((down < height) & (right < width), weight, 0.0)
    tl.store(of_samples(image, count, group, item, SAMPLES), total, live)
