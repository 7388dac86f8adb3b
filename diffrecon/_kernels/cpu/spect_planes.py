"""One view of the SPECT projector, with z as the vector axis.

One pass over a view's planes rotates, attenuates and blurs, so no rotated volume is ever stored. Volumes are
``(1 + rows + 2, 1 + columns + 2, slices)``, with the slices padded to whole vectors.
"""

from typing import Any

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel

LANES = 16
_L = (0,) * LANES


@inline
def crossing(frame: Any, depth: int, bins: int, volume: Any) -> tuple[int, int]:
    """The first and the end bin at which a plane touches the volume."""
    low, high = 0.0, bins - 1.0
    for axis in range(2):
        start, rate = frame[axis, 0] + frame[axis, 1] * depth, frame[axis, 2] if abs(frame[axis, 2]) > 1e-9 else 1e-9
        a, b = (-1 - start) / rate, (volume.shape[axis] - 3 - start) / rate
        low, high = max(low, min(a, b)), min(high, max(a, b))
    return (int(low), min(int(high) + 2, bins)) if low <= high else (0, 0)


@inline
def corners_of(frame: Any, depth: int, u: int, volume: Any) -> Any:
    """The offsets of a sample's upper and lower left corner, and the four weights."""
    row = min(max(frame[0, 0] + frame[0, 1] * depth + frame[0, 2] * u + 1, 0.0), volume.shape[0] - 2.0)
    column = min(max(frame[1, 0] + frame[1, 1] * depth + frame[1, 2] * u + 1, 0.0), volume.shape[1] - 2.0)
    down, right = v.full(volume, row - int(row), _L), v.full(volume, column - int(column), _L)
    upper, both = (int(row) * volume.shape[1] + int(column)) * volume.shape[2], down * right
    return upper, upper + volume.shape[1] * volume.shape[2], (1 - down) * (1 - right), right - both, down - both, both


@inline
def sample(volume: Any, corners: Any, z: int) -> Any:
    upper, lower, a, b, c, d = corners
    beside = z + volume.shape[2]
    first = v.fma(a, v.load(volume, upper + z, _L), b * v.load(volume, upper + beside, _L))
    return first + v.fma(c, v.load(volume, lower + z, _L), d * v.load(volume, lower + beside, _L))


@inline
def deposit(volume: Any, corners: Any, z: int, value: Any) -> None:
    """The transpose of ``sample``."""
    upper, lower, a, b, c, d = corners
    beside = z + volume.shape[2]
    for at, weight in ((upper + z, a), (upper + beside, b), (lower + z, c), (lower + beside, d)):
        v.store(volume, at, v.fma(weight, value, v.load(volume, at, _L)))


@inline
def attenuation_before(mu: Any, corners: Any, z: int, taus: Any, at: int) -> Any:
    """τ between a sample and the camera. The sample's own attenuation is added to ``taus`` for those behind it."""
    local, before = sample(mu, corners, z), v.load(taus, at, _L)
    v.store(taus, at, before + local)
    return v.fma(local, 0.5, before)


@inline
def _attenuate(value: Any, mu: Any, corners: Any, z: int, taus: Any, at: int, scatter: Any) -> Any:
    if not len(mu):
        return value
    tau = attenuation_before(mu, corners, z, taus, at)
    weight = v.exp(0 - tau)
    if len(scatter):
        share = v.minimum(v.minimum(v.fma(scatter[3], tau, scatter[2]), v.fma(scatter[5], tau, scatter[4])), 1)
        weight = v.maximum(scatter[0] * v.exp(-scatter[1] * tau) - weight, 0) * v.maximum(share, 0)
    return value * weight


@inline
def radius_of(taps: Any) -> int:
    radius = len(taps) - 1
    while radius and taps[radius] == 0:
        radius -= 1
    return radius


@inline
def blur(source: Any, at: int, stride: int, taps: Any, radius: int) -> Any:
    total = taps[0] * v.load(source, at, _L)
    for k in range(1, radius + 1):
        total = v.fma(taps[k], v.load(source, at - k * stride, _L) + v.load(source, at + k * stride, _L), total)
    return total


@inline
def clear(array: Any, begin: int, end: int) -> None:
    for at in range(begin, end, LANES):
        v.store(array, at, v.full(array, 0, _L))


@kernel
def project(volume: Any, mu: Any, frame: Any, across: Any, along: Any, scatter: Any, work: Any, data: Any) -> None:
    """One view. ``narrow`` has zeros on both sides along z, and ``wide`` along the bins."""
    taus, narrow, wide = work
    (bins, slices), pitch = data.shape, narrow.shape[1]
    inset, side = (pitch - slices) // 2, (len(wide) - bins) // 2
    clear(taus, 0, taus.size)
    for depth in range(len(across)):
        first, last = crossing(frame, depth, bins, volume)
        for u in range(first, last):
            corners = corners_of(frame, depth, u, volume)
            for z in range(0, slices, LANES):
                value = _attenuate(sample(volume, corners, z), mu, corners, z, taus, u * slices + z, scatter)
                v.store(narrow, u * pitch + inset + z, value)
        radius = radius_of(along[depth])
        for u in range(first, last):
            for z in range(0, slices, LANES):
                v.store(wide, (side + u) * slices + z, blur(narrow, u * pitch + inset + z, 1, along[depth], radius))
        radius = radius_of(across[depth])
        clear(wide, (side + first - 2 * radius) * slices, (side + first) * slices)
        clear(wide, (side + last) * slices, (side + last + 2 * radius) * slices)
        for at in range(max(first - radius, 0) * slices, min(last + radius, bins) * slices, LANES):
            v.store(data, at, v.load(data, at, _L) + blur(wide, side * slices + at, slices, across[depth], radius))


@kernel
def backproject(volume: Any, mu: Any, frame: Any, across: Any, along: Any, scatter: Any, work: Any, data: Any) -> None:
    taus, narrow, wide = work
    (bins, slices), pitch = data.shape, narrow.shape[1]
    inset, side = (pitch - slices) // 2, (len(wide) - bins) // 2
    clear(taus, 0, taus.size)
    for at in range(0, data.size, LANES):
        v.store(wide, side * slices + at, v.load(data, at, _L))
    for depth in range(len(across)):
        first, last = crossing(frame, depth, bins, volume)
        radius = radius_of(across[depth])
        for u in range(first, last):
            for z in range(0, slices, LANES):
                v.store(
                    narrow, u * pitch + inset + z, blur(wide, (side + u) * slices + z, slices, across[depth], radius)
                )
        radius = radius_of(along[depth])
        for u in range(first, last):
            corners = corners_of(frame, depth, u, volume)
            for z in range(0, slices, LANES):
                value = blur(narrow, u * pitch + inset + z, 1, along[depth], radius)
                value = _attenuate(value, mu, corners, z, taus, u * slices + z, scatter)
                deposit(volume, corners, z, value)
