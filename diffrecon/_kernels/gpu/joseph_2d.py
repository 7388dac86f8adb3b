"""Joseph's method in 2D. Where a pixel's bins follow from a formula, the transpose is a gather, with no atomics."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.joseph_3d import Joseph3D
from diffrecon._kernels.gpu.launch import items, launch
from diffrecon._kernels.gpu.layout import at, group_size, grouped, of_samples
from diffrecon._kernels.gpu.spans import within
from diffrecon._kernels.tables.rays_2d import Rays2D
from diffrecon._kernels.tables.rays_3d import Rays3D


@triton.jit
def gather(
    count: tl.tensor,
    weighted: tl.tensor,
    image: tl.tensor,
    axes: tl.tensor,
    starts: tl.tensor,
    slopes: tl.tensor,
    pencils: tl.tensor,
    sizes: tl.tensor,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Each pixel sums the rays that pass between its four neighbours' centres, with the forward kernel's weights."""
    item, live, group = items(count, BLOCK, INDEX)
    views, bins, columns = sizes
    real = image.dtype.element_ty
    row, column = (item // columns).to(real), (item % columns).to(real)
    total = tl.zeros((BLOCK, SAMPLES), real)
    for view in range(views):
        form = pencils + 6 * view
        a, b, d, e = tl.load(form), tl.load(form + 1), tl.load(form + 3), tl.load(form + 4)
        depth = d * row + e * column + tl.load(form + 5)
        middle = (a * row + b * column + tl.load(form + 2)) / depth
        shift = tl.maximum(tl.abs(a - middle * d), tl.abs(b - middle * e))
        half = shift / (depth - tl.maximum(tl.abs(d), tl.abs(e)))
        first, taps = within(middle - half, middle + half, bins)
        for tap in range(tl.max(taps)):
            ray = tl.where(tap < taps, first.to(INDEX) + tap, 0) + tl.cast(view, INDEX) * bins
            steep = tl.load(axes + ray) == 1
            place = tl.fma(tl.load(slopes + ray), tl.where(steep, row, column), tl.load(starts + ray))
            weight = tl.maximum(1 - tl.abs(place - tl.where(steep, column, row)), 0.0)
            total += tl.load(at(weighted, group * views * bins + ray, SAMPLES)) * tl.where(tap < taps, weight, 0.0)
    tl.store(of_samples(image, count, group, item, SAMPLES), total, live)


class Joseph2D(Joseph3D):
    def __init__(self, lines: Rays2D, device: torch.device) -> None:
        zero = torch.zeros_like(lines.start)
        table = torch.stack([zero, zero, lines.start, lines.slope, lines.length], 1)
        super().__init__(Rays3D((1, *lines.shape), 2 - lines.steep.byte(), table), device)
        self.pencils, (rows, columns) = None, lines.shape
        if lines.pencils is not None:
            corners = lines.pencils.new_tensor([[r, c, 1] for r in (-1, rows) for c in (-1, columns)])
            if (lines.pencils[:, 1] @ corners.T).min() > 0:  # every pixel lies in front of every source
                self.pencils = lines.pencils.to(device, table.dtype).contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        if self.pencils is None:
            return super().adjoint(y)
        axes, (_, _, starts, slopes, lengths) = self.table
        views, samples = len(self.pencils), group_size(len(y))
        weighted, x = grouped(y * lengths, samples).contiguous(), y.new_empty(len(y), math.prod(self.rays.shape))
        tables = axes, starts, slopes, self.pencils, (views, len(self.rays) // views, self.rays.shape[2])
        launch(gather, x.shape[1], len(weighted), weighted, x, *tables, warps=1, SAMPLES=samples)
        return x
