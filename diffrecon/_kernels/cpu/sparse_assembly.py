"""Building a sparse matrix row by row, from weights that may name a column several times."""

from typing import Any

import numpy as np
import torch

from diffrecon._kernels.cpu.runtime import inline, parallel
from diffrecon._kernels.tables.sparse_rows import SparseRows

_CAPACITY = 1 << 21  # entries of one call's buffers


@inline
def add(out: Any, end: int, column: int, weight: float) -> int:
    """Add to the open row, whose entries end at ``end``, and return the new end."""
    totals, _, columns, _ = out
    if weight != 0:
        if totals[column] == 0:
            columns[end] = column
            end += 1
        totals[column] = (totals[column] + weight) or 1e-300  # zero marks a column as unused
    return end


@inline
def close(out: Any, row: int, end: int, factor: float) -> None:
    """Finish the buffer's ``row``, scaled by ``factor``."""
    totals, bounds, columns, values = out
    for k in range(bounds[row], end):
        values[k], totals[columns[k]] = totals[columns[k]] * factor, 0
    bounds[row + 1] = end


def assemble(fill: Any, shape: tuple[int, int], longest: int, dtype: torch.dtype, *arguments: Any) -> SparseRows:
    """The matrix whose rows ``fill(first, last, out, *arguments)`` adds and closes.

    None has over ``longest`` entries.
    """
    longest = min(longest, shape[1])
    size, parts = max(1, _CAPACITY // longest), {}

    def work(first: int, last: int, *values: Any) -> None:
        totals, columns, entries = np.zeros(shape[1]), np.empty(size * longest, np.int32), np.empty(size * longest)
        for begin in range(first, last, size):
            bounds = np.zeros(min(size, last - begin) + 1, np.int64)
            fill(begin, begin + len(bounds) - 1, (totals, bounds, columns, entries), *values)
            used = columns[: bounds[-1]].copy(), entries[: bounds[-1]].astype(f"f{dtype.itemsize}")
            parts[begin] = SparseRows(
                torch.from_numpy(bounds), torch.from_numpy(used[0]), torch.from_numpy(used[1]), shape[1]
            )

    parallel(work, shape[0], shape[0] * longest, *arguments, pieces=4)
    return SparseRows.join([parts[begin] for begin in sorted(parts)])
