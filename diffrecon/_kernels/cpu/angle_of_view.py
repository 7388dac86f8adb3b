"""The probability that a ring's tube detects a pair from a pixel (Shepp and Vardi, 1982)."""

import math
from typing import Any

from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.sparse_assembly import add, close


@inline
def _bearing(edges: Any, edge: int, x: float, y: float, dx: float, dy: float) -> float:
    """The angle, from 0 to 2π, at which a point sees an edge, measured from the direction ``dx, dy``."""
    ex, ey = edges[edge % len(edges), 0] - x, edges[edge % len(edges), 1] - y
    return math.atan2(dx * ey - dy * ex, dx * ex + dy * ey) % (2 * math.pi)


@kernel
def fill(first: int, last: int, out: Any, centres: Any, shifts: Any, edges: Any, tubes: Any) -> None:
    """One row for each pixel, as the mean over the points ``centre + shifts``. Detector k lies from edge k to k + 1."""
    count, square, end = len(edges), edges[0, 0] ** 2 + edges[0, 1] ** 2, 0
    for pixel in range(first, last):
        total = 0.0
        for point in range(len(shifts) if centres[pixel, 0] ** 2 + centres[pixel, 1] ** 2 < square else 0):
            x, y = centres[pixel, 0] + shifts[point, 0], centres[pixel, 1] + shifts[point, 1]
            if x * x + y * y >= square:
                continue
            # Turn a line half a turn about the point, starting through edge 0, and follow both of its ends.
            dx, dy = edges[0, 0] - x, edges[0, 1] - y
            front, back, high = 0, 0, count
            while high - back > 1:
                middle = (back + high) // 2
                back, high = (middle, high) if _bearing(edges, middle, x, y, dx, dy) <= math.pi else (back, middle)
            angle, ahead = 0.0, _bearing(edges, 1, x, y, dx, dy)
            behind = math.pi if back + 1 == count else _bearing(edges, back + 1, x, y, dx, dy) - math.pi
            while angle < math.pi:
                turn = max(min(ahead, behind, math.pi), angle)
                if front != back:
                    total += turn - angle
                    if tubes[front, back] >= 0:
                        end = add(out, end, tubes[front, back], turn - angle)
                angle = turn
                if ahead < behind:
                    front += 1
                    ahead = 2 * math.pi if front + 1 == count else _bearing(edges, front + 1, x, y, dx, dy)
                elif angle < math.pi:
                    back += 1
                    behind = math.pi if back + 1 == count else _bearing(edges, back + 1, x, y, dx, dy) - math.pi
        close(out, pixel - first, end, 1 / total if total else 0.0)
