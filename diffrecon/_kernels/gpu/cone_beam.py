"""The cone beam. Each thread works its ray out from its view's vectors, so no table of rays is stored."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.cone_beam_transpose import cone_gather, view_table
from diffrecon._kernels.gpu.launch import items, launch
from diffrecon._kernels.gpu.layout import Images, at, group_size, of_samples
from diffrecon._kernels.gpu.march import march, ray_through
from diffrecon._kernels.tables.cone_views import ConeViews


@triton.jit
def _toward(view: tl.tensor, row: tl.tensor, column: tl.tensor) -> Any:
    """Along one axis, the way from the source to a bin."""
    return tl.load(view + 3) + column * tl.load(view + 6) + row * tl.load(view + 9)


@triton.jit
def _ray(item: tl.tensor, vectors: tl.tensor, spacing: tl.tensor, panel: tl.tensor, real: tl.constexpr) -> Any:
    rows, bins = panel
    view, row, column = vectors + item // bins // rows * 12, item // bins % rows, item % bins
    way = _toward(view, row, column), _toward(view + 1, row, column), _toward(view + 2, row, column)
    z, y, x = way[0] * tl.load(spacing), way[1] * tl.load(spacing + 1), way[2] * tl.load(spacing + 2)
    source = tl.load(view), tl.load(view + 1), tl.load(view + 2)
    return ray_through(source, way, tl.sqrt(z * z + y * y + x * x), real)[0]


@triton.jit
def cone(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    vectors: tl.tensor,
    spacing: tl.tensor,
    panel: tl.tensor,
    shape: tl.tensor,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    item, live, group = items(count, BLOCK, INDEX)
    ray = _ray(item, vectors, spacing, panel, data.dtype.element_ty)
    march(memory, of_samples(data, count, group, item, SAMPLES), ray, live, group, shape, False, False, SAMPLES)


@triton.jit
def cone_weigh(
    count: tl.tensor,
    data: tl.tensor,
    weighted: tl.tensor,
    axes: tl.tensor,
    vectors: tl.tensor,
    spacing: tl.tensor,
    panel: tl.tensor,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Give the gather each datum times its samples' length, and the axis that the forward kernel chose for it."""
    item, live, group = items(count, BLOCK, INDEX)
    ray = _ray(item, vectors, spacing, panel, data.dtype.element_ty)
    value = tl.load(of_samples(data, count, group, item, SAMPLES))
    tl.store(at(weighted, group * count + item, SAMPLES), value * ray[5], live)
    tl.store(axes + item, ray[0].to(tl.int8), live & (group == 0))


class Cone:
    def __init__(self, panels: ConeViews, dtype: torch.dtype, device: torch.device) -> None:
        self.panels, self.count = panels, math.prod(panels.data_shape)
        spacing = torch.tensor(panels.spacing, dtype=torch.float64, device="cpu")
        self.tables = panels.vectors.contiguous().to(device), spacing.to(device), tuple(panels.bins)
        self.views = view_table(panels).to(device, dtype)

    def forward(self, x: Tensor) -> Tensor:
        y, images = x.new_empty(len(x), self.count), Images(x, self.panels.shape, False, group_size(len(x))).fill(x)
        launch(cone, self.count, images.groups, images.memory, y, *self.tables, images.shape, SAMPLES=images.samples)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        samples, x = group_size(len(y)), y.new_empty(len(y), math.prod(self.panels.shape))
        groups, rays = len(y) // samples, (torch.empty_like(y), y.new_empty(self.count, dtype=torch.int8))
        launch(cone_weigh, self.count, groups, y, *rays, *self.tables, SAMPLES=samples)
        sizes = self.panels.data_shape, self.panels.shape
        launch(cone_gather, x.shape[1], groups, *rays, x, self.views, *sizes, warps=1, SAMPLES=samples)
        return x
