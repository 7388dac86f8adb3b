"""Sparse matrix products on the CPU."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel, parallel
from diffrecon._kernels.tables.sparse_rows import SparseRows


@inline
def row_product(begin: int, end: int, columns: Any, values: Any, x: Any, lanes: Any) -> Any:
    """One row times a stack of vectors whose batch axis is innermost."""
    a = b = c = d = v.full(x, 0, lanes)  # four sums, so that no addition waits for the one before
    k, depth = np.uint64(begin), len(lanes)
    for _ in range((end - begin) // 4):
        a = v.fma(values[k], v.load(x, columns[k] * depth, lanes), a)
        b = v.fma(values[k + np.uint64(1)], v.load(x, columns[k + np.uint64(1)] * depth, lanes), b)
        c = v.fma(values[k + np.uint64(2)], v.load(x, columns[k + np.uint64(2)] * depth, lanes), c)
        d = v.fma(values[k + np.uint64(3)], v.load(x, columns[k + np.uint64(3)] * depth, lanes), d)
        k += np.uint64(4)
    for rest in range(k, np.uint64(end)):
        a = v.fma(values[rest], v.load(x, columns[rest] * depth, lanes), a)
    return (a + b) + (c + d)


@kernel
def _multiply(first: int, last: int, bounds: Any, columns: Any, values: Any, x: Any, y: Any, lanes: Any) -> None:
    for row in range(first, last):
        v.store(y, row * len(lanes), row_product(bounds[row], bounds[row + 1], columns, values, x, lanes))


def stacked(batch: Tensor) -> Tensor:
    """``(batch, size)`` as ``(stacks, size, lanes)``, padded with zeros."""
    lanes = 1 if len(batch) == 1 else 8
    padded = torch.nn.functional.pad(batch, (0, 0, 0, -len(batch) % lanes))
    return padded.view(-1, lanes, batch.shape[1]).mT.contiguous()


def unstacked(stacks: Tensor, batch: int) -> Tensor:
    return stacks.mT.flatten(0, 1)[:batch].contiguous()


def _product(rows: SparseRows, x: Tensor) -> Tensor:
    stacks = stacked(x)
    result = x.new_empty(len(stacks), rows.shape[0], stacks.shape[2])
    for source, target in zip(stacks, result):
        table = rows.bounds, rows.columns, rows.values
        parallel(_multiply, rows.shape[0], len(rows.values), *table, source, target, (0,) * stacks.shape[2])
    return unstacked(result, len(x))


class Sparse:
    def __init__(self, rows: SparseRows, device: torch.device) -> None:
        self.rows = rows

    @cached_property
    def transposed(self) -> SparseRows:
        return self.rows.transposed()

    def forward(self, x: Tensor) -> Tensor:
        return _product(self.rows, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self.transposed, y)
