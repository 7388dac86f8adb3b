"""Sums of one interpolated sample from each row of an array, on a stack whose batch axis is innermost.

Joseph's method has this form, with a sum for each ray over an image's rows. So has the back-projection of FBP, with a
sum for each pixel over a sinogram's views. They differ only in the function that locates the samples.

The two entries of a sample are neighbours in memory for the whole stack, so one vector instruction serves them all.
The array is cut into bands of rows that fit the cache. In the transpose each band belongs to one thread, so it needs
no atomics and gives the same bits at any thread count.

``array`` is ``(rows, MARGIN + columns + MARGIN, len(lanes))``, padded with zero rows to whole bands.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel, template

BAND, MARGIN = 16, 2
_BLOCK = 32  # sums whose samples are located together
_ROWS, _BLOCKS = (0,) * BAND, (0,) * _BLOCK


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def parts(batch: Tensor) -> Iterator[tuple[slice, int]]:
    """Slices of a batch, each with the vector length that holds it."""
    widest = 64 // batch.itemsize
    for first in range(0, len(batch), widest):
        yield slice(first, first + widest), min(widest, 1 << (len(batch) - first - 1).bit_length())


def padded(like: Tensor, rows: int, columns: int, lanes: int) -> tuple[Tensor, Tensor]:
    """A zeroed array for the kernels, and its view as ``(lanes, rows, columns)``."""
    array = like.new_zeros(round_up(rows, BAND), columns + 2 * MARGIN, lanes)
    return array, array[:rows, MARGIN : MARGIN + columns].permute(2, 0, 1)


@inline
def _note(work: Any, slot: int, target: int, array: Any, position: Any, weight: Any) -> None:
    """Record where one sum's samples lie in a band."""
    targets, offsets, weights = work
    width, depth = array.shape[1:]
    position = v.minimum(v.maximum(position, -MARGIN), width - 2 * MARGIN)
    cell = v.floor(position)
    right = (position - cell) * weight
    targets[slot] = target
    v.store(offsets, slot * BAND, (v.to_int(cell) + v.ramp(offsets, _ROWS) * width + MARGIN) * depth)
    v.store(weights, slot * 2 * BAND, v.interleave(weight - right, right))


@inline
def _locate_rays(first: int, last: int, band: int, array: Any, table: Any, work: Any) -> int:
    rays, start, slope = table
    row, count = v.ramp(array, _ROWS) + band * BAND, 0
    for k in range(first, last):
        top = start[k] + slope[k] * (band * BAND)
        bottom = top + slope[k] * (BAND - 1)
        if max(top, bottom) > -1.01 and min(top, bottom) < array.shape[1] - 2 * MARGIN + 0.01:
            _note(work, count, rays[k], array, v.fma(slope[k], row, start[k]), v.full(array, 1, _ROWS))
            count += 1
    return count


@inline
def _locate_pixels(first: int, last: int, band: int, array: Any, table: Any, work: Any) -> int:
    forms, columns, curvature, centre = table
    at, views = band * BAND, forms.shape[1]
    a, b, c = v.load(forms, at, _ROWS), v.load(forms, at + views, _ROWS), v.load(forms, at + 2 * views, _ROWS)
    at += 3 * views
    d, e, f = v.load(forms, at, _ROWS), v.load(forms, at + views, _ROWS), v.load(forms, at + 2 * views, _ROWS)
    row, column = first // columns, first % columns
    for pixel in range(first, last):
        nearness = 1 / v.maximum(v.fma(d, row, v.fma(e, column, f)), 1e-3)
        position, weight = v.fma(a, row, v.fma(b, column, c)) * nearness, nearness * nearness
        if curvature:
            tangent = position * curvature
            position, weight = v.arctan(tangent) / curvature, weight / v.fma(tangent, tangent, 1)
        _note(work, pixel - first, pixel, array, position + centre, weight)
        row, column = (row, column + 1) if column + 1 < columns else (row + 1, 0)
    return last - first


@inline
def _workspace(array: Any) -> Any:
    index = v.to_int(v.ramp(array, _ROWS))
    return v.scratch(index, _ROWS), v.scratch(index, _BLOCKS), v.scratch(v.twice(v.ramp(array, _ROWS)), _BLOCKS)


@template
def _gather(locate: Any, first: int, last: int, array: Any, table: Any, sums: Any, lanes: Any) -> None:
    work = targets, offsets, weights = _workspace(array)
    pair = lanes + lanes
    for band in range(len(array) // BAND):
        entries = array[band * BAND]
        for block in range(first, last, _BLOCK):
            for slot in range(locate(block, min(block + _BLOCK, last), band, array, table, work)):
                even = odd = v.full(array, 0, pair)
                for row in range(0, BAND, 2):
                    k = slot * BAND + row
                    even = v.fma(v.load(entries, offsets[k], pair), v.load_spread(weights, 2 * k, lanes), even)
                    odd = v.fma(v.load(entries, offsets[k + 1], pair), v.load_spread(weights, 2 * k + 2, lanes), odd)
                at = targets[slot] * len(lanes)
                v.store(sums, at, v.load(sums, at, lanes) + v.fold(even + odd))


@template
def _scatter(locate: Any, first: int, last: int, count: int, array: Any, table: Any, sums: Any, lanes: Any) -> None:
    work = targets, offsets, weights = _workspace(array)
    pair = lanes + lanes
    # Neighbouring sums write overlapping vectors, and reading half of a fresh store stalls the processor.
    stride = 4 if len(lanes) * array.itemsize < 64 else 1
    for band in range(first, last):
        entries = array[band * BAND]
        for block in range(0, count, _BLOCK):
            slots = locate(block, min(block + _BLOCK, count), band, array, table, work)
            for phase in range(stride):
                for slot in range(phase, slots, stride):
                    value = v.twice(v.load(sums, targets[slot] * len(lanes), lanes))
                    for row in range(BAND):
                        k = slot * BAND + row
                        weight = v.load_spread(weights, 2 * k, lanes)
                        v.store(entries, offsets[k], v.fma(value, weight, v.load(entries, offsets[k], pair)))


@kernel
def gather_rays(first: int, last: int, image: Any, table: Any, data: Any, lanes: Any) -> None:
    """Add the samples of rays ``first:last`` to ``data``."""
    _gather(_locate_rays, first, last, image, table, data, lanes)


@kernel
def scatter_rays(first: int, last: int, image: Any, table: Any, data: Any, lanes: Any) -> None:
    """Add ``data`` along the rays to bands ``first:last`` of the image."""
    _scatter(_locate_rays, first, last, len(table[0]), image, table, data, lanes)


@kernel
def gather_pixels(first: int, last: int, sinogram: Any, table: Any, image: Any, lanes: Any) -> None:
    """Add every view to pixels ``first:last``."""
    _gather(_locate_pixels, first, last, sinogram, table, image, lanes)


@kernel
def scatter_pixels(first: int, last: int, sinogram: Any, table: Any, image: Any, lanes: Any) -> None:
    """Add every pixel to bands ``first:last`` of the sinogram."""
    _scatter(_locate_pixels, first, last, len(image), sinogram, table, image, lanes)
