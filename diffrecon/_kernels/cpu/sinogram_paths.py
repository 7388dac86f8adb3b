"""The paths of a PET sinogram's rays through the volume, by Joseph's method.

All planes of one line of the ring lie in a vertical sheet. In each slice that it crosses, the sheet passes between two
columns of voxels, so those are blended once. Planes that rise alike form a bundle: they take the same path through
the sheet, shifted in z by whole slices and a phase, so that is located once too. Each step of a path weights two
neighbours along z. Rays that run mostly along z leave the sheet, and take four paths through the volume, one for each
corner.

The volume and the sheet have z innermost. Their columns begin with zeros as long as the widest bundle, which also end
the column before. The volume has a border of empty columns.
"""

import math
from typing import Any

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.tables.rays_3d import TIE

STEPS = 8  # of a path, located at once
_S = (0,) * STEPS


@inline
def narrow(span: Any, start: float, slope: float, low: float, high: float) -> tuple[float, float]:
    """The part of a span of steps in which ``start + slope * step`` lies between two limits."""
    if slope == 0:
        return span if low <= start <= high else (0.0, -1.0)
    a, b = (low - start) / slope, (high - start) / slope
    return max(span[0], min(a, b)), min(span[1], max(a, b))


@inline
def _whole(span: Any) -> tuple[int, int]:
    """The first step and the count."""
    return (math.ceil(span[0]), math.floor(span[1]) - math.ceil(span[0]) + 1) if span[0] <= span[1] else (0, 0)


@inline
def _major(line: Any) -> int:
    return 0 if abs(line[2]) >= abs(line[3]) * TIE else 1


@inline
def _across(line: Any) -> tuple[float, float]:
    """Where the sheet crosses slice zero, and the change from slice to slice."""
    major = _major(line)
    slope = line[3 - major] / line[2 + major]
    return line[1 - major] - slope * line[major], slope


@inline
def slices_of(line: Any, shape: Any) -> tuple[float, float]:
    """The span of slices in which a line's sheet meets the volume."""
    major, (start, slope) = _major(line), _across(line)
    return narrow((0.0, shape[1 + major] - 1.0), start, slope, -1, shape[2 - major])


@kernel
def exchange(line: Any, span: Any, depth: int, volume: Any, sheet: Any, transposed: bool) -> None:
    """Fill a line's sheet from the volume. If ``transposed``, add it to the volume and clear it."""
    major, pitch, (start, slope), (first, count) = _major(line), volume.shape[2], _across(line), _whole(span)
    minor, strides = 1 - major, (volume.shape[1] * pitch, pitch)
    for k in range(first, first + count):
        across = max(start + slope * k + 1, 0.0)
        near = (k + 1) * strides[major] + int(across) * strides[minor]
        far, right = near + strides[minor], v.full(sheet, across - int(across), _S)
        for z in range((pitch - depth) // STEPS * STEPS, pitch, STEPS):
            a, b = v.load(volume, near + z, _S), v.load(volume, far + z, _S)
            if not transposed:
                v.store(sheet, k * pitch + z, v.fma(1 - right, a, right * b))
            else:
                value = v.load(sheet, k * pitch + z, _S)
                v.store(volume, near + z, v.fma(1 - right, value, a))
                v.store(volume, far + z, v.fma(right, value, b))
                v.store(sheet, k * pitch + z, v.full(sheet, 0, _S))


@inline
def is_axial(line: Any, plane: Any) -> bool:
    return abs(plane[1]) > max(abs(line[2]), abs(line[3]))


@inline
def _cell(start: float, slope: float, step: Any, low: int) -> tuple[Any, Any]:
    """The cell of each position, counted from ``low``, and the way to the next."""
    position = v.maximum(v.fma(slope, step, start), low)
    cell = v.floor(position)
    return v.to_int(cell) - low, position - cell


@inline
def in_sheet(line: Any, plane: Any, span: Any, depth: int, sheet: Any, offsets: Any, weights: Any) -> Any:
    """Record a path. The result is its count of steps, the first's distance from the middle, and that between them."""
    major, pitch = _major(line), sheet.shape[2]
    slope = plane[1] / line[2 + major]
    start = plane[0] - slope * line[major]
    first, count = _whole(narrow(span, start, slope, depth - pitch, depth))
    step = v.ramp(sheet, _S) + first
    for k in range(0, count, STEPS):
        height, up = _cell(start, slope, step, depth - pitch)
        v.store(offsets, k, v.to_int(step) * pitch + height)
        v.store(weights, 2 * k, v.interleave(1 - up, up))
        step = step + STEPS
    apart = math.sqrt(line[4] ** 2 + plane[2] ** 2) / line[2 + major]
    return count, (first - line[major]) * apart, apart


@kernel
def in_volume(line: Any, plane: Any, corner: int, shape: Any, volume: Any, offsets: Any, weights: Any) -> Any:
    """The same for one corner of a ray along z."""
    margin, slopes = volume.shape[2] - shape[0], (line[2] / plane[1], line[3] / plane[1])
    starts = line[0] - slopes[0] * plane[0], line[1] - slopes[1] * plane[0]
    span = narrow((-1.0 * margin, shape[0] - 1.0), starts[0], slopes[0], -1, shape[1])
    first, count = _whole(narrow(span, starts[1], slopes[1], -1, shape[2]))
    step = v.ramp(volume, _S) + first
    for k in range(0, count, STEPS):
        (row, down), (column, right) = _cell(starts[0], slopes[0], step, -1), _cell(starts[1], slopes[1], step, -1)
        cell = (row + corner // 2) * volume.shape[1] + column + corner % 2
        v.store(offsets, k, cell * volume.shape[2] + margin + v.to_int(step))
        weight = (down if corner // 2 else 1 - down) * (right if corner % 2 else 1 - right)
        v.store(weights, 2 * k, v.interleave(weight, v.full(volume, 0, _S)))
        step = step + STEPS
    apart = math.sqrt(line[4] ** 2 + plane[2] ** 2) / plane[1]
    return count, (first - plane[0]) * apart, apart
