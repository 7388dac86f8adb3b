"""Joseph's method in 3D on the CPU.

The volume is taken a band of slices at a time, which stays in the cache however the rays are ordered. A band is stored
as ``(slices, a, b, 2)``, each voxel beside its neighbour along ``a``, so a sample's four corners are one short vector.
In the transpose each band belongs to one thread.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel, parallel
from diffrecon._kernels.tables.rays_3d import AXES, ERF, REACH, TOTAL, Rays3D

BAND = 16
_BLOCK = 16  # rays whose samples are located together
_STEPS, _BLOCKS, _CORNERS = (0,) * BAND, (0,) * _BLOCK, (0,) * 4


@inline
def centred_cdf(t: Any) -> Any:
    size = v.maximum(v.absolute(t), 1e-30)
    x = v.minimum(size, REACH) * 0.5**0.5
    total = v.fma(
        v.fma(v.fma(v.fma(v.fma(v.fma(x, ERF[0], ERF[1]), x, ERF[2]), x, ERF[3]), x, ERF[4]), x, ERF[5]), x, 1
    )
    for _ in range(4):
        total = total * total
    return t * (total - 1) / (size * total * TOTAL)


@inline
def _misses(start: float, slope: float, top: int, low: float, high: float) -> Any:
    first, last = start + slope * top, start + slope * (top + BAND - 1)
    return (max(first, last) <= low) | (min(first, last) >= high)


@inline
def _locate(first: int, last: int, top: int, band: Any, table: Any, work: Any) -> int:
    """Record the offsets and corner weights of the rays that meet the band."""
    targets, offsets, weights = work
    height, width = band.shape[1] - 2, band.shape[2] - 3
    step, count = v.ramp(band, _STEPS) + top, 0
    for ray in range(first, last):
        if _misses(table[ray, 0], table[ray, 1], top, -1.01, height + 0.01) | _misses(
            table[ray, 2], table[ray, 3], top, -1.01, width + 0.01
        ):
            continue
        weight = v.full(band, table[ray, 4], _STEPS)
        if table.shape[1] > 5:
            low, high, rate = table[ray, 5], table[ray, 6], table[ray, 7]
            if _misses(0.0, rate, top, low - REACH, high + REACH):
                continue
            share = centred_cdf(v.fma(-rate, step, high)) - centred_cdf(v.fma(-rate, step, low))
            weight = weight * v.maximum(share, 0)
        a = v.minimum(v.maximum(v.fma(table[ray, 1], step, table[ray, 0]), -1), height)
        b = v.minimum(v.maximum(v.fma(table[ray, 3], step, table[ray, 2]), -1), width)
        row, column = v.floor(a), v.floor(b)
        far = (a - row) * weight
        near, right = weight - far, b - column
        cell = (v.ramp(offsets, _STEPS) * (height + 2) + v.to_int(row) + 1) * (width + 3) + v.to_int(column) + 1
        targets[count] = ray
        v.store(offsets, count * BAND, cell + cell)
        corners = v.interleave(
            v.interleave(near - near * right, near * right), v.interleave(far - far * right, far * right)
        )
        v.store(weights, count * 4 * BAND, corners)
        count += 1
    return count


@inline
def _workspace(band: Any) -> Any:
    step = v.ramp(band, _STEPS)
    index = v.to_int(step)
    return v.scratch(index, _STEPS), v.scratch(index, _BLOCKS), v.scratch(v.twice(v.twice(step)), _BLOCKS)


@kernel
def _gather(first: int, last: int, top: int, band: Any, table: Any, sums: Any) -> None:
    work = targets, offsets, weights = _workspace(band)
    for block in range(first, last, _BLOCK):
        for slot in range(_locate(block, min(block + _BLOCK, last), top, band, table, work)):
            even = odd = v.full(band, 0, _CORNERS)
            for pair in range(0, BAND, 2):
                k = slot * BAND + pair
                even = v.fma(v.load(band, offsets[k], _CORNERS), v.load(weights, 4 * k, _CORNERS), even)
                odd = v.fma(v.load(band, offsets[k + 1], _CORNERS), v.load(weights, 4 * k + 4, _CORNERS), odd)
            sums[targets[slot]] += v.total(even + odd)


@kernel
def _scatter(top: int, band: Any, table: Any, data: Any) -> None:
    work = targets, offsets, weights = _workspace(band)
    for block in range(0, len(table), _BLOCK):
        slots = _locate(block, min(block + _BLOCK, len(table)), top, band, table, work)
        for phase in range(4):  # neighbouring rays overlap, and reading half of a fresh store stalls the processor
            for slot in range(phase, slots, 4):
                value = data[targets[slot]]
                for step in range(BAND):
                    k = slot * BAND + step
                    before = v.load(band, offsets[k], _CORNERS)
                    v.store(band, offsets[k], v.fma(value, v.load(weights, 4 * k, _CORNERS), before))


@kernel
def _pack(first: int, last: int, top: int, volume: Any, strides: Any, band: Any) -> None:
    for a in range(first, last):
        for k in range(BAND):
            at, present = (top + k) * strides[0] + a * strides[1], top + k < strides[3]
            for b in range(band.shape[2] - 3):
                band[k, a + 1, b + 1, 0] = band[k, a, b + 1, 1] = volume[at + b * strides[2]] if present else 0


@kernel
def _unpack(top: int, volume: Any, strides: Any, band: Any) -> None:
    for a in range(band.shape[1] - 2):
        for k in range(min(BAND, strides[3] - top)):
            at = (top + k) * strides[0] + a * strides[1]
            for b in range(band.shape[2] - 3):
                volume[at + b * strides[2]] += band[k, a + 1, b + 1, 0] + band[k, a, b + 1, 1]


class _Axis:
    """The rays that march along one axis."""

    def __init__(self, rays: Rays3D, axis: int) -> None:
        self.rays = (rays.axis == axis).nonzero()[:, 0]
        self.table, (_, rows, columns) = rays.table.index_select(0, self.rays), rays.shape
        steps, height, width = (rays.shape[k] for k in AXES[axis])
        self.strides = (*((rows * columns, columns, 1)[k] for k in AXES[axis]), steps)
        self.tops, self.band_shape = range(0, steps, BAND), (BAND, height + 2, width + 3, 2)

    def project(self, volume: Tensor, data: Tensor) -> None:
        band, sums = volume.new_zeros(self.band_shape), volume.new_zeros(len(self.rays))
        for top in self.tops:
            parallel(_pack, band.shape[1] - 2, band.numel(), top, volume, self.strides, band)
            parallel(_gather, len(sums), 4 * BAND * len(sums), top, band, self.table, sums, pieces=4)
        data.index_copy_(0, self.rays, sums)

    def backproject(self, data: Tensor, volume: Tensor) -> None:
        def work(first: int, last: int, table: Any, values: Any, target: Any) -> None:
            for top in self.tops[first:last]:
                band = np.zeros(self.band_shape, target.dtype)
                _scatter(top, band, table, values)
                _unpack(top, target, self.strides, band)

        cost = len(self.tops) * 4 * BAND * len(self.rays)
        parallel(work, len(self.tops), cost, self.table, data.index_select(0, self.rays), volume, pieces=16)


class Joseph3D:
    def __init__(self, rays: Rays3D, device: torch.device) -> None:
        self.sizes = len(rays), rays.shape[0] * rays.shape[1] * rays.shape[2]
        self.axes = [axis for k in range(3) if len((axis := _Axis(rays, k)).rays)]

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), self.sizes[0])
        for volume, data in zip(x, y):
            for axis in self.axes:
                axis.project(volume, data)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), self.sizes[1])
        for volume, data in zip(x, y):
            for axis in self.axes:
                axis.backproject(data, volume)
        return x
