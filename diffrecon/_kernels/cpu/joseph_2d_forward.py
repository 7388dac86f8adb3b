"""Joseph's projection of a few float32 images, with vector permutes in place of gathers.

Neighbouring rays cross a row within a window two vectors wide. The images, ``len(batch)`` of them, share the weights.
"""

import math
from typing import Any

import numpy as np

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.window import LANES, SPAN, WINDOW

MOST = 4  # images at once
_L, _EACH = (0,) * LANES, (0,) * 2 * MOST
_FIXED = 24  # binary places in a window's position
_BAND = 64  # rows that share the cache, over all images


@inline
def _extent(first: int, last: int, row: int, start: Any, slope: Any) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for k in range(first, last):
        position = np.float64(start[k]) + np.float64(slope[k]) * row
        low, high = min(low, position), max(high, position)
    return low, high


@kernel
def group(rows: int, columns: int, rays: Any, start: Any, slope: Any, groups: Any) -> int:
    """Cut the rays into runs that share a window in every row that they cross. Returns how many there are.

    Each is stored as: first ray, ray count, first row, end row, and the window's position and step in fixed point.
    """
    count = first = 0
    while first < len(rays):
        size = min(LANES, len(rays) - first)
        while rays[first + size - 1] - rays[first] >= size:
            size -= 1
        while True:
            top, bottom = rows, -1
            for k in range(first, first + size):
                rate = np.float64(slope[k]) if abs(slope[k]) > 1e-9 else 1e-9
                a, b = (-1.01 - start[k]) / rate, (columns + 0.01 - start[k]) / rate
                enter, leave = max(math.ceil(min(a, b)), 0), min(math.floor(max(a, b)), rows - 1)
                if enter <= leave:
                    top, bottom = min(top, enter), max(bottom, leave)
            low_top, high_top = _extent(first, first + size, top, start, slope)
            low_bottom, high_bottom = _extent(first, first + size, bottom, start, slope)
            if top > bottom or max(high_top - low_top, high_bottom - low_bottom) < SPAN:
                break
            size -= 1
        if top <= bottom:
            step = (low_bottom - low_top) / max(bottom - top, 1)
            origin = low_top - 0.03 - step * top
            entry = (first, size, top, bottom + 1, int(origin * (1 << _FIXED)), round(step * (1 << _FIXED)))
            if count < len(groups):
                for k in range(6):
                    groups[count, k] = entry[k]
            count += 1
        first += size
    return count


@kernel
def project(first: int, last: int, images: Any, table: Any, totals: Any, batch: Any) -> None:
    """Sum the samples of groups ``first:last``. ``images`` is ``(rows, batch, WINDOW + columns + WINDOW or more)``.

    The table ends with ``v.INTEGERS - column`` for each of those columns, which turns a cell into its index.
    """
    (groups, start, slope, shifts), count, width = table, len(batch), images.shape[2]
    sums = v.scratch(v.ramp(images, _L), _EACH)
    for band in range(0, len(images), _BAND // count):
        for g in range(first, last):
            top, bottom = max(groups[g, 2], band), min(groups[g, 3], band + _BAND // count)
            if top >= bottom:
                continue
            starts, slopes = v.load(start, groups[g, 0], _L), v.load(slope, groups[g, 0], _L)
            step, row = groups[g, 5], v.full(images, top, _L)
            window = groups[g, 4] + step * top + (WINDOW << _FIXED)
            for n in range(count):
                v.store(sums, n * WINDOW, v.load(totals, (g * count + n) * LANES, _L))
                v.store(sums, n * WINDOW + LANES, v.full(images, 0, _L))
            for line in range(top * count * width, bottom * count * width, count * width):
                base, position = window >> _FIXED, v.fma(slopes, row, starts)
                cell = v.floor(position)
                index, right = v.bits(cell + shifts[np.uint64(base)]), position - cell
                for n in range(count):
                    at, k = line + n * width + base, n * WINDOW
                    low, high = v.load(images, at, _L), v.load(images, at + LANES, _L)
                    v.store(sums, k, v.fma(1 - right, v.pick(low, high, index), v.load(sums, k, _L)))
                    v.store(sums, k + LANES, v.fma(right, v.pick(low, high, index + 1), v.load(sums, k + LANES, _L)))
                window, row = window + step, row + 1
            for n in range(count):
                total = v.load(sums, n * WINDOW, _L) + v.load(sums, n * WINDOW + LANES, _L)
                v.store(totals, (g * count + n) * LANES, total)


@kernel
def place(first: int, last: int, groups: Any, rays: Any, length: Any, totals: Any, data: Any) -> None:
    """Copy the sums of groups ``first:last`` to their rays, in millimetres."""
    for g in range(first, last):
        ray = np.uint64(rays[groups[g, 0]])
        for n in range(len(data)):
            for k in range(np.uint64(groups[g, 1])):
                data[n, ray + k] = totals[g, n, k] * length[ray + k]
