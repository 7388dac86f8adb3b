"""``Rays3D.through`` for the events of a ring, in one pass. A long list has its rays made anew in each projection."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.cpu.runtime import kernel, parallel
from diffrecon._kernels.tables.rays_3d import TIE, Rays3D
from diffrecon._kernels.tables.ring_events import EventEnds

_COST = 100  # multiply-adds that take as long as one event


@kernel
def _fill(first: int, last: int, ends: Any, origin: Any, rates: Any, axis: Any, table: Any) -> None:
    events, tubes, places, heights, windows = ends
    for n in range(first, last):
        turned = 2 * (tubes[events[n, 1], events[n, 3]] < 0)
        one, other = events[n, 1 + turned], events[n, 3 - turned]
        rings = events[n, turned], events[n, 2 - turned]
        start = heights[rings[0], rings[1], 0], places[one, 0], places[one, 1]
        way = heights[rings[0], rings[1], 1] - start[0], places[other, 0] - start[1], places[other, 1] - start[2]
        length = math.sqrt(way[0] ** 2 + way[1] ** 2 + way[2] ** 2)
        dz, dy, dx = way[0] / length * rates[0], way[1] / length * rates[1], way[2] / length * rates[2]
        z = origin[0] + (start[0] + way[0] / 2) * rates[0]
        y = origin[1] + (start[1] + way[1] / 2) * rates[1]
        x = origin[2] + (start[2] + way[2] / 2) * rates[2]
        if abs(dz) > max(abs(dy), abs(dx)):
            axis[n], k, a, b, dk, da, db = 0, z, y, x, dz, dy, dx
        elif abs(dy) >= abs(dx) * TIE:
            axis[n], k, a, b, dk, da, db = 1, y, z, x, dy, dz, dx
        else:
            axis[n], k, a, b, dk, da, db = 2, x, z, y, dx, dz, dy
        table[n, 0], table[n, 1] = a - da / dk * k, da / dk
        table[n, 2], table[n, 3] = b - db / dk * k, db / dk
        table[n, 4] = 1 / abs(dk)
        if len(windows):
            time = len(windows) - 1 - events[n, 4] if turned else events[n, 4]
            low, high, sigma = windows[time, 0], windows[time, 1], windows[time, 2]
            table[n, 5], table[n, 6], table[n, 7] = (low + k / dk) / sigma, (high + k / dk) / sigma, 1 / (dk * sigma)


def event_rays(ends: EventEnds, origin: Tensor, rates: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Rays3D:
    """``origin`` is the scanner's centre as an index, and ``rates`` are each index's change for a mm."""
    count = len(ends.events)
    axis = torch.empty(count, dtype=torch.uint8, device="cpu")
    table = torch.empty(count, 8 if len(ends.windows) else 5, dtype=dtype, device="cpu")
    parallel(_fill, count, _COST * count, tuple(part.contiguous().numpy() for part in ends), origin, rates, axis, table)
    return Rays3D(shape, axis, table)
