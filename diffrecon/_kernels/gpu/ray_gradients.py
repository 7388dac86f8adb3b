"""The derivative of Joseph's sums with respect to each ray's place, in Triton."""

import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.items import items
from diffrecon._kernels.gpu.joseph_3d import load_rays, walk
from diffrecon._kernels.gpu.launch import launch
from diffrecon._kernels.tables.rays_3d import Rays3D


@triton.jit
def moments(
    source: tl.tensor,
    target: tl.tensor,
    batch: tl.tensor,
    count: tl.tensor,
    axes: tl.tensor,
    table: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    BLOCK: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    item, sample, live, present = items(batch, count, BLOCK, SAMPLES)
    axis, a, da, b, db, length = load_rays(axes, table, count, item, live)
    height, width, forward, down, across, enter, leave = walk(axis, a, da, b, db, live, slices, rows, columns)
    volume, total = source + sample * slices * rows * columns, tl.zeros((SAMPLES, BLOCK), a.dtype)
    by_a, by_da, by_b, by_db = total, total, total, total
    for k in range(tl.max(tl.where(enter <= leave, leave, -1.0)).to(tl.int32) + 1):
        p, q = a + da * k, b + db * k
        top, left, active = tl.floor(p), tl.floor(q), (k >= enter) & (k <= leave)
        for corner in tl.static_range(4):
            i, j = top.to(tl.int32) + corner // 2, left.to(tl.int32) + corner % 2
            inside = active & (i >= 0) & (i < height) & (j >= 0) & (j < width) & present
            value = tl.load(volume + (k * forward + i * down + j * across), inside, 0.0)
            u, v = p - top if corner // 2 else 1 - (p - top), q - left if corner % 2 else 1 - (q - left)
            rise, slope = (corner // 2 * 2 - 1) * v * value, (corner % 2 * 2 - 1) * u * value
            total, by_a, by_da, by_b, by_db = (
                total + u * v * value,
                by_a + rise,
                by_da + rise * k,
                by_b + slope,
                by_db + slope * k,
            )
    sums = by_a * length, by_da * length, by_b * length, by_db * length, total
    for column in tl.static_range(5):
        tl.store(target + (sample * 5 + column) * count + item, sums[column], live & present)


class RayGradients:
    """For these images, the gradient of ``<A x, y>`` with respect to a table of rays."""

    def __init__(self, x: Tensor, shape: tuple[int, ...], flat: bool) -> None:
        self.x = x.contiguous()

    def __call__(self, rays: Rays3D, y: Tensor) -> Tensor:
        table = rays.axis.to(y.device), rays.table.detach().T.to(y).contiguous()
        sums = launch(moments, len(rays), self.x, y.new_empty(len(y), 5, len(rays)), *table, *rays.shape)
        return (sums * y[:, None]).sum(0).T.to(rays.table)
