"""One ray's steps by Joseph's method, for every kernel that has a thread for each ray.

A ray is ``axis, a, da, b, db, length``, as in ``Rays3D``. ``FLAT`` rays stay in slice zero.
"""

from typing import Any

import triton
import triton.language as tl

from diffrecon._kernels.gpu.layout import at, strides
from diffrecon._kernels.tables import rays_3d

REACH = tl.constexpr(rays_3d.REACH)
_TOTAL, _ERF, _TIE = tl.constexpr(rays_3d.TOTAL), tl.constexpr(rays_3d.ERF), tl.constexpr(rays_3d.TIE)
#: In voxels. Where rounding decides whether a sample counts, its weight is nil either way.
SLACK = tl.constexpr(0.01)


@triton.jit
def centred_cdf(t: tl.tensor) -> Any:
    x = tl.minimum(tl.abs(t), REACH) * tl.full((), 0.5**0.5, t.dtype)
    total = tl.full(x.shape, _ERF[0], t.dtype)
    for k in tl.static_range(1, 7):
        total = tl.fma(total, x, tl.full(x.shape, _ERF[k], t.dtype))
    for _ in tl.static_range(4):
        total = total * total
    size = (1 - 1 / total) * tl.full((), 1 / _TOTAL, t.dtype)
    return tl.where(t < 0, -size, size)


@triton.jit
def arrange(axis: tl.tensor, z: tl.tensor, y: tl.tensor, x: tl.tensor) -> Any:
    """Three values in array order as those of the marching axis, ``a`` and ``b``."""
    return tl.where(axis == 0, z, tl.where(axis == 1, y, x)), tl.where(axis == 0, y, z), tl.where(axis == 2, y, x)


@triton.jit
def ray_through(point: tl.tensor, way: tl.tensor, millimetres: tl.tensor, real: tl.constexpr) -> Any:
    """The ray through a point along a way of that length, then the point's step, and the steps in each millimetre.

    The point may be far away, so the arguments are float64.
    """
    dz, dy, dx = way
    tie = tl.full((), _TIE, tl.float64)
    axial = tl.abs(dz) > tl.maximum(tl.abs(dy), tl.abs(dx))
    axis = tl.where(axial, 0, tl.where(tl.abs(dy) >= tl.abs(dx) * tie, 1, 2))
    k, a, b = arrange(axis, point[0], point[1], point[2])
    dk, da, db = arrange(axis, dz, dy, dx)
    da, db, rate = da / dk, db / dk, dk / millimetres
    ray = axis, (a - da * k).to(real), da.to(real), (b - db * k).to(real), db.to(real), tl.abs(1 / rate).to(real)
    return ray, k.to(real), rate.to(real)


@triton.jit
def narrow(span: tl.tensor, start: tl.tensor, slope: tl.tensor, low: tl.tensor, high: tl.tensor) -> Any:
    """The part of a span of steps in which ``start + slope * step`` lies between two limits. It may be empty."""
    rate = tl.where(tl.abs(slope) > 1e-9, slope, 1e-9)
    p, q = (-start + low) / rate, (-start + high) / rate
    first, last = span[0].to(p.dtype), span[1].to(p.dtype)
    enter = tl.minimum(tl.maximum(first, tl.ceil(tl.minimum(p, q))), last + 1)
    leave = tl.maximum(tl.minimum(last, tl.floor(tl.maximum(p, q))), first - 1)
    return enter.to(tl.int32), leave.to(tl.int32)


@triton.jit
def steps_inside(ray: tl.tensor, live: tl.tensor, shape: tl.tensor, FLAT: tl.constexpr) -> Any:
    """The first and the last step at which each ray meets the volume."""
    axis, a, da, b, db, _ = ray
    steps, height, width = arrange(axis, shape[0], shape[1], shape[2])
    span = narrow((tl.zeros_like(axis), tl.where(live, steps - 1, -1)), b, db, -1 - SLACK, width + SLACK)
    if not FLAT:
        span = narrow(span, a, da, -1 - SLACK, height + SLACK)
    return span


@triton.jit
def locate(ray: tl.tensor, cells: tl.tensor, k: tl.tensor, active: tl.tensor, FLAT: tl.constexpr) -> Any:
    """A step's first cell, and the way from it along ``a`` and ``b``. An idle ray reads the empty border."""
    _, a, da, b, db, _ = ray
    origin, forward, down = cells
    step = (k + tl.zeros(a.shape, tl.int32)).to(a.dtype)
    q = tl.fma(db, step, b)
    left = tl.floor(q)
    cell, far = origin + k * forward + left.to(tl.int32), a
    if not FLAT:
        p = tl.fma(da, step, a)
        top = tl.floor(p)
        cell, far = cell + top.to(tl.int32) * down, p - top
    return tl.where(active, cell, 0), far, q - left


@triton.jit
def between(near: tl.tensor, far: tl.tensor, way: tl.tensor) -> Any:
    return tl.fma(tl.broadcast_to(way, near.shape), far - near, near)


@triton.jit
def read(memory: tl.tensor, place: tl.tensor, down: tl.tensor, FLAT: tl.constexpr, SAMPLES: tl.constexpr) -> Any:
    cell, far, right = place
    first = at(memory, cell, SAMPLES)
    value = between(tl.load(first), tl.load(first + SAMPLES), right)
    if not FLAT:
        second = at(memory, cell + down, SAMPLES)
        value = between(value, between(tl.load(second), tl.load(second + SAMPLES), right), far)
    return value


@triton.jit
def _add_to_pair(
    first: tl.tensor, value: tl.tensor, right: tl.tensor, active: tl.tensor, SAMPLES: tl.constexpr
) -> None:
    share = value * right
    tl.atomic_add(first, value - share, active, sem="relaxed")
    tl.atomic_add(first + SAMPLES, share, active, sem="relaxed")


@triton.jit
def add(
    memory: tl.tensor,
    place: tl.tensor,
    down: tl.tensor,
    value: tl.tensor,
    active: tl.tensor,
    FLAT: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """The transpose of ``read``."""
    cell, far, right = place
    if not FLAT:
        _add_to_pair(at(memory, cell + down, SAMPLES), value * far, right, active, SAMPLES)
        value = value - value * far
    _add_to_pair(at(memory, cell, SAMPLES), value, right, active, SAMPLES)


@triton.jit
def together(span: tl.tensor) -> Any:
    """The steps of a whole block, whose rays then touch neighbouring memory at each one."""
    enter, leave = span
    return tl.min(tl.where(enter <= leave, enter, 1 << 30)), tl.max(tl.where(enter <= leave, leave, -1))


@triton.jit
def march(
    memory: tl.tensor,
    data: tl.tensor,
    ray: tl.tensor,
    live: tl.tensor,
    group: tl.tensor,
    shape: tl.tensor,
    FLAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """Sum ``Images`` along the rays into the data, or spread the data along them."""
    cells = strides(ray[0], group, shape, FLAT)
    enter, leave = steps_inside(ray, live, shape, FLAT)
    first, last = together((enter, leave))
    total = tl.load(data) * ray[5] if TRANSPOSED else tl.zeros(data.shape, ray[5].dtype)
    for k in range(first, last + 1):
        active = (k >= enter) & (k <= leave)
        place = locate(ray, cells, k, active, FLAT)
        if TRANSPOSED:
            add(memory, place, cells[2], total, active, FLAT, SAMPLES)
        else:
            total += read(memory, place, cells[2], FLAT, SAMPLES)
    if not TRANSPOSED:
        tl.store(data, total * ray[5], live)
