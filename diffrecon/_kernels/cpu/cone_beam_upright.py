"""Joseph's method for an upright panel in float32, with z as the vector axis.

The rays of one panel column form a vertical sheet, which crosses each slice between the same two lines of voxels. So
those are blended once, and the column's rows sample the blend at even steps, through a window and a vector permute.
Both directions evaluate the same ``step * row + start``, so their weights agree.

The volume has z innermost, in whole vectors, and a border of empty lines. A sheet's row of ``table`` is ``b, db, z, dz,
s, ds``: in slice ``k`` it lies at ``b + k db``, and the panel's row ``i`` at the height ``z + k dz + i (s + k ds)``.
"""

from typing import Any

import numpy as np

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.window import LANES, SPAN, WINDOW, around, load_window

BAND = 8  # slices that share the cache
#: Between these steps from row to row, in voxels, one window serves a vector in both directions.
STEPS = (LANES + 1) / (WINDOW - 1.1), SPAN / max(LANES - 1, 1)
_L = (0,) * LANES


@inline
def blend(source: Any, first: int, second: int, weights: Any, length: int, lines: Any, line: int) -> None:
    """Mix two runs of ``source`` into a row of ``lines``, which keeps ``WINDOW`` zeros on both sides."""
    for z in range(0, length, LANES):
        mixed = v.fma(weights[0], v.load(source, first + z, _L), weights[1] * v.load(source, second + z, _L))
        v.store(lines, line * lines.shape[1] + WINDOW + z, mixed)


@inline
def sample(lines: Any, line: int, start: Any, step: Any, target: Any, at: int, length: int) -> None:
    """Add a row of ``lines``, interpolated at ``start + step * i``, to a run of ``target``."""
    row = v.ramp(lines, _L)
    for i in range(at, at + length, LANES):
        left, right, way = around(lines, line, v.fma(step, row, start))
        v.store(target, i, v.load(target, i, _L) + v.fma(way, right - left, left))
        row = row + LANES


@inline
def _cross(sheet: Any, k: int, strides: Any) -> Any:
    """Whether a sheet meets a slice, its first line there, both lines' weights, and its rows' start and step."""
    _, cells, per_slice, per_cell = strides
    across = sheet[0] + k * sheet[1]
    cell = np.floor(across)
    weights = np.float32(1 - (across - cell)), np.float32(across - cell)
    heights = np.float32(sheet[2] + k * sheet[3]), np.float32(sheet[4] + k * sheet[5])
    return -1 < across < cells, (k + 1) * per_slice + (int(cell) + 1) * per_cell, weights, heights


@kernel
def project(first: int, last: int, volume: Any, strides: Any, table: Any, data: Any, lines: Any) -> None:
    """Add to ``data`` for sheets ``first:last``. ``strides`` counts slices and cells, then gives their strides."""
    for top in range(0, strides[0], BAND):
        for j in range(first, last):
            for k in range(top, min(top + BAND, strides[0])):
                meets, at, weights, _ = _cross(table[j], k, strides)
                if meets:
                    blend(volume, at, at + strides[3], weights, volume.shape[2], lines, k - top)
            # Reading across two fresh stores stalls the processor, so all are blended first.
            for k in range(top, min(top + BAND, strides[0])):
                meets, _, _, (start, step) = _cross(table[j], k, strides)
                if meets:
                    sample(lines, k - top, start, step, data, j * data.shape[1], data.shape[1])


@inline
def _spread(data: Any, j: int, taps: int, crossing: Any, volume: Any, apart: int) -> None:
    """Add a sheet to its two lines in a slice: each voxel takes the ``taps`` rows that lie nearest to it."""
    _, at, weights, (start, step) = crossing
    height = v.ramp(data, _L)
    rate = 1 / step
    origin = np.float32(1 - taps / 2) - start * rate
    for z in range(at, at + volume.shape[2], LANES):
        row = v.floor(v.fma(rate, height, origin))
        index = v.to_int(row)
        first = v.lane(index, 0)
        low, high = load_window(data, j, first)
        index = index - first
        total = v.full(data, 0, _L)
        for tap in range(taps):
            weight = v.maximum(1 - v.absolute(v.fma(step, row, start) - height), 0)
            total, row = v.fma(weight, v.pick(low, high, index + tap), total), row + 1
        v.store(volume, z, v.fma(weights[0], total, v.load(volume, z, _L)))
        v.store(volume, z + apart, v.fma(weights[1], total, v.load(volume, z + apart, _L)))
        height = height + LANES


@kernel
def backproject(first: int, last: int, volume: Any, strides: Any, table: Any, data: Any) -> None:
    """Add all sheets to bands ``first:last`` of slices. Each row of ``data`` has ``WINDOW`` zeros on both sides."""
    for top in range(first * BAND, last * BAND, BAND):
        for j in range(len(table)):
            for k in range(top, min(top + BAND, strides[0])):
                crossing = _cross(table[j], k, strides)
                if not crossing[0]:
                    continue
                step = crossing[3][1]
                if step >= 1:  # constants let the loops unroll
                    _spread(data, j, 2, crossing, volume, strides[3])
                elif step >= 2 / 3:
                    _spread(data, j, 3, crossing, volume, strides[3])
                else:
                    _spread(data, j, 4, crossing, volume, strides[3])
