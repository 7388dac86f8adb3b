"""Joseph's method in Triton, with a thread for each ray. The transpose adds atomically, since rays may lie anywhere."""

import math
from functools import cached_property
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.items import items
from diffrecon._kernels.gpu.launch import atomics_allowed, launch
from diffrecon._kernels.reference import joseph_3d as reference
from diffrecon._kernels.tables import rays_3d as tables

_REACH, _TOTAL, _ERF = tl.constexpr(tables.REACH), tl.constexpr(tables.TOTAL), tl.constexpr(tables.ERF)


@triton.jit
def _cdf(t: tl.tensor) -> Any:
    x = tl.minimum(tl.abs(t), _REACH) * tl.full((), 0.7071067811865476, t.dtype)
    total = tl.zeros_like(x)
    for k in tl.static_range(7):
        total = total * x + tl.full((), _ERF[k], t.dtype)
    for _ in tl.static_range(4):
        total = total * total
    return tl.where(t < 0, -1.0, 1.0) * (1 - 1 / total) / tl.full((), _TOTAL, t.dtype)


@triton.jit
def arrange(axis: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> Any:
    """Three values in array order as those of the marching axis, ``a`` and ``b``."""
    return tl.where(axis == 0, z, tl.where(axis == 1, y, x)), tl.where(axis == 0, y, z), tl.where(axis == 2, y, x)


@triton.jit
def _narrow(
    start: tl.tensor, slope: tl.tensor, low: tl.tensor, high: tl.tensor, enter: tl.tensor, leave: tl.tensor
) -> Any:
    rate = tl.where(tl.abs(slope) > 1e-9, slope, 1e-9)
    p, q = (low - start) / rate, (high - start) / rate
    return tl.maximum(enter, tl.minimum(p, q)), tl.minimum(leave, tl.maximum(p, q))


@triton.jit
def walk(
    axis: tl.tensor,
    a: tl.tensor,
    da: tl.tensor,
    b: tl.tensor,
    db: tl.tensor,
    live: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
) -> Any:
    """Each ray's sizes and 64-bit strides along its three axes, and the steps at which it may meet the volume."""
    steps, height, width = arrange(axis, slices, rows, columns)
    one = tl.full(axis.shape, 1, tl.int64)
    forward, down, across = arrange(axis, one * rows * columns, one * columns, one)
    enter, leave = _narrow(a, da, -1.01, height + 0.01, tl.zeros_like(a), tl.where(live, steps - 1, -1).to(a.dtype))
    enter, leave = _narrow(b, db, -1.01, width + 0.01, enter, leave)
    return height, width, forward, down, across, enter, leave


@triton.jit
def march(
    source: tl.tensor,
    target: tl.tensor,
    count: tl.tensor,
    item: tl.tensor,
    sample: tl.tensor,
    live: tl.tensor,
    present: tl.tensor,
    ray: tl.tensor,
    window: tl.tensor,
    shape: tl.tensor,
    FLAT: tl.constexpr,
    TIMED: tl.constexpr,
    TRANSPOSED: tl.constexpr,
) -> None:
    """Sum the volume along the rays, or spread their data along them. ``FLAT`` rays stay in slice zero."""
    axis, a, da, b, db, length = ray
    slices, rows, columns = shape
    height, width, forward, down, across, enter, leave = walk(axis, a, da, b, db, live, slices, rows, columns)
    if TIMED:
        enter, leave = _narrow(0.0, window[2], window[0] - _REACH, window[1] + _REACH, enter, leave)
    # The whole block steps together, so that neighbouring rays touch neighbouring memory.
    first = tl.min(tl.where(enter <= leave, enter, 1e9)).to(tl.int32)
    last = tl.max(tl.where(enter <= leave, leave, -1.0)).to(tl.int32)
    volume, at = (target if TRANSPOSED else source) + sample * slices * rows * columns, sample * count + item
    total = tl.load(source + at, live & present, 0.0) if TRANSPOSED else tl.zeros(at.shape, a.dtype)
    for k in range(first, last + 1):
        p, q, weight = a + da * k, b + db * k, length
        if TIMED:
            weight *= tl.maximum(_cdf(window[1] - window[2] * k) - _cdf(window[0] - window[2] * k), 0.0)
        top, left, active = tl.floor(p), tl.floor(q), (k >= enter) & (k <= leave)
        for corner in tl.static_range(2 if FLAT else 4):
            i, j = top.to(tl.int32) + corner // 2, left.to(tl.int32) + corner % 2
            share = weight * (p - top if corner // 2 else 1 - (p - top)) * (q - left if corner % 2 else 1 - (q - left))
            inside = active & (i >= 0) & (i < height) & (j >= 0) & (j < width) & present
            voxel = volume + (k * forward + i * down + j * across)
            if TRANSPOSED:
                tl.atomic_add(voxel, total * share, inside, sem="relaxed")
            else:
                total += tl.load(voxel, inside, 0.0) * share
    if not TRANSPOSED:
        tl.store(target + at, total, live & present)


@triton.jit
def load_rays(axes: tl.tensor, table: tl.tensor, count: tl.tensor, item: tl.tensor, live: tl.tensor) -> Any:
    """The table is stored by columns, so these loads coalesce."""
    entry, step = table + item, tl.full((), 1, tl.int64) * count
    return (
        tl.load(axes + item, live, 1).to(tl.int32),
        tl.load(entry, live, 0.0),
        tl.load(entry + step, live, 0.0),
        tl.load(entry + 2 * step, live, 0.0),
        tl.load(entry + 3 * step, live, 0.0),
        tl.load(entry + 4 * step, live, 0.0),
    )


@triton.jit
def listed(
    source: tl.tensor,
    target: tl.tensor,
    batch: tl.tensor,
    count: tl.tensor,
    axes: tl.tensor,
    table: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    FLAT: tl.constexpr,
    TIMED: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    BLOCK: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    item, sample, live, present = items(batch, count, BLOCK, SAMPLES)
    entry, step, timed = table + item, tl.full((), 1, tl.int64) * count, live & TIMED
    window = (
        tl.load(entry + 5 * step, timed, 0.0),
        tl.load(entry + 6 * step, timed, 0.0),
        tl.load(entry + 7 * step, timed, 0.0),
    )
    ray = load_rays(axes, table, count, item, live)
    march(
        source,
        target,
        count,
        item,
        sample,
        live,
        present,
        ray,
        window,
        (slices, rows, columns),
        FLAT,
        TIMED,
        TRANSPOSED,
    )


class Joseph3D:
    def __init__(self, rays: tables.Rays3D, device: torch.device) -> None:
        self.rays, self.device = rays, device
        self.arguments = rays.axis.to(device), rays.table.T.contiguous().to(device), *rays.shape
        flat = rays.shape[0] == 1 and bool(rays.axis.all()) and not rays.table[:, :2].any()
        self.constants = {"FLAT": flat, "TIMED": rays.table.shape[1] > 5}

    @cached_property
    def reference(self) -> reference.Joseph3D:
        return reference.Joseph3D(self.rays, self.device)

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), len(self.rays))
        return launch(listed, len(self.rays), x, y, *self.arguments, **self.constants, TRANSPOSED=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if not atomics_allowed():
            return self.reference.adjoint(y)
        x = y.new_zeros(len(y), math.prod(self.rays.shape))
        return launch(listed, len(self.rays), y, x, *self.arguments, **self.constants, TRANSPOSED=True)
