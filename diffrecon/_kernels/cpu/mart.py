"""MART's sweep over compressed rows, and its reverse. Everything is float64, so that a step can be undone."""

import math
from typing import Any

from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import arrays, inline, kernel, parallel
from diffrecon._kernels.tables.sparse_rows import SparseRows


@inline
def _measure(table: Any, row: int, x: Any) -> tuple[float, float]:
    """The row's product with ``x``, and the inverse of its largest entry."""
    bounds, columns, values = table
    total, largest = 0.0, 1e-300
    for k in range(bounds[row], bounds[row + 1]):
        total, largest = total + values[k] * x[columns[k]], max(largest, values[k])
    return total, 1 / largest


@inline
def _raise(table: Any, row: int, x: Any, exponent: float) -> None:
    """Multiply each pixel of the row by ``exp(exponent * entry)``."""
    (bounds, columns, values), lanes = table, (0,) * 8
    whole = bounds[row + 1] - (bounds[row + 1] - bounds[row]) % 8
    for k in range(bounds[row], whole, 8):
        factors = v.exp(v.load(values, k, lanes) * exponent)
        for lane in range(8):
            x[columns[k + lane]] *= v.lane(factors, lane)
    for k in range(whole, bounds[row + 1]):
        x[columns[k]] *= math.exp(values[k] * exponent)


@kernel
def _sweep(first: int, last: int, table: Any, rays: Any, relaxation: float, xs: Any, logs: Any) -> None:
    for sample in range(first, last):
        for row in range(len(rays)):
            total, scale = _measure(table, row, xs[sample])
            ratio = min(max(logs[sample, rays[row]] - math.log(total), -30.0), 30.0) if total > 0 else 0.0
            logs[sample, rays[row]] = ratio
            _raise(table, row, xs[sample], relaxation * ratio * scale)


@kernel
def _undo(
    first: int, last: int, table: Any, rays: Any, relaxation: float, xs: Any, ratios: Any, gs: Any, pulls: Any
) -> None:
    bounds, columns, values = table
    for sample in range(first, last):
        x, g = xs[sample], gs[sample]
        for row in range(len(rays)):
            scale, pull, ratio = _measure(table, row, x)[1], 0.0, ratios[sample, rays[row]]
            for k in range(bounds[row], bounds[row + 1]):
                pull += g[columns[k]] * x[columns[k]] * values[k] * scale
            _raise(table, row, x, -relaxation * ratio * scale)
            _raise(table, row, g, relaxation * ratio * scale)
            total = _measure(table, row, x)[0]
            if total > 0:
                pulls[sample, rays[row]] = pull
                for k in range(bounds[row], bounds[row + 1]):
                    g[columns[k]] -= relaxation * pull / total * values[k]


def _run(function: Any, rows: SparseRows, rays: Tensor, relaxation: float, x: Tensor, *others: Tensor) -> None:
    table = tuple(arrays(rows.bounds, rows.columns, rows.values))
    parallel(function, len(x), 4 * len(x) * len(rows.values), table, rays.contiguous(), relaxation, x, *others)


def sweep(rows: SparseRows, rays: Tensor, relaxation: float, x: Tensor, logs: Tensor) -> None:
    """Steps in place on ``(batch, pixels)``. Each datum's logarithm gives way to that of its step's ratio."""
    _run(_sweep, rows, rays, relaxation, x, logs)


def undo(
    rows: SparseRows, rays: Tensor, relaxation: float, x: Tensor, ratios: Tensor, gradient: Tensor, pulls: Tensor
) -> None:
    """Take steps back, carrying the image's gradient. ``pulls`` gets that of each step's ``relaxation * ratio``."""
    _run(_undo, rows, rays, relaxation, x, ratios, gradient, pulls)
