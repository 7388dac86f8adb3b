"""The transpose of ``joseph_2d_forward``, with vector permutes in place of scatters.

A tile of pixels is seen by a window of bins. Each pixel evaluates the same ``slope * row + start`` as the projection
does for the rays around it, so their weights agree.
"""

from typing import Any

import numpy as np

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.joseph_2d_forward import MOST
from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.window import LANES, WINDOW

TILE = 16  # rows in a tile, which is LANES wide
_VIEWS = 32  # that share the cache
_SLACK = 2e-3  # in bins: more than the rounding error of a pixel's bin
_L, _EACH, _TILE, _NOTES, _NOTE = ((0,) * n for n in (LANES, 2 * MOST, TILE * MOST, TILE * _VIEWS, 8))


@inline
def _footprint(p: Any, top: int, left: int, height: int, fan: bool) -> tuple[int, int, bool]:
    """The first bin that sees some rows of a tile, how many bins a pixel takes, and whether one window holds all."""
    above, down, right = p[0] * top + p[1] * left + p[2], p[0] * (height - 1), p[1] * (LANES - 1)
    if fan:  # the bin is monotonic along both axes, so its extremes lie at corners
        below, sink, shift = p[3] * top + p[4] * left + p[5], p[3] * (height - 1), p[4] * (LANES - 1)
        a, b = above / below, (above + right) / (below + shift)
        c, d = (above + down) / (below + sink), (above + down + right) / (below + sink + shift)
        low, high = min(min(a, b), min(c, d)), max(max(a, b), max(c, d))
        nearest = below + min(sink, 0.0) + min(shift, 0.0) - abs(p[4])
        rate = max(abs(p[1] - low * p[4]), abs(p[1] - high * p[4])) / nearest
    else:
        low, high, rate = above + min(down, 0.0) + min(right, 0.0), above + max(down, 0.0) + max(right, 0.0), abs(p[1])
    taps = max(int(2 * rate + 1 - 1e-7), 2)
    base = int(np.floor(low + 1 - taps / 2 - _SLACK))
    return base, taps, high + taps / 2 + _SLACK < base + WINDOW


@inline
def _plan(top: int, left: int, first: int, last: int, ends: Any, table: Any, work: Any) -> int:
    """Note how views ``first:last`` see a tile, in as few parts as their windows allow. Returns how many notes.

    Done between the sums, this long chain of scalar steps would hold them up.
    """
    (_, places, forms), count = work, 0
    for view in range(first, last):
        p, row, height = table[0][view], top, TILE
        while row < top + TILE:
            base, taps, fits = _footprint(p, row, left, height, p[3] != 0 or p[4] != 0)
            if base <= ends[view, 1] and not fits and height > 1:
                height //= 2
                continue
            if ends[view, 0] - WINDOW < base <= ends[view, 1]:
                # Relative to the tile and the window, float32 is precise enough.
                shift, k, below = base + taps / 2 - 1, count * len(_NOTE), p[3] * row + p[4] * left + p[5]
                places[k], places[k + 1] = view * table[1].shape[1] + WINDOW + base, row - top
                places[k + 2], places[k + 3], places[k + 4] = height, taps, p[3] != 0 or p[4] != 0
                forms[k], forms[k + 1] = p[0] - shift * p[3], p[1] - shift * p[4]
                forms[k + 2] = p[0] * row + p[1] * left + p[2] - shift * below
                forms[k + 3], forms[k + 4], forms[k + 5], forms[k + 6], forms[k + 7] = p[3], p[4], below, p[6], row
                count += 1
            row += height
    return count


@inline
def _add(note: int, columns: Any, taps: int, fan: bool, table: Any, work: Any) -> None:
    """Add one view to some rows of a tile: each pixel takes the ``taps`` bins that lie nearest to it."""
    (sums, places, forms), (_, start, slope, data, batch) = work, table
    at, top, count, ramp = places[note], places[note + 1], len(batch), v.ramp(data, _L)
    starts = v.load(start, at, _L), v.load(start, at + LANES, _L)
    slopes = v.load(slope, at, _L), v.load(slope, at + LANES, _L)
    values, totals = v.scratch(ramp, _EACH), v.scratch(ramp, _EACH)
    for n in range(2 * count):
        v.store(values, n * LANES, v.load(data, n // 2 * start.size + at + n % 2 * LANES, _L))
    above, below = v.fma(forms[note + 1], ramp, forms[note + 2]), v.fma(forms[note + 4], ramp, forms[note + 5])
    rise, sink, row = (
        v.full(data, forms[note], _L),
        v.full(data, forms[note + 3], _L),
        v.full(data, forms[note + 7], _L),
    )
    column = columns * forms[note + 6]
    for k in range(top, top + places[note + 2]):
        index = v.to_int(above / below if fan else above)
        low, high = v.fma(slopes[0], row, starts[0]), v.fma(slopes[1], row, starts[1])
        for n in range(count):
            v.store(totals, n * LANES, v.load(sums, (k * count + n) * LANES, _L))
        for tap in range(taps):
            position = v.pick(low, high, index + tap)
            if 2 * tap + 1 < taps:  # a ray whose side is known saves the absolute value
                weight = position - (column - 1)
            elif 2 * tap + 1 > taps:
                weight = (column + 1) - position
            else:
                weight = 1 - v.absolute(position - column)
            for n in range(count):
                value = v.pick(v.load(values, n * WINDOW, _L), v.load(values, n * WINDOW + LANES, _L), index + tap)
                v.store(totals, n * LANES, v.fma(v.maximum(weight, 0), value, v.load(totals, n * LANES, _L)))
        for n in range(count):
            v.store(sums, (k * count + n) * LANES, v.load(totals, n * LANES, _L))
        above, below, row = above + rise, below + sink, row + 1


@kernel
def backproject(first: int, last: int, images: Any, ends: Any, table: Any) -> None:
    """Add to the rows of tiles ``first:last`` of ``images``, which is ``(rows, batch, columns)``.

    ``ends`` gives each view's first and last bin that march along this axis. The table holds each view's pencil,
    followed by the sign of the bin's change along a row; the rays' starts and slopes times that sign; the data; and
    the batch. Its per-ray arrays have ``WINDOW`` zeros around each view.
    """
    count, width, note = len(table[4]), images.shape[2], v.ramp(images, _NOTE)
    sums, places = v.scratch(v.ramp(images, _L), _TILE), v.scratch(v.ramp(ends, _NOTE), _NOTES)
    work = sums, places, v.scratch(note, _NOTES)
    for block in range(0, len(ends), _VIEWS):
        for top in range(first * TILE, last * TILE, TILE):
            for left in range(0, width, LANES):
                notes = _plan(top, left, block, min(block + _VIEWS, len(ends)), ends, table, work)
                columns = v.ramp(images, _L) + left
                for k in range(TILE * count):
                    v.store(sums, k * LANES, v.load(images, (top * count + k) * width + left, _L))
                for k in range(0, notes * len(_NOTE), len(_NOTE)):
                    taps, fan = places[k + 3], places[k + 4]
                    if taps == 2 and not fan:  # constants let the common cases unroll
                        _add(k, columns, 2, False, table, work)
                    elif taps == 2:
                        _add(k, columns, 2, True, table, work)
                    elif taps == 3:
                        _add(k, columns, 3, True, table, work)
                    else:
                        _add(k, columns, taps, True, table, work)
                for k in range(TILE * count):
                    v.store(images, (top * count + k) * width + left, v.load(sums, k * LANES, _L))
