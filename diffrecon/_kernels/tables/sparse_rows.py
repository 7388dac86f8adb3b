"""Rows of a sparse matrix, in the form that the CPU kernels read."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import as_tensor


@dataclass(frozen=True)
class SparseRows:
    """Compressed rows on the CPU: row ``i`` owns entries ``bounds[i]:bounds[i + 1]``, each column at most once."""

    bounds: Tensor  # int64
    columns: Tensor  # int32
    values: Tensor
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bounds) - 1, self.width

    @staticmethod
    def allocate(counts: Tensor, width: int, dtype: torch.dtype) -> "SparseRows":
        bounds = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
        size = int(bounds[-1])
        return SparseRows(bounds, bounds.new_empty(size, dtype=torch.int32), bounds.new_empty(size, dtype=dtype), width)

    @staticmethod
    def from_dense(matrix: Tensor) -> "SparseRows":
        kept = matrix != 0
        bounds = torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0))
        return SparseRows(bounds, kept.nonzero()[:, 1].int(), matrix.resolve_conj()[kept], matrix.shape[1])

    @staticmethod
    def from_taps(index: Tensor, weight: Tensor, width: int) -> "SparseRows":
        kept = weight != 0
        return SparseRows(
            torch.nn.functional.pad(kept.sum(1).cumsum(0), (1, 0)), index[kept].int(), weight[kept], width
        )

    @staticmethod
    def from_scipy(matrix: Any) -> "SparseRows":
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        bounds, columns = torch.from_numpy(matrix.indptr).long(), torch.from_numpy(matrix.indices).int()
        return SparseRows(bounds, columns, as_tensor("matrix", matrix.data), matrix.shape[1])

    @staticmethod
    def from_torch(matrix: Tensor) -> "SparseRows":
        entries = matrix.cpu().to_sparse_coo().coalesce()
        rows, columns = entries.indices()
        bounds = torch.searchsorted(rows, torch.arange(len(matrix) + 1, device="cpu"))
        return SparseRows(bounds, columns.int(), entries.values(), matrix.shape[1])

    @staticmethod
    def join(parts: Sequence["SparseRows"]) -> "SparseRows":
        bounds = torch.nn.functional.pad(torch.cat([part.bounds.diff() for part in parts]).cumsum(0), (1, 0))
        columns, values = (torch.cat([getattr(part, name) for part in parts]) for name in ("columns", "values"))
        return SparseRows(bounds, columns, values, parts[0].width)

    def to_scipy(self) -> Any:
        """A SciPy matrix that shares the entries."""
        import scipy.sparse

        bounds = self.bounds.int() if len(self.values) < 2**31 else self.bounds
        return scipy.sparse.csr_array((self.values.numpy(), self.columns.numpy(), bounds.numpy()), self.shape)

    def to_torch(self) -> Tensor:
        matrix = self.to_scipy().sorted_indices()
        matrix.eliminate_zeros()
        parts = (torch.from_numpy(array) for array in (matrix.indptr, matrix.indices, matrix.data))
        bounds, columns, values = parts
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(bounds, columns, values, self.shape, check_invariants=False)

    def to(self, dtype: torch.dtype) -> "SparseRows":
        return replace(self, values=self.values.to(dtype))

    def take(self, rows: Tensor) -> "SparseRows":
        part = self.to_scipy()[rows.numpy()]
        bounds, columns = torch.from_numpy(part.indptr).long(), torch.from_numpy(part.indices).int()
        return SparseRows(bounds, columns, torch.from_numpy(part.data), self.width)

    def scaled(self, factors: Tensor) -> "SparseRows":
        return replace(self, values=self.values * factors.repeat_interleave(self.bounds.diff()))

    def transposed(self) -> "SparseRows":
        return SparseRows.from_scipy(self.to_scipy().T)
