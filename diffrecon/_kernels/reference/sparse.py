"""Sparse matrix products in plain torch."""

import torch
from torch import Tensor

from diffrecon._kernels.tables.sparse_rows import SparseRows


class Sparse:
    def __init__(self, rows: SparseRows, device: torch.device) -> None:
        self.shape = rows.shape
        self.rows = torch.repeat_interleave(rows.bounds.diff()).int().to(device)
        self.columns, self.values = rows.columns.to(device), rows.values.to(device)

    def _product(self, x: Tensor, source: Tensor, target: Tensor, size: int) -> Tensor:
        result, chunk = x.new_zeros(len(x), size), max(1, (1 << 24) // len(x))
        for read, write, values in zip(source.split(chunk), target.split(chunk), self.values.split(chunk)):
            result.index_add_(1, write, x.index_select(1, read) * values)
        return result

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, self.columns, self.rows, self.shape[0])

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, self.rows, self.columns, self.shape[1])
