"""The derivative of Joseph's sums with respect to each ray's place."""

import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.joseph_3d import load_ray
from diffrecon._kernels.gpu.launch import items, launch
from diffrecon._kernels.gpu.layout import Images, at, group_size, of_samples, strides
from diffrecon._kernels.gpu.march import between, locate, steps_inside, together
from diffrecon._kernels.tables.rays_3d import Rays3D


@triton.jit
def moments(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    results: tl.tensor,
    axes: tl.tensor,
    table: tl.tensor,
    shape: tl.tensor,
    FLAT: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    item, live, group = items(count, BLOCK, INDEX)
    ray = load_ray(axes, table, count, item)
    cells = strides(ray[0], group, shape, FLAT)
    enter, leave = steps_inside(ray, live, shape, FLAT)
    first, last = together((enter, leave))
    total = tl.zeros((BLOCK, SAMPLES), ray[5].dtype)
    by_a, by_da, by_b, by_db = total, total, total, total
    for k in range(first, last + 1):
        cell, far, right = locate(ray, cells, k, (k >= enter) & (k <= leave), FLAT)
        left, beside = tl.load(at(memory, cell, SAMPLES)), tl.load(at(memory, cell + 1, SAMPLES))
        value, slope = between(left, beside, right), beside - left
        if not FLAT:
            left, beside = (
                tl.load(at(memory, cell + cells[2], SAMPLES)),
                tl.load(at(memory, cell + cells[2] + 1, SAMPLES)),
            )
            rise = between(left, beside, right) - value
            value, slope = value + far * rise, between(slope, beside - left, far)
            by_a, by_da = by_a + rise, by_da + rise * k
        total, by_b, by_db = total + value, by_b + slope, by_db + slope * k
    pull = tl.load(of_samples(data, count, group, item, SAMPLES))
    sums = by_a * ray[5], by_da * ray[5], by_b * ray[5], by_db * ray[5], total
    for column in tl.static_range(5):
        tl.store(results + (group * 5 + column) * count + item, tl.sum(sums[column] * pull, 1)[:, None], live)


class RayGradients:
    """For these images, the gradient of ``<A x, y>`` with respect to a table of rays on their device."""

    def __init__(self, x: Tensor, shape: tuple[int, ...], flat: bool) -> None:
        self.images, self.flat = Images(x, shape, flat, group_size(len(x))).fill(x.detach().contiguous()), flat

    def __call__(self, rays: Rays3D, y: Tensor) -> Tensor:
        images, table = self.images, rays.table.detach().T.to(y.dtype).contiguous()
        sums = y.new_empty(images.groups, 5, len(rays))
        arguments = images.memory, y.contiguous(), sums, rays.axis.contiguous(), table, rays.shape
        launch(moments, len(rays), images.groups, *arguments, FLAT=self.flat, SAMPLES=images.samples)
        return sums.sum(0).T.to(rays.table.dtype)
