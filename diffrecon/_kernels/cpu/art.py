"""Row-action sweeps over compressed rows."""

from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import arrays, kernel, parallel
from diffrecon._kernels.cpu.sparse import row_product
from diffrecon._kernels.tables.sparse_rows import SparseRows


@kernel
def _squares(first: int, last: int, bounds: Any, values: Any, sums: Any) -> None:
    lanes = (0,) * 8
    for row in range(first, last):
        total, whole = v.full(values, 0, lanes), bounds[row + 1] - (bounds[row + 1] - bounds[row]) % 8
        for k in range(bounds[row], whole, 8):
            total = v.fma(v.load(values, k, lanes), v.load(values, k, lanes), total)
        sums[row] = v.lane(v.fold(v.fold(v.fold(total))), 0)
        for k in range(whole, bounds[row + 1]):
            sums[row] += values[k] * values[k]


def squared_norms(rows: SparseRows) -> Tensor:
    sums = rows.values.new_empty(rows.shape[0])
    parallel(_squares, len(sums), len(rows.values), rows.bounds, rows.values, sums)
    return sums


@kernel
def _sweep(
    first: int, last: int, table: Any, rays: Any, scales: Any, relaxation: float, xs: Any, ys: Any, lanes: Any
) -> None:
    bounds, columns, values = table
    depth = len(lanes)
    for stack in range(first, last):
        x, y = xs[stack], ys[stack]
        for row in range(len(rays)):
            ray, begin, end = rays[row], bounds[row], bounds[row + 1]
            residual = v.load(y, ray * depth, lanes) - scales[ray] * row_product(begin, end, columns, values, x, lanes)
            v.store(y, ray * depth, residual)
            step = residual * (relaxation * scales[ray])
            for k in range(np.uint64(begin), np.uint64(end)):
                at = columns[k] * depth
                v.store(x, at, v.fma(values[k], step, v.load(x, at, lanes)))


def sweep(rows: SparseRows, rays: Tensor, scales: Tensor, relaxation: float, x: Tensor, y: Tensor) -> None:
    """Kaczmarz steps in place, for rows scaled to unit length. Each datum in ``y`` gives way to its residual.

    ``x`` and ``y`` are ``(stacks, size, lanes)``; ``rays`` says which datum each row belongs to.
    """
    table, lanes = tuple(arrays(rows.bounds, rows.columns, rows.values)), (0,) * x.shape[2]
    parallel(_sweep, len(x), len(x) * len(rows.values), table, rays.contiguous(), scales, relaxation, x, y, lanes)
