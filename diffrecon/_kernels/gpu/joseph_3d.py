"""Joseph's method along rays from a table. The transpose adds atomically, since they may lie anywhere."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.launch import atomics_allowed, items, launch
from diffrecon._kernels.gpu.layout import Images, group_size, of_samples, strides
from diffrecon._kernels.gpu.march import REACH, add, centred_cdf, locate, march, narrow, read, steps_inside
from diffrecon._kernels.reference import joseph_3d as reference
from diffrecon._kernels.tables.rays_3d import Rays3D


@triton.jit
def load_ray(axes: tl.tensor, table: tl.tensor, count: tl.tensor, item: tl.tensor) -> Any:
    """The table is stored by columns, so these loads coalesce."""
    ray = (tl.load(axes + item).to(tl.int32),)
    for _ in tl.static_range(5):
        ray, item = ray + (tl.load(table + item),), item + count
    return ray


@triton.jit
def listed(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    axes: tl.tensor,
    table: tl.tensor,
    shape: tl.tensor,
    FLAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    item, live, group = items(count, BLOCK, INDEX)
    own = of_samples(data, count, group, item, SAMPLES)
    march(memory, own, load_ray(axes, table, count, item), live, group, shape, FLAT, TRANSPOSED, SAMPLES)


@triton.jit
def timed(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    axes: tl.tensor,
    table: tl.tensor,
    shape: tl.tensor,
    FLAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Each ray begins at its own time-of-flight window. The windows are equally long, so no thread waits for long."""
    item, live, group = items(count, BLOCK, INDEX)
    own, ray = of_samples(data, count, group, item, SAMPLES), load_ray(axes, table, count, item)
    window = table + item + tl.full((), 5, INDEX) * count
    low, high, rate = tl.load(window), tl.load(window + count), tl.load(window + count + count)
    cells = strides(ray[0], group, shape, FLAT)
    enter, leave = narrow(steps_inside(ray, live, shape, FLAT), 0.0, rate, low - REACH, high + REACH)
    total = tl.load(own) * ray[5] if TRANSPOSED else tl.zeros(own.shape, rate.dtype)
    for step in range(tl.max(leave - enter + 1)):
        k = enter + step
        place = locate(ray, cells, k, k <= leave, FLAT)
        weight = tl.maximum(centred_cdf(high - rate * k) - centred_cdf(low - rate * k), 0.0)
        if TRANSPOSED:
            add(memory, place, cells[2], total * weight, k <= leave, FLAT, SAMPLES)
        else:
            total += read(memory, place, cells[2], FLAT, SAMPLES) * weight
    if not TRANSPOSED:
        tl.store(own, total * ray[5], live)


class Marching(ABC):
    """A kernel that follows each ray through the image, and in its transpose adds along the ray atomically."""

    data_count: int  # of one sample

    @property
    @abstractmethod
    def reference(self) -> Any: ...

    @abstractmethod
    def _images(self, like: Tensor, atomic: bool = False) -> Images: ...

    @abstractmethod
    def _march(self, images: Images, y: Tensor, transposed: bool) -> None: ...

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), self.data_count)
        self._march(self._images(x).fill(x), y, transposed=False)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        if not atomics_allowed():
            return self.reference.adjoint(y)
        self._march(images := self._images(y, atomic=True), y, transposed=True)
        return images.total()


class Joseph3D(Marching):
    def __init__(self, rays: Rays3D, device: torch.device) -> None:
        self.rays, self.device, self.data_count = rays, device, len(rays)
        self.table = rays.axis.to(device), rays.table.T.contiguous().to(device)
        self.flat = rays.shape[0] == 1 and bool(rays.axis.all()) and not rays.table[:, :2].any()

    @cached_property
    def reference(self) -> reference.Joseph3D:
        return reference.Joseph3D(self.rays, self.device)

    def _images(self, like: Tensor, atomic: bool = False) -> Images:
        return Images(like, self.rays.shape, self.flat, group_size(len(like), atomic=atomic))

    def _march(self, images: Images, y: Tensor, transposed: bool) -> None:
        kernel = timed if self.rays.table.shape[1] > 5 else listed
        constants: Any = {"FLAT": self.flat, "TRANSPOSED": transposed, "SAMPLES": images.samples}
        launch(kernel, len(self.rays), images.groups, images.memory, y, *self.table, images.shape, **constants)
