"""Reading scattered values through a window of two vectors, with one permute in place of a slow gather."""

from typing import Any

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline

LANES = v.PERMUTE_LANES
WINDOW = 2 * LANES
#: How far apart positions may lie and still share a window. Rounding down and the right-hand neighbour each take one
#: place, and a tenth is left for rounding errors.
SPAN = WINDOW - 2.1
_L = (0,) * LANES


@inline
def load_window(lines: Any, line: int, first: Any) -> tuple[Any, Any]:
    """A line's values from cell ``first`` on. Each line has ``WINDOW`` zeros on both sides, which serve beyond it."""
    width = lines.shape[1]
    at = line * width + min(max(first + WINDOW, 0), width - WINDOW)
    return v.load(lines, at, _L), v.load(lines, at + LANES, _L)


@inline
def around(lines: Any, line: int, position: Any) -> tuple[Any, Any, Any]:
    """The values on both sides of each position along a line, and the way from the left one.

    The positions must be in order and share a window.
    """
    cell = v.floor(position)
    index = v.to_int(cell)
    first = min(v.lane(index, 0), v.lane(index, LANES - 1))
    low, high = load_window(lines, line, first)
    index = index - first
    return v.pick(low, high, index), v.pick(low, high, index + 1), position - cell
