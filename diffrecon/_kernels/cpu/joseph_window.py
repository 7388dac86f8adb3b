"""Joseph's method for one float32 image, with vector permutes in place of gathers and scatters.

Forward, neighbouring rays cross a row within a window two vectors wide. Backward, a tile of pixels is seen by a window
of bins. Both evaluate the same ``slope * row + start``, so their weights agree bit for bit.
"""

import math
from typing import Any

import numpy as np

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel

LANES = v.PERMUTE_LANES
WINDOW = 2 * LANES
TILE = 8  # rows in a tile of the transpose, which is LANES wide
_L, _TILE = (0,) * LANES, (0,) * TILE
_FIXED = 24  # binary places in a window's position
_BAND = 64
_SLACK = 2e-3  # in bins: more than the rounding error of a pixel's bin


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
            if top > bottom or max(high_top - low_top, high_bottom - low_bottom) < WINDOW - 2.1:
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
def project(first: int, last: int, image: Any, groups: Any, start: Any, slope: Any, totals: Any) -> None:
    """Sum the samples of groups ``first:last``. The image has ``WINDOW`` zeros on both sides of each row."""
    width = image.shape[1]
    for band in range(0, len(image), _BAND):
        for g in range(first, last):
            top, bottom = max(groups[g, 2], band), min(groups[g, 3], band + _BAND)
            if top >= bottom:
                continue
            starts, slopes = v.load(start, groups[g, 0], _L), v.load(slope, groups[g, 0], _L)
            step = groups[g, 5]
            window = groups[g, 4] + step * top
            total, rest, row = v.load(totals, g * LANES, _L), v.full(image, 0, _L), v.full(image, top, _L)
            for line in range(top * width + WINDOW, bottom * width + WINDOW, width):
                base = window >> _FIXED
                low, high = v.load(image, line + base, _L), v.load(image, line + base + LANES, _L)
                position = v.fma(slopes, row, starts)
                cell = v.floor(position)
                index = v.to_int(cell) - base
                left, right = v.pick(low, high, index), v.pick(low, high, index + 1)
                total, rest = total + left, v.fma(position - cell, right - left, rest)
                window, row = window + step, row + 1
            v.store(totals, g * LANES, total + rest)


@kernel
def place(groups: Any, rays: Any, totals: Any, data: Any) -> None:
    """Copy each group's sums to its rays."""
    for g in range(len(groups)):
        for k in range(groups[g, 1]):
            data[rays[groups[g, 0]] + k] = totals[g, k]


@inline
def _add_tile(sums: Any, top: int, left: int, view: int, base: int, taps: int, fan: bool, table: Any) -> None:
    """Add one view to a tile: each pixel takes ``taps`` bins, from the first whose ray passes within a pixel."""
    pencils, start, slope, data = table
    at = view * data.shape[1] + WINDOW + base
    starts = v.load(start, at, _L), v.load(start, at + LANES, _L)
    slopes = v.load(slope, at, _L), v.load(slope, at + LANES, _L)
    values = v.load(data, at, _L), v.load(data, at + LANES, _L)
    column = v.ramp(data, _L) + left
    p = pencils[view]
    a, b, c, d, e, f = p[0], p[1], p[2], p[3], p[4], p[5]
    # Relative to the tile and the window, float32 is precise enough.
    a, b, c = a - (base - 1) * d, b - (base - 1) * e, c - (base - 1) * f
    above = v.fma(b, v.ramp(data, _L), a * top + b * left + c)
    below = v.fma(e, v.ramp(data, _L), d * top + e * left + f)
    row = v.full(data, top, _L)
    for k in range(TILE):
        index = v.to_int(above / below if fan else above)
        low, high = v.fma(slopes[0], row, starts[0]), v.fma(slopes[1], row, starts[1])
        total = v.load(sums, k * LANES, _L)
        for _ in range(taps):
            weight = v.maximum(1 - v.absolute(v.pick(low, high, index) - column), 0)
            total = v.fma(weight, v.pick(values[0], values[1], index), total)
            index = index + 1
        v.store(sums, k * LANES, total)
        above, below, row = above + a, below + d, row + 1


@kernel
def backproject(first: int, last: int, image: Any, views: Any, pencils: Any, start: Any, slope: Any, data: Any) -> None:
    """Add to the rows of tiles ``first:last``. Per-ray arrays have ``WINDOW`` zeros on both sides of each view.

    ``views`` lists the view, its taps, and its first and last bin that march along this axis. ``pencils`` gives the
    real-valued bin at which a pixel's footprint begins.
    """
    table = (pencils, start, slope, data)
    tile = v.scratch(v.ramp(data, _L), _TILE)
    width = image.shape[1]
    for block in range(0, len(views), 16):
        for top in range(first * TILE, last * TILE, TILE):
            for left in range(0, width, LANES):
                for k in range(TILE):
                    v.store(tile, k * LANES, v.load(image, (top + k) * width + left, _L))
                for entry in range(block, min(block + 16, len(views))):
                    view, taps = views[entry, 0], views[entry, 1]
                    p = pencils[view]
                    # The bin is monotonic along both axes, so the lowest lies at a corner.
                    above, below = p[0] * top + p[1] * left + p[2], p[3] * top + p[4] * left + p[5]
                    fan = p[3] != 0 or p[4] != 0
                    down, right = p[0] * (TILE - 1), p[1] * (LANES - 1)
                    if fan:
                        sink, shift = p[3] * (TILE - 1), p[4] * (LANES - 1)
                        upper = min(above / below, (above + right) / (below + shift))
                        above, below = above + down, below + sink
                        lowest = min(upper, above / below, (above + right) / (below + shift))
                    else:
                        lowest = above + min(down, 0.0) + min(right, 0.0)
                    base = int(np.floor(lowest + 1 - _SLACK))
                    if base + WINDOW <= views[entry, 2] or base > views[entry, 3]:
                        continue
                    if taps == 2 and not fan:  # constants let the common cases unroll
                        _add_tile(tile, top, left, view, base, 2, False, table)
                    elif taps == 3:
                        _add_tile(tile, top, left, view, base, 3, True, table)
                    else:
                        _add_tile(tile, top, left, view, base, taps, True, table)
                for k in range(TILE):
                    v.store(image, (top + k) * width + left, v.load(tile, k * LANES, _L))
