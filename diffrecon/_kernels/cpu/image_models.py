"""Rows of the image models' matrices.

A ray crosses line ``k`` of its major axis at ``start + slope * k`` along the minor one, with ``|slope| ≤ 1``, and
covers ``length`` millimetres from one line to the next.
"""

import math
from typing import Any

from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.sparse_assembly import add, close

#: Gauss-Legendre on [0, 1], exact up to degree 5.
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


@inline
def _axes(shape: Any, steep: bool) -> tuple[int, int, int, int]:
    """The sizes of the major and minor axes, then their strides."""
    return (shape[0], shape[1], shape[1], 1) if steep else (shape[1], shape[0], 1, shape[1])


@inline
def _cells(low: float, high: float, size: int) -> Any:
    return range(math.ceil(min(max(low, 0.0), size)), math.floor(max(min(high, size - 1.0), -1.0)) + 1)


@kernel
def pixels(first: int, last: int, out: Any, shape: Any, steep: Any, table: Any) -> None:
    """The length of the ray in each pixel. A ray along an edge counts half on each side."""
    end = 0
    for ray in range(first, last):
        (majors, minors, down, across), width = _axes(shape, steep[ray]), max(abs(table[ray, 1]), 1e-7)
        for k in range(majors):
            at = table[ray, 0] + table[ray, 1] * k
            for j in _cells(at - 1, at + 1, minors):
                inside = min(j + 0.5 - at, width / 2) - max(j - 0.5 - at, -width / 2)
                if inside > 1e-12 * width:
                    end = add(out, end, k * down + j * across, inside / width)
        close(out, ray - first, end, table[ray, 2])


@inline
def _below(offset: float, slope: float) -> float:
    """The part of a pixel that lies below a line, which passes ``offset`` above its centre."""
    half, distance = abs(slope) / 2, abs(offset)
    beyond = 0.5 - distance if distance <= 0.5 - half else max(0.5 + half - distance, 0.0) ** 2 / max(4 * half, 1e-300)
    return 1 - beyond if offset > 0 else beyond


@kernel
def strips(first: int, last: int, out: Any, shape: Any, steep: Any, table: Any) -> None:
    """The area of each pixel between the bin's two sides, over the strip's width there."""
    end = 0
    for ray in range(first, last):
        majors, minors, down, across = _axes(shape, steep[ray])
        for k in range(majors):
            a, b = table[ray, 3] + table[ray, 4] * k, table[ray, 5] + table[ray, 6] * k
            for j in _cells(min(a, b) - 1.5, max(a, b) + 1.5, minors):
                area = abs(_below(a - j, table[ray, 4]) - _below(b - j, table[ray, 6]))
                if area > 1e-14:
                    end = add(out, end, k * down + j * across, area / max(abs(a - b), area))
        close(out, ray - first, end, table[ray, 2])


@inline
def _nodes(position: float, size: int, quadratic: bool) -> Any:
    """The first of the three nodes that may count at a position, and their weights.

    Quadratics span two cells from an even node. Where such a block would leave the grid, the basis is linear.
    """
    first = 2 * math.floor(position / 2)
    if quadratic and first >= 0 and first + 2 < size:
        u = position - first
        return first, ((u - 1) * (u - 2) / 2, u * (2 - u), u * (u - 1) / 2)
    first = math.floor(position)
    return first, (first + 1 - position, position - first, 0.0)


@kernel
def polynomials(first: int, last: int, out: Any, shape: Any, steep: Any, table: Any, quadratic: bool) -> None:
    """The integral of each node's bilinear or biquadratic function, one cell crossing at a time."""
    end = 0
    for ray in range(first, last):
        (majors, minors, down, across), start, slope = _axes(shape, steep[ray]), table[ray, 0], table[ray, 1]
        for k in range(-1, majors):
            at = start + slope * k
            if not -2 < at < minors + 1:
                continue
            edge = math.floor(max(at, at + slope))
            cut = min(max((edge - at) / slope, 0.0), 1.0) if slope != 0 else 0.0
            for begin, span in ((0.0, cut), (cut, 1 - cut)):
                for node, weight in _GAUSS:
                    u = begin + span * node
                    (i, rows), (j, columns) = (
                        _nodes(k + u, majors, quadratic),
                        _nodes(at + slope * u, minors, quadratic),
                    )
                    for a in range(max(-i, 0), min(majors - i, 3)):
                        for b in range(max(-j, 0), min(minors - j, 3)):
                            value = span * weight * rows[a] * columns[b]
                            if abs(value) > 1e-15:
                                end = add(out, end, (i + a) * down + (j + b) * across, value)
        close(out, ray - first, end, table[ray, 2])


@kernel
def blobs(first: int, last: int, out: Any, shape: Any, steep: Any, table: Any, radius: float, integrals: Any) -> None:
    """Each blob's line integral, from a table over the squared distance."""
    end = 0
    for ray in range(first, last):
        (majors, minors, down, across), stretch = _axes(shape, steep[ray]), math.hypot(1, table[ray, 1])
        for k in range(majors):
            at, reach = table[ray, 0] + table[ray, 1] * k, radius * stretch
            for j in _cells(at - reach, at + reach, minors):
                place = ((j - at) / reach) ** 2 * (len(integrals) - 1)
                entry = min(int(place), len(integrals) - 2)
                value = integrals[entry] + (place - entry) * (integrals[entry + 1] - integrals[entry])
                end = add(out, end, k * down + j * across, max(value, 0.0))
        close(out, ray - first, end, table[ray, 2] / stretch)
