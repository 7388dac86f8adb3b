"""Joseph's method in 2D. Where a pixel's bins follow from a formula, the transpose is a gather, with no atomics."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.items import items
from diffrecon._kernels.gpu.joseph_3d import Joseph3D, load_rays
from diffrecon._kernels.gpu.launch import launch
from diffrecon._kernels.tables.rays_2d import Rays2D
from diffrecon._kernels.tables.rays_3d import Rays3D


@triton.jit
def gather(
    data: tl.tensor,
    image: tl.tensor,
    batch: tl.tensor,
    count: tl.tensor,
    axes: tl.tensor,
    table: tl.tensor,
    pencils: tl.tensor,
    views: tl.tensor,
    bins: tl.tensor,
    columns: tl.tensor,
    BLOCK: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """Each pixel sums the rays that pass between its four neighbours' centres, with the forward kernel's weights."""
    item, sample, live, present = items(batch, count, BLOCK, SAMPLES)
    real = image.dtype.element_ty
    row, column, rays = (item // columns).to(real), (item % columns).to(real), tl.full((), 1, tl.int64) * views * bins
    total = tl.zeros((SAMPLES, BLOCK), real)
    for view in range(views):
        form = pencils + 6 * view
        a, b, d, e = tl.load(form), tl.load(form + 1), tl.load(form + 3), tl.load(form + 4)
        above, below = a * row + b * column + tl.load(form + 2), d * row + e * column + tl.load(form + 5)
        p, q, r, s = (
            (above + a) / (below + d),
            (above - a) / (below - d),
            (above + b) / (below + e),
            (above - b) / (below - e),
        )
        low = tl.maximum(tl.ceil(tl.minimum(tl.minimum(p, q), tl.minimum(r, s)) - 0.01), 0.0).to(tl.int32)
        high = tl.minimum(tl.floor(tl.maximum(tl.maximum(p, q), tl.maximum(r, s)) + 0.01), bins - 1.0).to(tl.int32)
        for tap in range(tl.max(tl.where(live, high - low + 1, 0))):
            ray, seen = tl.full((), 1, tl.int64) * view * bins + low + tap, live & (low + tap <= high)
            axis, _, _, start, slope, length = load_rays(axes, table, rays, ray, seen)
            miss = start + slope * tl.where(axis == 1, row, column) - tl.where(axis == 1, column, row)
            total += tl.load(data + sample * rays + ray, seen & present, 0.0) * (
                length * tl.maximum(1 - tl.abs(miss), 0.0)
            )
    tl.store(image + sample * count + item, total, live & present)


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
        views, pixels = len(self.pencils), math.prod(self.rays.shape)
        sizes = views, len(self.rays) // views, self.rays.shape[2]
        return launch(gather, pixels, y, y.new_empty(len(y), pixels), *self.arguments[:2], self.pencils, *sizes)
