"""A whole PET sinogram. Each thread works its ray out from its line and its plane, so no table of rays is stored.

With time of flight, one march serves all times. It goes from time bin to time bin, and holds in registers the few
bins that a sample there reaches.
"""

import math
from functools import cached_property
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.joseph_3d import Joseph3D, Marching
from diffrecon._kernels.gpu.launch import items, launch
from diffrecon._kernels.gpu.layout import Images, group_size, of_samples, strides
from diffrecon._kernels.gpu.march import add, centred_cdf, locate, march, ray_through, read, steps_inside
from diffrecon._kernels.reference import sinogram as reference
from diffrecon._kernels.tables.rays_3d import REACH
from diffrecon._kernels.tables.ring_lines import RingLines

_FAR = 1e4  # mm: beyond any volume, and still an exact count of steps in float32
_REGISTERS = 64  # for the bins that a thread holds; it has 255 in all, and fewer let more threads run


@triton.jit
def _ray(item: tl.tensor, lines: tl.tensor, planes: tl.tensor, sizes: tl.tensor, real: tl.constexpr) -> Any:
    count, bins = sizes
    line, plane = lines + (item // bins // count * bins + item % bins) * 5, planes + item // bins % count * 3
    middle = tl.load(plane), tl.load(line), tl.load(line + 1)
    way = tl.load(plane + 1), tl.load(line + 2), tl.load(line + 3)
    shadow, rise = tl.load(line + 4), tl.load(plane + 2)
    return ray_through(middle, way, tl.sqrt(shadow * shadow + rise * rise), real)


@triton.jit
def sinogram(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    lines: tl.tensor,
    planes: tl.tensor,
    sizes: tl.tensor,
    shape: tl.tensor,
    FLAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    item, live, group = items(count, BLOCK, INDEX)
    ray = _ray(item, lines, planes, sizes, data.dtype.element_ty)[0]
    march(memory, of_samples(data, count, group, item, SAMPLES), ray, live, group, shape, FLAT, TRANSPOSED, SAMPLES)


@triton.jit
def _edge(edges: tl.tensor, index: tl.tensor, times: tl.tensor) -> Any:
    return tl.load(edges + tl.minimum(tl.maximum(index, 0), times))


@triton.jit
def _shares(place: tl.tensor, limits: tl.tensor, SIDE: tl.constexpr) -> Any:
    """A sample's share in its own bin and ``SIDE`` on both sides, from the edges between those. All is in sigmas."""
    below = tl.full(place.shape, -0.5, place.dtype)
    shares = ()
    for edge in tl.static_range(2 * SIDE):
        above = centred_cdf(limits[edge] - place)
        shares, below = shares + (tl.maximum(above - below, 0.0),), above
    return shares + (tl.maximum(0.5 - below, 0.0),)


@triton.jit
def timed_sinogram(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    lines: tl.tensor,
    planes: tl.tensor,
    sizes: tl.tensor,
    shape: tl.tensor,
    edges: tl.tensor,
    times: tl.tensor,
    SIDE: tl.constexpr,
    FLAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """``edges`` are the bins' in sigmas, and then follows the sigma in mm. The outer two lie beyond the volume."""
    item, live, group = items(count, BLOCK, INDEX)
    ray, middle, rate = _ray(item, lines, planes, sizes, data.dtype.element_ty)
    own = of_samples(data, tl.cast(count, INDEX) * times, group, item * times, SAMPLES)
    cells = strides(ray[0], group, shape, FLAT)
    enter, leave = steps_inside(ray, live, shape, FLAT)
    steps = tl.load(edges + times + 1) * rate
    sigmas, zero = 1 / steps, tl.zeros(own.shape, rate.dtype)
    held = ()
    for _ in tl.static_range(2 * SIDE + 1):
        held = held + (zero,)
    for time in range(-SIDE, times + SIDE):
        newest = tl.load(own + time + SIDE, time + SIDE < times, 0.0) * ray[5] if TRANSPOSED else zero
        moved = ()
        for slot in tl.static_range(1, 2 * SIDE + 1):
            moved = moved + (held[slot],)
        held = moved + (newest,)
        limits = ()
        for edge in tl.static_range(1 - SIDE, SIDE + 1):
            limits = limits + (_edge(edges, time + edge, times),)
        near = tl.ceil(middle + limits[SIDE - 1] * steps).to(tl.int32)
        far = tl.ceil(middle + limits[SIDE] * steps).to(tl.int32)
        first, last = tl.maximum(tl.minimum(near, far), enter), tl.minimum(tl.maximum(near, far) - 1, leave)
        for step in range(tl.max(last - first + 1)):
            k = first + step
            place, shares = locate(ray, cells, k, k <= last, FLAT), _shares((k - middle) * sigmas, limits, SIDE)
            if TRANSPOSED:
                value = zero
                for slot in tl.static_range(2 * SIDE + 1):
                    value += held[slot] * shares[slot]
                add(memory, place, cells[2], value, k <= last, FLAT, SAMPLES)
            else:
                value = read(memory, place, cells[2], FLAT, SAMPLES)
                sums = ()
                for slot in tl.static_range(2 * SIDE + 1):
                    sums = sums + (held[slot] + value * shares[slot],)
                held = sums
        if not TRANSPOSED:
            tl.store(own + time - SIDE, held[0] * ray[5], live & (time >= SIDE))


def Sinogram(table: RingLines, dtype: torch.dtype, device: torch.device) -> Any:
    """Time bins so fine that a sample reaches more of them than a thread can hold each march by themselves."""
    if len(table.edges) and _held_words(table, dtype) > _REGISTERS:
        return reference.Sinogram(table, dtype, device, Joseph3D)
    return _SharedMarch(table, dtype, device)


def _side(table: RingLines) -> int:
    """How many time bins a sample reaches on each side of its own."""
    return math.ceil(REACH * table.sigma / table.edges.clamp(-_FAR, _FAR).diff().min())


def _held_words(table: RingLines, dtype: torch.dtype) -> int:
    return (2 * _side(table) + 1) * dtype.itemsize // 4


class _SharedMarch(Marching):
    def __init__(self, table: RingLines, dtype: torch.dtype, device: torch.device) -> None:
        self.table, self.dtype, self.device = table, dtype, device
        self.data_count = math.prod(table.data_shape)
        views, planes, bins, times = table.data_shape
        self.count, self.flat = views * planes * bins, table.shape[0] == 1 and not table.planes.any()
        tables = [t.contiguous().to(device) for t in (table.lines, table.planes)]
        self.arguments: Any = *tables, (planes, bins), table.shape
        self.kernel, self.constants, self.most_samples = sinogram, {}, 4
        if len(table.edges):
            edges = table.edges.clamp(-_FAR, _FAR) / table.sigma
            self.arguments += torch.cat([edges, edges.new_tensor([table.sigma])]).to(device, dtype), times
            self.kernel, self.constants = timed_sinogram, {"SIDE": _side(table), "warps": 1}
            room = _REGISTERS // _held_words(table, dtype)
            self.most_samples = 4 if room >= 4 else 2 if room >= 2 else 1

    @cached_property
    def reference(self) -> reference.Sinogram:
        return reference.Sinogram(self.table, self.dtype, self.device)

    def _images(self, like: Tensor, atomic: bool = False) -> Images:
        return Images(like, self.table.shape, self.flat, group_size(len(like), self.most_samples, atomic))

    def _march(self, images: Images, y: Tensor, transposed: bool) -> None:
        constants: Any = {"FLAT": self.flat, "TRANSPOSED": transposed, "SAMPLES": images.samples} | self.constants
        launch(self.kernel, self.count, images.groups, images.memory, y, *self.arguments, **constants)
